"""The octree renderer, against its twin and closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.ops.agreement import render_in
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.ops.reference.octree import locate
from nerfstudio_relight.ops.sh import Y0
from tests.support.assertions import assert_matches_twin, assert_near
from tests.support.scenes import octree_scene, random_rays

UNIT_BOX = torch.tensor([[0.0, 0, 0], [1, 1, 1]])


@pytest.mark.parametrize(
    "count, degree, used, stop", [(0, 1, 1, 0), (1, 0, 0, 0), (701, 2, 2, 0), (150, 3, 3, 0.01), (150, 4, 1, 0)]
)
def test_rendering_and_its_gradient_match_the_twin(backend, count, degree, used, stop):
    scene = octree_scene(degree=degree, density=30.0)
    scene.leaves[::7, -1] *= -1
    assert_matches_twin(
        render_in(scene.tree), random_rays(count) | {"leaves": scene.leaves, "stop": stop, "degree": used}, ["leaves"]
    )


def test_the_twins_gradient_is_the_numerical_one():
    scene = octree_scene(depth=2, degree=1, filled=0.4)
    given_rays = [values.double() for values in random_rays(9).values()]
    leaves = (scene.leaves.double() + torch.tensor([0] * 12 + [0.1])).requires_grad_()
    assert torch.autograd.gradcheck(lambda values: scene.tree.render(values, *given_rays, 0), leaves, fast_mode=True)


def test_weights_match_the_twin(backend):
    scene = octree_scene()
    given_rays = random_rays(300)

    def largest(leaves, origins, directions):
        weights = leaves.new_zeros(len(leaves))
        scene.tree.to(leaves.device).accumulate_max_weights(weights, leaves, origins, directions, 1e-3)
        return weights

    assert_matches_twin(largest, given_rays | {"leaves": scene.leaves[:, -1:]})


def test_one_tiny_voxel_in_closed_form(backend):
    tree = Octree.from_cells(torch.tensor([[700, 300, 512]]), 10, UNIT_BOX)
    leaves = torch.tensor([[1 / Y0, 0, -2 / Y0, 500.0]])
    centre = (torch.tensor([[700, 300, 512]]) + 0.5) / 1024
    direction = normalize(torch.tensor([[-1.0, 0, 0.5]]), dim=-1)
    alpha = 1 - math.exp(-500 * math.sqrt(1.25) / 1024)
    expected = alpha * torch.cat([torch.tensor([1.0, 0, -2]).sigmoid(), torch.tensor([1, 2])])
    assert_near(tree.render(leaves, centre - 2 * direction, direction, 0)[0], expected, 1e-3)


def test_rays_that_are_not_finite_end(backend):
    scene = octree_scene()
    odd = torch.tensor([0.0, 0.3, -1e30, math.inf, math.nan])
    origins, directions = torch.cartesian_prod(*[odd] * 6).split(3, -1)
    alphas = scene.tree.render(scene.leaves, origins, directions, 0.01)[:, 3]
    assert ((alphas >= 0) & (alphas <= 1)).all()


@given(st.integers(1, 6), st.integers(0, 200))
def test_a_built_tree_holds_its_cells(depth, count):
    cells = torch.randint(2**depth, (count, 3)).unique(dim=0)
    cells = cells[torch.randperm(len(cells))]
    entries, corners, _ = locate(Octree.from_cells(cells, depth, UNIT_BOX).nodes, (cells + 0.5) / 2**depth)
    assert (~entries).tolist() == list(range(len(cells)))
    assert torch.equal(corners * 2**depth, cells.float())


@pytest.mark.parametrize(
    "entries, cause", [({(0, 0): 5}, "out of range"), ({(0, 0): ~2}, "out of range"), ({(0, 0): 1, (1, 3): 1}, "cycle")]
)
def test_a_bad_tree_never_reaches_a_kernel(entries, cause):
    nodes = torch.zeros(2, 8, dtype=torch.int32)
    for place, entry in entries.items():
        nodes[place] = entry
    with pytest.raises(ValueError, match=cause):
        Octree(nodes, 2, UNIT_BOX)
