"""A PlenOctree whose leaves are interpolated: its picture, its files, and changes to its tree."""

import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.ops.smooth_octree import SmoothOctree
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.scenes.io.storage import save_scene
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.plenoctree.smooth_conversion import grown, pruned
from nerfstudio_relight.scenes.plenoctree.smooth_scene import SmoothOctreeScene
from nerfstudio_relight.synth.stage import looking_at_origin
from tests.support.assertions import assert_near, psnr
from tests.support.commands import run_relight
from tests.support.smooth_octrees import smooth_octree_scene

VIEW = looking_at_origin((2.0, -2.5, 2.4), 64, 0.8)


def picture(scene, view=VIEW):
    return scene.render(view)["rgb"]


@pytest.mark.parametrize(
    "eye, size", [((2.0, -2.5, 2.4), (1, 1)), ((3.0, 0, 0), (101, 30)), ((0.1, 0.2, 0.1), (19, 30))]
)
def test_a_picture_in_packets_is_that_of_single_rays(backend, eye, size):
    scene = smooth_octree_scene()
    view = looking_at_origin(eye, 32, 0.6).resized(*size)
    packed = scene.over_black(view, 0)
    single = BakedScene.over_black(scene, view, 0)
    assert single["accumulation"].max() > 0.3
    # Rounding may put a rare sample on the other side of a cell's face.
    for name, expected in single.items():
        is_seen = single["accumulation"] > 0.01
        assert (((packed[name] - expected) * is_seen).abs() > 2e-3).float().mean() < 0.01, name
    # Above degree 0, the picture takes SH towards the vertices and not along the ray.
    assert psnr(scene.over_black(view, 2)["rgb"], BakedScene.over_black(scene, view, 2)["rgb"]) > 35


def test_a_ramp_of_colour_has_no_steps_from_near_by():
    voxels = torch.ones(8, 8, 8).nonzero()
    leaves = torch.cat([2 * (voxels[:, 1:2] - 3.5).expand(-1, 3), torch.full((512, 1), 9.0)], -1)
    tree = SmoothOctree.from_cells(voxels, 3, torch.tensor([[-1.0] * 3, [1.0] * 3]))
    scene = SmoothOctreeScene(tree, leaves, capture_info_around(torch.zeros(3), 1.0, "+z"))
    close = looking_at_origin((30.0, 0, 0), 100, 0.25)  # two leaves fill the picture
    rises = picture(scene, close)[50, :, 0].diff().abs()
    assert rises.max() < 1.5 * rises.min()
    assert picture(scene.with_constant_leaves(), close)[50, :, 0].diff().abs().max() > 10 * rises.max()


def test_it_is_stored_as_it_is_and_goes_to_svox_with_constant_leaves(tmp_path):
    scene = smooth_octree_scene(missing=0, noise=0.5)
    save_scene(scene, tmp_path / "tree.safetensors")
    assert torch.equal(picture(nr.load(tmp_path / "tree.safetensors")), picture(scene))
    run_relight("export", tmp_path / "tree.safetensors", "--output", tmp_path / "tree.npz")
    constant = nr.load(tmp_path / "tree.npz")
    assert constant.format_version == 1
    assert psnr(picture(constant), picture(scene)) > 38


def test_subdividing_keeps_a_linear_function_and_the_picture():
    scene = smooth_octree_scene(missing=0, noise=0.0)
    finer = scene.subdivided()
    assert_near(finer.leaves[:, 0], 20 * ((finer.tree.voxels[:, 2] - 0.5) / 64 - 0.5))
    assert psnr(picture(finer), picture(scene)) > 38


def test_pruning_removes_what_is_hidden_and_keeps_to_its_limit():
    scene = smooth_octree_scene(missing=0, noise=0.0)
    scene.leaves[:, -1] += 3
    seen = pruned(scene, [VIEW], 1e-3, len(scene.leaves))
    assert len(seen.leaves) < 0.6 * len(scene.leaves)
    assert psnr(picture(seen), picture(scene)) > 40
    assert len(pruned(scene, [VIEW], 1e-3, 100).leaves) == 100


def test_growing_adds_a_faint_layer_in_the_colour_of_its_neighbours():
    scene = smooth_octree_scene(missing=0, noise=0.0)
    block = scene.with_leaves((scene.tree.voxels - torch.tensor([26, 16, 16])).abs().amax(-1) <= 1)
    block.leaves[:] = 3
    larger = grown(block)
    is_new = (larger.tree.voxels - torch.tensor([26, 16, 16])).abs().amax(-1) == 2
    assert len(larger.leaves) == 5**3
    assert_near(larger.leaves[:, :-1], torch.full((125, 27), 3.0))
    assert (larger.leaves[~is_new, -1] == 3).all()
    assert (larger.leaves[is_new, -1].exp() * larger.tree.bricks.step < 0.01).all()


def test_cropping_and_tinting():
    scene = smooth_octree_scene(missing=0)
    whole = scene.render(VIEW)["accumulation"]
    assert_near(scene.with_cells_shown(2).render(VIEW)["accumulation"], whole)
    half = scene.cropped(lambda centres: centres[:, 2] > 0).render(VIEW)["accumulation"]
    assert 0.3 * whole.sum() < half.sum() < 0.9 * whole.sum()
    assert not scene.cropped(lambda centres: centres[:, 2] > 9).render(VIEW)["accumulation"].any()


def test_a_tree_with_no_leaves_draws_nothing():
    scene = smooth_octree_scene(depth=3)
    empty = scene.with_leaves(torch.zeros(len(scene.leaves), dtype=torch.bool))
    assert not picture(empty).any()
    assert not picture(empty.with_constant_leaves()).any()
