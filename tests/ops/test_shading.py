import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops import image, shading, shadows
from tests.twins import assert_matches_twin, assert_near

COUNTS = [0, 1, 203]


def lights(count=3):
    table = torch.rand(count, 8)
    table[:, :3] = 4 * normalize(torch.randn(count, 3), dim=-1)
    table[:, 3] = torch.arange(count) % 2 == 0
    table[::2, 4:7] *= 16
    table[:, 7] *= 0.02
    return table


def lit(count):
    return {
        "means": torch.randn(count, 3) * 0.5,
        "albedo": torch.rand(count, 3),
        "direct": torch.rand(3, count),
        "lights": lights(),
        "eye": torch.tensor([1.0, -2.0, 3.0]),
    }


def lobes(count):
    return {"normals": torch.randn(count, 3), "highlight": torch.rand(count, 5), "scattering": torch.randn(count, 15)}


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("used", [(25, 16), (4, 0), (9, 16)])
def test_transfer_matches_its_twin(backend, count, used):
    inputs = {"means": torch.randn(count, 3), "direct": torch.randn(count, 25), "indirect": torch.randn(count, 3, 16)}
    inputs |= {"direct_used": used[0], "indirect_used": used[1], "lights": lights()}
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


@pytest.mark.parametrize("count", [*COUNTS, 900])
def test_shadows_match_their_twin(backend, count):
    shape = torch.randn(count, 2, 2) * 0.3
    conics = (shape @ shape.mT + 0.01 * torch.eye(2)).flatten(1)[:, [0, 1, 3]]
    depths = torch.rand(count)
    inputs = {"means2d": torch.rand(count, 2) * 70 - 3, "conics": conics, "opacities": torch.rand(count)}
    inputs |= {"radii": (torch.rand(count) > 0.1).int(), "cast_depths": depths + 0.05, "receive_depths": depths}
    inputs |= {"fade_lengths": 0.01 + 0.1 * torch.rand(count), "size": 64}
    assert_matches_twin(shadows.transmittance, inputs, ["means2d", "conics", "opacities"], 1e-3)


def reflectance(model, material, to_light, to_eye):
    """Of primitives at the origin, summed over unit distant lights."""
    count = len(material["albedo"])
    table = torch.cat([to_light, torch.tensor([0.0, 1, 1, 1, 0]).expand(len(to_light), 5)], 1)
    return model(torch.zeros(count, 3), **material, direct=torch.ones(len(table), count), lights=table, eye=to_eye)[0]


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
    material = {"albedo": torch.rand(20, 3), **lobes(20), "highlight": torch.zeros(20, 5)}
    material["scattering"] *= 0.1
    sphere = reflectance(shading.reflect_lobes, material, fibonacci_directions(2000), torch.randn(3)) / 2000
    assert_near(sphere, material["albedo"] / math.pi, 1e-3)


@pytest.mark.parametrize("roughness", [0.3, 0.6, 1.0])
def test_a_white_highlight_reflects_no_more_than_arrives(roughness):
    material = {"albedo": torch.zeros(1, 3), "normals": torch.tensor([[0.0, 0, 1]]), "scattering": torch.zeros(1, 15)}
    material["highlight"] = torch.tensor([[1, 1, 1, 0, roughness]])
    directions = fibonacci_directions(40000)
    table = torch.cat([directions, torch.tensor([0.0, 1, 1, 1, 0]).expand(40000, 5)], 1)
    cosines = directions[:, 2:].clamp(min=0) * 4 * math.pi / 40000
    for eye in ([0.0, 0, 1], [1.0, 0, 1], [5.0, 0, 1]):
        total = shading.reflect_lobes(
            torch.zeros(1, 3), **material, direct=cosines, lights=table, eye=torch.tensor(eye)
        )
        assert 0.25 < total[0][0, 0] <= 1


@pytest.mark.parametrize("size", [(11, 11), (40, 33), (5, 60)])
def test_photometric_loss_matches_pytorch_msssim(backend, size):
    target = (torch.rand(*size, 3) * 1.1).clamp(max=1)
    inputs = {"predicted": target + 0.1 * torch.randn(*size, 3), "target": target, "ssim_weight": 0.4}
    assert_matches_twin(image.photometric_loss, inputs, ["predicted"])


@pytest.mark.parametrize("clip", [False, True])
def test_srgb_matches_its_twin_and_inverts(backend, clip):
    linear = torch.cat([torch.logspace(-5, 1, 203), torch.tensor([-0.1])])
    assert_matches_twin(image.to_srgb, {"linear": linear, "clip": clip}, ["linear"], 1e-5)
    assert_near(image.from_srgb(image.to_srgb(linear, clip)), linear.clamp(0, 1) if clip else linear, 1e-5)
    assert image.to_srgb(torch.tensor(0.2140411)) == pytest.approx(0.5, abs=1e-5)


def test_splitting_off_depth_matches_its_twin(backend):
    assert_matches_twin(image.split_depth, {"image": torch.rand(7, 13, 4), "alpha": 0.1 + torch.rand(7, 13, 1)})
