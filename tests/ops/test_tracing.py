"""The ray tracer and PRTGS's shading kernels, against their twins and closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.agreement import on_surface
from nerfstudio_relight.ops.reference import tracing as reference
from nerfstudio_relight.ops.surface import apply_transfer, reflect_lamps, reflect_sky
from nerfstudio_relight.ops.tracing import Bvh
from tests.twins import assert_matches_twin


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
    splats, directions = cloud(count), torch.cat([fibonacci_directions(29), torch.eye(3)])
    origins, normals = splats[0][:rays], splats[4][:rays]
    visibility, indices = Bvh(*splats).trace(origins, normals, directions, 0.05)
    expected = Bvh(*(values.double() for values in splats)).trace(
        origins.double(), normals.double(), directions.double(), 0.05
    )
    assert visibility.shape == (rays, 32) and torch.allclose(visibility, expected[0].float(), atol=1e-4)
    assert torch.equal(indices, expected[1])
    assert count < 300 or ((indices >= 0).float().mean() > 0.2 and (visibility == 0).any())


@given(st.integers(1, 500))
def test_every_splat_is_in_the_tree_once(count):
    bvh = Bvh(*cloud(count))
    assert sorted(bvh.order.tolist()) == list(range(count))


def test_one_gaussian_in_closed_form(backend):
    """A ray that passes one standard deviation off centre, along the long axis of a turned splat."""
    turned = torch.tensor([[math.cos(math.pi / 4), 0, math.sin(math.pi / 4), 0]])  # x to -z
    up, splat = (
        torch.tensor([[0.0, 0, 1]]),
        (torch.tensor([[0.0, 0.1, 2]]), turned, torch.tensor([[0.5, 0.1, 0.3]]), torch.tensor([0.8])),
    )
    for facing, index in ((-up, 0), (up, -1)):
        visibility, indices = Bvh(*splat, facing).trace(0 * up, up, torch.cat([up, -up]), 0.05)
        assert visibility[0].tolist() == pytest.approx([1 - 0.8 * math.exp(-0.5), 1], abs=1e-5)
        assert indices[0].tolist() == [index, -1]  # a back face blocks light, and gives none


def test_the_heaviest_hit_is_not_always_the_nearest():
    means, up = torch.tensor([[0.0, 0, 3], [0, 0, 1], [0, 0, 2]]), torch.tensor([[0.0, 0, 1]])
    bvh = Bvh(means, torch.randn(3, 4), torch.full((3, 3), 0.1), torch.tensor([0.9, 0.2, 0.6]), -up.expand(3, 3))
    visibility, indices = bvh.trace(0 * up, up, up, 0.05)
    assert indices.item() == 2 and reference.OPAQUE < 0.1 * 0.8 * 0.4 and visibility.item() == pytest.approx(0.032)


def surface(count):
    material = {
        "albedo": torch.rand(count, 3),
        "roughness": 0.1 + 0.9 * torch.rand(count, 1),
        "metallic": torch.rand(count, 1),
    }
    return {
        "means": torch.randn(count, 3),
        "normals": normalize(torch.randn(count, 3), dim=-1),
        **material,
        "eye": torch.tensor([4.0, 1, 2]),
    }


@pytest.mark.parametrize("count", [0, 1, 333])
def test_lamps_match_their_twin(backend, count):
    lights = torch.tensor([[3, 1, 2, 1, 20, 10, 5, 0], [0, 0.6, 0.8, 0, 1, 2, 3, 0.01]])
    assert_matches_twin(on_surface(reflect_lamps), surface(count) | {"lights": lights, "shadows": torch.rand(2, count)})


@pytest.mark.parametrize("count", [0, 1, 333])
def test_the_sky_matches_its_twin(backend, count):
    tables = {
        "prefiltered": torch.rand(3, 5, 5, 3),
        "to_map": torch.linalg.qr(torch.randn(3, 3))[0],
        "responses": torch.rand(4, 4, 2),
    }
    assert_matches_twin(
        on_surface(reflect_sky),
        surface(count) | tables | {"blocked": 0.3 * torch.randn(count, 16), "bounced": torch.rand(count, 3)},
    )


@pytest.mark.parametrize("count, functions", [(0, 4), (1, 121), (333, 27), (333, 23)])
def test_transfer_matches_its_twin(backend, count, functions):
    assert_matches_twin(apply_transfer, {"transfer": torch.randn(count, functions), "light": torch.randn(functions, 3)})
