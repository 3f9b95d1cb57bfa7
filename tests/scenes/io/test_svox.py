"""Reading and writing svox's .npz files."""

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.svox import write_npz
from tests.support.assertions import assert_near, psnr
from tests.support.commands import run_relight
from tests.support.scenes import VIEW, octree_scene


def test_svoxs_own_tree_renders_its_reference_rays(shared_data):
    scene = nr.load(shared_data / "svox/torus.npz")
    rays = np.load(shared_data / "svox/torus_rays.npz")
    out = scene.tree.render(
        scene.leaves, torch.from_numpy(rays["origins"]), torch.from_numpy(rays["directions"]), stop=0
    )
    assert np.abs((out[:, :3] + 1 - out[:, 3:4]).numpy() - rays["rgb"]).max() < 0.005


def test_we_write_svoxs_own_tree_as_it_was(shared_data, tmp_path):
    run_relight("export", shared_data / "svox/torus.npz", "--output", tmp_path / "again.npz")
    theirs = np.load(shared_data / "svox/torus.npz")
    ours = np.load(tmp_path / "again.npz")
    assert {name: (ours[name].dtype, ours[name].shape) for name in ours} == {
        name: (theirs[name].dtype, theirs[name].shape) for name in theirs
    }
    for name in ("child", "parent_depth", "data_dim", "n_internal", "n_free"):
        assert np.array_equal(ours[name], theirs[name]), name
    filled = (theirs["child"] == 0) & (theirs["data"][..., -1] > 0)
    assert np.array_equal(ours["data"][filled], theirs["data"][filled])
    assert np.allclose(ours["offset"], theirs["offset"])


@pytest.mark.parametrize("compress, least", [(False, 60), (True, 35)])
def test_npz_round_trip(tmp_path, compress, least):
    scene = octree_scene()
    write_npz(tmp_path / "tree.npz", scene, compress)
    assert psnr(nr.load(tmp_path / "tree.npz").render(VIEW)["rgb"], scene.render(VIEW)["rgb"]) > least


def one_node(**changes):
    data = np.zeros((1, 2, 2, 2, 4), np.float16)
    data[0, 1, 0, 1] = 2, 0, -2, 1000
    return {
        "child": np.zeros((1, 2, 2, 2), np.int32),
        "data": data,
        "data_format": "RGBA",
        "invradius": 0.5,
        "offset": [0.5] * 3,
    } | changes


def test_old_and_retained_forms(tmp_path):
    retained = {
        "data_retained": one_node()["data"][None, ..., :3] / Y0,
        "sigma": one_node()["data"][..., 3],
        "data_format": "SH1",
    }
    retained |= {"quant_colors": np.zeros((0, 2**16, 3)), "quant_map": np.zeros((0, 1, 2, 2, 2), np.uint16)}
    for arrays in (one_node(), {name: values for name, values in one_node(**retained).items() if name != "data"}):
        np.savez(tmp_path / "tree.npz", **arrays)
        out = nr.load(tmp_path / "tree.npz").render_rays(
            torch.tensor([[0.5, -0.5, 3], [-0.5, -0.5, 3]]), torch.tensor([[0.0, 0, -1]] * 2), 0
        )
        assert_near(out[:, :4], torch.tensor([[0.8808, 0.5, 0.1192, 1], [0, 0, 0, 0]]), 1e-3)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"child": np.full((1, 2, 2, 2), 3)}, "out of range"),
        ({"child": np.array([[1] + [0] * 7, [-1] + [0] * 7]).reshape(2, 2, 2, 2)}, "cycle"),
        ({"data": np.array([{"a": 1}])}, "plain arrays"),
        ({"data": np.ones((1, 2, 2, 2, 6))}, "SH of degree"),
        ({"data_format": "SG25"}, "data_format"),
        ({"invradius": 0}, "invradius"),
    ],
)
def test_a_bad_npz_is_refused(tmp_path, changes, cause):
    np.savez(tmp_path / "bad.npz", **one_node(**changes))
    with pytest.raises(nr.InputError, match=f"bad.npz.*{cause}"):
        nr.load(tmp_path / "bad.npz")
