"""The ray tracer, against its twin and closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.reference import tracing as reference
from nerfstudio_relight.ops.tracing import Bvh


def cloud(count):
    scales = 0.1 * torch.exp(0.6 * torch.randn(count, 3))
    return (
        torch.randn(count, 3) / 2,
        torch.randn(count, 4),
        scales,
        torch.rand(count),
        normalize(torch.randn(count, 3), dim=-1),
    )


@pytest.mark.parametrize("count, rays", [(1, 1), (7, 0), (13, 13), (300, 37)])
def test_the_tree_finds_what_brute_force_does(backend, count, rays):
    splats = cloud(count)
    directions = torch.cat([fibonacci_directions(29), torch.eye(3)])
    origins = splats[0][:rays]
    normals = splats[4][:rays]
    visibility, indices = Bvh(*splats).trace(origins, normals, directions, 0.05)
    expected = Bvh(*(values.double() for values in splats)).trace(
        origins.double(), normals.double(), directions.double(), 0.05
    )
    assert visibility.shape == (rays, 32)
    assert torch.allclose(visibility, expected[0].float(), atol=1e-4)
    assert torch.equal(indices, expected[1])
    if count >= 300:
        assert (indices >= 0).float().mean() > 0.2
        assert (visibility == 0).any()


@given(st.integers(1, 500))
def test_every_splat_is_in_the_tree_once(count):
    bvh = Bvh(*cloud(count))
    assert sorted(bvh.order.tolist()) == list(range(count))


def test_one_gaussian_in_closed_form(backend):
    """A ray that passes one standard deviation off centre, along the long axis of a turned splat."""
    turned = torch.tensor([[math.cos(math.pi / 4), 0, math.sin(math.pi / 4), 0]])  # x to -z
    up = torch.tensor([[0.0, 0, 1]])
    splat = (torch.tensor([[0.0, 0.1, 2]]), turned, torch.tensor([[0.5, 0.1, 0.3]]), torch.tensor([0.8]))
    for facing, index in ((-up, 0), (up, -1)):
        visibility, indices = Bvh(*splat, facing).trace(0 * up, up, torch.cat([up, -up]), 0.05)
        assert visibility[0].tolist() == pytest.approx([1 - 0.8 * math.exp(-0.5), 1], abs=1e-5)
        assert indices[0].tolist() == [index, -1]  # a back face blocks light, and gives none


def test_the_heaviest_hit_is_not_always_the_nearest():
    means = torch.tensor([[0.0, 0, 3], [0, 0, 1], [0, 0, 2]])
    up = torch.tensor([[0.0, 0, 1]])
    bvh = Bvh(means, torch.randn(3, 4), torch.full((3, 3), 0.1), torch.tensor([0.9, 0.2, 0.6]), -up.expand(3, 3))
    visibility, indices = bvh.trace(0 * up, up, up, 0.05)
    assert indices.item() == 2
    assert reference.OPAQUE < 0.1 * 0.8 * 0.4
    assert visibility.item() == pytest.approx(0.032)
