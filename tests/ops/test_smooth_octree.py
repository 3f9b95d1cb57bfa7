"""The renderer of interpolated leaves, against its twin, a dense grid and closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from nerfstudio_relight.ops.agreement import render_in
from nerfstudio_relight.ops.octree import morton_codes
from nerfstudio_relight.ops.reference.grid import interpolate
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.ops.smooth_octree import FAINTEST, SmoothOctree
from tests.support.assertions import assert_matches_twin, assert_near
from tests.support.scenes import random_rays
from tests.support.smooth_octrees import smooth_octree_scene

UNIT_BOX = torch.tensor([[0.0, 0, 0], [1, 1, 1]])


def full_tree(depth):
    return SmoothOctree.from_cells(torch.ones([2**depth] * 3).nonzero(), depth, UNIT_BOX)


@pytest.mark.parametrize(
    "count, degree, used, stop", [(0, 1, 1, 0), (1, 0, 0, 0), (300, 2, 2, 0), (60, 3, 3, 0.01), (60, 4, 1, 0)]
)
def test_rendering_and_its_gradient_match_the_twin(backend, count, degree, used, stop):
    scene = smooth_octree_scene(degree=degree)
    inputs = random_rays(count) | {"leaves": scene.leaves, "stop": stop, "degree": used}
    assert_matches_twin(render_in(scene.tree), inputs, ["leaves"], tolerance=2e-3)


def test_two_passes_can_share_one_backward():
    """The CPU kernel remembers only its latest forward pass."""
    scene = smooth_octree_scene(degree=1)
    origins, directions = random_rays(80).values()

    def gradient(*parts):
        leaves = scene.leaves.clone().requires_grad_()
        sum(scene.tree.render(leaves, origins[part], directions[part], 0).sum() for part in parts).backward()
        return leaves.grad

    whole = gradient(slice(None))
    assert whole.abs().max() > 0.01
    assert_near(gradient(slice(30), slice(30, None)), whole)


def test_weights_match_the_twin(backend):
    scene = smooth_octree_scene()

    def largest(leaves, origins, directions):
        weights = leaves.new_zeros(len(leaves))
        scene.tree.to(leaves.device).accumulate_max_weights(weights, leaves, origins, directions, 1e-3)
        return weights

    assert_matches_twin(largest, random_rays(100) | {"leaves": scene.leaves[:, -1:]}, tolerance=2e-3)


def test_a_full_tree_draws_as_a_dense_grid_does():
    tree = full_tree(3)
    table = torch.randn(8, 8, 8, 4) + torch.tensor([0, 0, 0, 1])
    origin = torch.tensor([-0.3, 0.2, 0.1])
    direction = torch.tensor([6.0, 2, 3]) / 7
    depths = tree.bricks.step * torch.arange(100)
    points = (8 * (origin + depths[:, None] * direction) - 0.5) / 7  # from the first leaf's centre to the last one's
    inside = ((points > 0) & (points < 1)).all(-1)
    values = interpolate(table, points[inside])
    depths = depths[inside]
    passing = torch.exp(FAINTEST - values[:, 3].exp() * tree.bricks.step)
    weights = passing.cumprod(0) / passing * (1 - passing)
    spread = weights @ (depths[:, None] - depths).abs() @ weights
    colour = weights @ (Y0 * values[:, :3]).sigmoid()
    expected = torch.tensor([*colour, weights.sum(), weights @ depths, spread])
    assert_near(tree.render(table.view(-1, 4), origin[None], direction[None], 0)[0], expected, 1e-3)


def test_a_ray_jumps_to_one_far_cell_and_does_not_miss_it(backend):
    block = torch.ones(2, 2, 2).nonzero()
    tree = SmoothOctree.from_cells(torch.cat([block, block + torch.tensor([200, 131, 67])]), 8, UNIT_BOX)
    leaves = torch.tensor([0, 0, 0, math.log(1e5)]).repeat(16, 1)
    directions = torch.nn.functional.normalize(torch.randn(200, 3), dim=-1)
    origins = torch.tensor([201, 132, 68]) / 256 - 0.4 * directions
    rendered = tree.render(leaves, origins, directions, 0.01)
    assert (rendered[:, 3] > 0.99).all()
    assert (rendered[:, 4] - 0.4).abs().max() < 1 / 256


def test_rays_that_are_not_finite_end(backend):
    scene = smooth_octree_scene()
    odd = torch.tensor([0.0, 0.3, -1e30, math.inf, math.nan])
    origins, directions = torch.cartesian_prod(*[odd] * 6).split(3, -1)
    alphas = scene.tree.render(scene.leaves, origins, directions, 0.01)[:, 3]
    assert ((alphas >= 0) & (alphas <= 1)).all()


@settings(max_examples=15)
@given(st.integers(1, 4), st.floats(0, 1))
def test_a_cell_is_solid_if_its_eight_voxels_are_leaves(depth, filled):
    marks = torch.rand([2**depth] * 3) < filled ** (1 / 8)
    voxels = marks.nonzero()
    tree = SmoothOctree.from_cells(voxels, depth, UNIT_BOX)
    cells = voxels[tree.solid_cells().long()]
    expected = torch.nn.functional.avg_pool3d(marks[None].float(), 2, stride=1)[0] == 1
    assert sorted(cells[:, 0].tolist()) == expected.nonzero().tolist()
    assert (cells - cells[:, :1] == torch.ones(2, 2, 2).nonzero()).all()


@given(st.tuples(*[st.integers(0, 2**20 - 1)] * 3))
def test_morton_codes_interleave_the_bits(cell):
    digits = zip(*(f"{coordinate:020b}" for coordinate in cell))
    assert morton_codes(torch.tensor([cell]), 20).item() == int("".join(map("".join, digits)), 2)


def test_blurring_spreads_a_spike_to_its_six_neighbours():
    tree = full_tree(3)
    table = torch.zeros(8, 8, 8, 2)
    table[4, 3, 4] = 6
    tree.blur(table.view(-1, 2), torch.tensor([0.5, 0]))
    distances = (tree.voxels - torch.tensor([4, 3, 4])).abs().sum(-1)
    assert_near(table[..., 0].flatten(), 3 * (distances == 0) + 0.5 * (distances == 1))
    assert_near(table[..., 1].flatten(), 6.0 * (distances == 0))


@pytest.mark.parametrize("entries", [{(0, 0): 1, (1, 0): ~0, (0, 1): ~1}, {(0, 0): ~0, (0, 1): ~0}, {(0, 0): ~1}])
def test_leaves_at_two_depths_or_listed_wrongly_are_refused(entries):
    nodes = torch.zeros(2, 8, dtype=torch.int32)
    for place, entry in entries.items():
        nodes[place] = entry
    with pytest.raises(ValueError, match="each leaf once"):
        SmoothOctree(nodes, 2, UNIT_BOX)
