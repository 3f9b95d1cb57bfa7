"""The octree renderer and the grid kernels, against their twins and closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.ops.agreement import render_in
from nerfstudio_relight.ops.grid import interpolate, march
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.ops.reference.octree import locate
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.ops.sparse import RowRmsProp
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.synth.stage import looking_at_origin
from tests.made import octree_scene
from tests.twins import assert_matches_twin, assert_near

UNIT_BOX = torch.tensor([[0.0, 0, 0], [1, 1, 1]])


def rays(count):
    """From inside and outside, and the first few along the axes."""
    origins = torch.randn(count, 3)
    directions = normalize(0.3 * torch.randn(count, 3) - origins, dim=-1)
    origins[:6], directions[:6] = 0.2 * origins[:6], torch.cat([torch.eye(3), -torch.eye(3)])[:count]
    return {"origins": origins, "directions": directions}


@pytest.mark.parametrize(
    "count, degree, used, stop", [(0, 1, 1, 0), (1, 0, 0, 0), (701, 2, 2, 0), (150, 3, 3, 0.01), (150, 4, 1, 0)]
)
def test_rendering_and_its_gradient_match_the_twin(backend, count, degree, used, stop):
    scene = octree_scene(degree=degree, density=30.0)
    scene.leaves[::7, -1] *= -1
    assert_matches_twin(
        render_in(scene.tree), rays(count) | {"leaves": scene.leaves, "stop": stop, "degree": used}, ["leaves"]
    )


@pytest.mark.parametrize(
    "eye, size", [((2.0, -2.5, 2.4), (1, 1)), ((3.0, 0, 0), (37, 22)), ((0.1, 0.2, 0.1), (19, 30))]
)
def test_a_picture_in_packets_is_that_of_single_rays(backend, eye, size):
    scene, view = octree_scene(density=30.0), looking_at_origin(eye, 32, 0.8).resized(*size)
    for degree in (1, 2):
        packed = scene.over_black(view, degree)
        for name, expected in BakedScene.over_black(scene, view, degree).items():
            assert_near(packed[name], expected, 1e-3, name)


def test_the_twins_gradient_is_the_numerical_one():
    scene, given_rays = octree_scene(depth=2, degree=1, filled=0.4), [values.double() for values in rays(9).values()]
    leaves = (scene.leaves.double() + torch.tensor([0] * 12 + [0.1])).requires_grad_()
    assert torch.autograd.gradcheck(lambda values: scene.tree.render(values, *given_rays, 0), leaves, fast_mode=True)


def test_weights_match_the_twin(backend):
    scene, given_rays = octree_scene(), rays(300)

    def largest(leaves, origins, directions):
        scene.tree.to(leaves.device).raise_to_weights(
            weights := leaves.new_zeros(len(leaves)), leaves, origins, directions, 1e-3
        )
        return weights

    assert_matches_twin(largest, given_rays | {"leaves": scene.leaves[:, -1:]})


def test_one_tiny_voxel_in_closed_form(backend):
    tree = Octree.of_cells(torch.tensor([[700, 300, 512]]), 10, UNIT_BOX)
    leaves, centre = torch.tensor([[1 / Y0, 0, -2 / Y0, 500.0]]), (torch.tensor([[700, 300, 512]]) + 0.5) / 1024
    direction = normalize(torch.tensor([[-1.0, 0, 0.5]]), dim=-1)
    alpha = 1 - math.exp(-500 * math.sqrt(1.25) / 1024)
    expected = alpha * torch.cat([torch.tensor([1.0, 0, -2]).sigmoid(), torch.tensor([1, 2])])
    assert_near(tree.render(leaves, centre - 2 * direction, direction, 0)[0], expected, 1e-3)


def test_rays_that_are_not_finite_end(backend):
    scene, odd = octree_scene(), torch.tensor([0.0, 0.3, -1e30, math.inf, math.nan])
    origins, directions = torch.cartesian_prod(*[odd] * 6).split(3, -1)
    alphas = scene.tree.render(scene.leaves, origins, directions, 0.01)[:, 3]
    assert ((alphas >= 0) & (alphas <= 1)).all()


@given(st.integers(1, 6), st.integers(0, 200))
def test_a_built_tree_holds_its_cells(depth, count):
    cells = torch.randint(2**depth, (count, 3)).unique(dim=0)
    cells = cells[torch.randperm(len(cells))]
    entries, corners, _ = locate(Octree.of_cells(cells, depth, UNIT_BOX).nodes, (cells + 0.5) / 2**depth)
    assert (~entries).tolist() == list(range(len(cells))) and torch.equal(corners * 2**depth, cells.float())


@pytest.mark.parametrize(
    "entries, cause", [({(0, 0): 5}, "out of range"), ({(0, 0): ~2}, "out of range"), ({(0, 0): 1, (1, 3): 1}, "cycle")]
)
def test_a_bad_tree_never_reaches_a_kernel(entries, cause):
    nodes = torch.zeros(2, 8, dtype=torch.int32)
    for place, entry in entries.items():
        nodes[place] = entry
    with pytest.raises(ValueError, match=cause):
        Octree(nodes, 2, UNIT_BOX)


@pytest.mark.parametrize("count, channels", [(0, 1), (1, 16), (5000, 1), (500, 16), (50, 5)])
def test_interpolation_matches_grid_sample(backend, count, channels):
    assert_matches_twin(
        interpolate, {"table": torch.randn(19, 2, 7, channels), "points": 1.2 * torch.rand(count, 3) - 0.1}, ["table"]
    )


@pytest.mark.parametrize("count", [0, 1, 150])
def test_marching_matches_the_twin(backend, count):
    occupied, box = (torch.rand(5, 9, 6) < 0.4).byte(), torch.tensor([[-0.7, -0.5, -0.6], [0.6, 0.8, 0.4]])
    assert_matches_twin(march, rays(count) | {"occupied": occupied, "box": box, "step": 0.037, "jitter": False})


@pytest.mark.parametrize("channels", [1, 16, 7])
def test_sparse_steps_match_dense_ones_and_leave_other_rows(backend, channels):
    start, results = torch.randn(9, 10, 11, channels), []
    batches = [(0.5 * torch.rand(20, 3), torch.randn(20, channels)) for _ in range(4)]
    for dtype in (torch.float32, torch.float64):
        table = start.to(dtype, copy=True).requires_grad_()
        optimizer = RowRmsProp([table], lr=0.1, last_column=3)
        for points, target in batches:
            table.grad = None
            (interpolate(table, points.to(dtype)) - target).square().sum().backward()
            optimizer.step()
        results.append(table.detach())
    assert_near(*results, 1e-3)
    assert torch.equal(results[0][6:], start[6:]) and not torch.equal(results[0], start)
