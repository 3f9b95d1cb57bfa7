"""BiGS's shading kernels, against their twins and the laws of reflection."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops import shading
from nerfstudio_relight.ops.records import Highlight, LightTable, Scattering
from tests.support.assertions import assert_matches_twin, assert_near

COUNTS = [0, 1, 203]


def random_lights(count=3):
    """A table in which point and distant lights alternate."""
    table = LightTable(torch.rand(count, LightTable.COLUMNS))
    table.vector[:] = 4 * normalize(torch.randn(count, 3), dim=-1)
    table.is_point[:, 0] = torch.arange(count) % 2 == 0
    table.colour[::2] *= 16
    table.spread[:] *= 0.02
    return table


def unit_lights(directions):
    """A table of white distant lights with irradiance 1."""
    zeros = torch.zeros(len(directions), 1)
    return LightTable.pack(directions, is_point=zeros, colour=torch.ones_like(directions), spread=zeros)


def lit(count):
    return {
        "means": torch.randn(count, 3) * 0.5,
        "albedo": torch.rand(count, 3),
        "direct": torch.rand(3, count),
        "lights": random_lights(),
        "eye": torch.tensor([1.0, -2.0, 3.0]),
    }


def lobes(count):
    return {
        "normals": torch.randn(count, 3),
        "highlight": Highlight(torch.rand(count, 5)),
        "scattering": Scattering(torch.randn(count, 15)),
    }


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("used", [(25, 16), (4, 0), (9, 16)])
def test_transfer_matches_its_twin(backend, count, used):
    inputs = {"means": torch.randn(count, 3), "direct": torch.randn(count, 25), "indirect": torch.randn(count, 3, 16)}
    inputs |= {"direct_used": used[0], "indirect_used": used[1], "lights": random_lights()}
    assert_matches_twin(shading.transfer, inputs, ["direct", "indirect", "lights"])


@pytest.mark.parametrize("count", COUNTS)
def test_lobes_match_their_twin(backend, count):
    learned = ["albedo", "normals", "highlight", "scattering", "direct", "lights"]
    assert_matches_twin(shading.reflect_lobes, lit(count) | lobes(count), learned, 1e-3)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize(("degree", "probed"), [(4, True), (4, False), (2, True), (0, True)])
def test_triangle_matches_its_twin(backend, count, degree, probed):
    inputs = lit(count) | {"scattering": torch.randn(count, 3, 325) * 0.5, "degree": degree}
    inputs["probes"] = torch.randn(2, count, 3) if probed else None
    assert_matches_twin(shading.reflect_triangle, inputs, ["albedo", "scattering", "direct"])


@pytest.mark.parametrize("count", COUNTS)
def test_applying_a_triangle_matches_its_twin(backend, count):
    inputs = {"triangles": torch.randn(count, 3, 325), "vectors": torch.randn(count, 3, 25)}
    assert_matches_twin(shading.apply_triangle, inputs)


def reflectance(model, material, to_light, to_eye):
    """Of primitives at the origin, summed over unit distant lights."""
    count = len(material["albedo"])
    direct = torch.ones(len(to_light), count)
    return model(torch.zeros(count, 3), **material, direct=direct, lights=unit_lights(to_light), eye=to_eye)[0]


@given(st.integers(0, 999))
def test_both_reflectances_are_reciprocal(seed):
    torch.manual_seed(seed)
    a, b = normalize(torch.randn(2, 3), dim=-1)
    paper = {"albedo": torch.rand(20, 3), "scattering": torch.randn(20, 3, 325), "degree": 4}
    compact = {"albedo": torch.rand(20, 3), **lobes(20)}
    for model, material in ((shading.reflect_triangle, paper), (shading.reflect_lobes, compact)):
        forth = reflectance(model, material, a[None], b)
        assert_near(forth, reflectance(model, material, b[None], a), 1e-3)
        assert not torch.allclose(forth, reflectance(model, material, a[None], a), atol=1e-3)


@given(st.integers(0, 999))
def test_compact_scattering_moves_light_and_makes_none(seed):
    torch.manual_seed(seed)
    material = {"albedo": torch.rand(20, 3), **lobes(20), "highlight": Highlight(torch.zeros(20, 5))}
    material["scattering"].packed.mul_(0.1)
    sphere = reflectance(shading.reflect_lobes, material, fibonacci_directions(2000), torch.randn(3)) / 2000
    assert_near(sphere, material["albedo"] / math.pi, 1e-3)


@pytest.mark.parametrize("roughness", [0.3, 0.6, 1.0])
def test_a_white_highlight_reflects_no_more_than_arrives(roughness):
    material = {
        "albedo": torch.zeros(1, 3),
        "normals": torch.tensor([[0.0, 0, 1]]),
        "scattering": Scattering(torch.zeros(1, 15)),
    }
    material["highlight"] = Highlight(torch.tensor([[1, 1, 1, 0, roughness]]))
    directions = fibonacci_directions(40000)
    table = unit_lights(directions)
    cosines = directions[:, 2:].clamp(min=0) * 4 * math.pi / 40000
    for eye in ([0.0, 0, 1], [1.0, 0, 1], [5.0, 0, 1]):
        total = shading.reflect_lobes(
            torch.zeros(1, 3), **material, direct=cosines, lights=table, eye=torch.tensor(eye)
        )
        assert 0.25 < total[0][0, 0] <= 1
