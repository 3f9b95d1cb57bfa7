"""The horizon search and the shading of a relief."""

import math

import pytest
import torch
from hypothesis import given, strategies

from nerfstudio_relight.ops import relief
from nerfstudio_relight.ops.horizon import find_horizon, horizon_slopes_in
from nerfstudio_relight.ops.relief_cases import horizon_inputs, shading_inputs
from tests.support.assertions import assert_matches_twin


@pytest.mark.parametrize("is_point", [False, True])
def test_the_kernels_match_their_twins(backend, is_point):
    assert_matches_twin(find_horizon, horizon_inputs(is_point=is_point))
    assert_matches_twin(relief.shade_relief, shading_inputs(301, is_point=is_point))


@given(strategies.integers(0, 1000), strategies.integers(2, 40), strategies.floats(0.01, 2))
def test_along_a_row_the_shadows_are_those_of_testing_every_pair_of_cells(seed, width, slope):
    heights = 3 * torch.randn(3, width, generator=torch.Generator().manual_seed(seed))
    distances = torch.arange(width) - torch.arange(width)[:, None]
    rises = heights[:, None] - heights[..., None] - slope * distances
    expected = rises.where(distances > 0, -math.inf).amax(-1) > 0
    assert torch.equal(find_horizon(heights, (1, 0, slope)).slopes > slope, expected)


def test_a_near_lamp_casts_the_shadow_of_similar_triangles():
    heights = torch.zeros(9, 100)
    heights[:, 20] = 6
    slopes = find_horizon(heights, (0, 4, 9), is_point=True).slopes[4]
    (shadowed,) = (slopes > 9 / torch.arange(100) + 1e-4).nonzero(as_tuple=True)
    assert shadowed.tolist() == list(range(21, 60))


@given(strategies.floats(-150, 150), strategies.floats(-150, 150), strategies.booleans())
def test_a_rectangle_has_the_horizons_of_the_whole_field(x, y, is_point):
    heights = torch.randn(90, 120)
    part = (slice(40, 50), slice(70, 75))
    whole = find_horizon(heights, (x, y, 9), is_point=is_point).slopes
    errors = horizon_slopes_in(heights, *part, (x, y, 9), is_point=is_point) - whole
    assert errors[part].abs().quantile(0.95) < 1e-3


def test_bytes_hold_their_levels():
    levels = torch.cat([torch.randint(-127, 128, (16, 50)), torch.randint(-7, 8, (20, 50))]).float()
    assert torch.equal(relief.levels_of(relief.bytes_of(levels)), levels)
