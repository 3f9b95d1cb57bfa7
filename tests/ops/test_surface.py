"""PRTGS's shading kernels, against their twins."""

import pytest
import torch
from torch.nn.functional import normalize

from nerfstudio_relight.ops.agreement import on_surface
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.surface import apply_transfer, lobe_shares, reflect_lamps, reflect_map, reflect_sky
from tests.support.assertions import assert_matches_twin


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
@pytest.mark.parametrize("burley", [False, True])
def test_lamps_match_their_twin(backend, count, burley):
    lights = LightTable(torch.tensor([[3, 1, 2, 1, 20, 10, 5, 0], [0, 0.6, 0.8, 0, 1, 2, 3, 0.01]]))
    lamps = {"lights": lights, "shadows": torch.rand(2, count), "burley": burley}
    assert_matches_twin(on_surface(reflect_lamps), surface(count) | lamps)


@pytest.mark.parametrize("count", [0, 1, 333])
def test_the_sky_matches_its_twin(backend, count):
    tables = {
        "prefiltered": torch.rand(3, 5, 5, 3),
        "map_to_world": torch.linalg.qr(torch.randn(3, 3))[0],
        "responses": torch.rand(4, 4, 2),
    }
    assert_matches_twin(
        on_surface(reflect_sky),
        surface(count) | tables | {"blocked": 0.3 * torch.randn(count, 16), "bounced": torch.rand(count, 3)},
    )
    assert_matches_twin(on_surface(reflect_map), surface(count) | tables)
    occlusion = {"blocked": 0.3 * torch.randn(count, 16), "responses": tables["responses"]}
    assert_matches_twin(on_surface(lobe_shares), surface(count) | occlusion)


@pytest.mark.parametrize("count, functions", [(0, 4), (1, 121), (333, 27), (333, 23)])
def test_transfer_matches_its_twin(backend, count, functions):
    assert_matches_twin(apply_transfer, {"transfer": torch.randn(count, functions), "light": torch.randn(functions, 3)})
