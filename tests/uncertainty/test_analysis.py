"""The frequency analysis, on Mitsuba's pictures of spheres whose materials are known."""

import math

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.brdf import principled
from nerfstudio_relight.lighting.patches import map_directions
from nerfstudio_relight.synth.stage import looking_at_origin, material, photograph
from nerfstudio_relight.uncertainty.analysis import Analysis
from nerfstudio_relight.uncertainty.planning import Planner
from tests.support.assertions import assert_near
from tests.support.scenes import prt_scene

RADIUS = 0.9
COLOUR = (0.25, 0.2, 0.15)
LAMPS = normalize(torch.tensor([[1.0, 0.3, 0.8], [-0.8, 0.6, 0.1], [-0.1, -0.9, -0.5]]), dim=-1)


def sky(degrees, lamps=3):
    """A few lamps of this angular size, over a dim even light."""
    sharpness = 1 / math.radians(degrees) ** 2
    lobes = torch.exp(sharpness * (map_directions(64, 128) @ LAMPS[:lamps].T - 1)).sum(-1, keepdim=True)
    return nr.EnvironmentLight((0.05 + 2 * lobes * sharpness / (2 * math.pi)).expand(-1, -1, 3).contiguous())


def views_from(directions):
    return [looking_at_origin((5 * direction).tolist(), 28, 0.95) for direction in directions]


def photographs_of(light, roughness, metallic, views, colour=COLOUR):
    shapes = {"ball": {"type": "sphere", "radius": RADIUS, "bsdf": material(colour, roughness, metallic)}}
    return [
        (view, torch.from_numpy(photograph(shapes, view, [light], 16, index)[..., :3]) * 1.7)
        for index, view in enumerate(views)
    ]


def sphere(colour=COLOUR, metallic=0.0):
    normals = fibonacci_directions(1500)
    return prt_scene(RADIUS * normals, normals, 0.055, colour, 0.5, metallic, directions=64, bounces=0)


def analysed(light, roughness, metallic=0.0, colour=COLOUR, count=100):
    photographs = photographs_of(light, roughness, metallic, views_from(fibonacci_directions(count)), colour)
    return Analysis(sphere(colour, metallic), photographs, light).estimate


@pytest.fixture(scope="module")
def glossy():
    return {roughness: analysed(sky(3), roughness, 1.0, (0.8, 0.7, 0.6)) for roughness in (0.3, 0.4, 0.5, 0.6, 0.7)}


def test_glossy_spheres_are_certain_and_right(glossy):
    for roughness, estimate in glossy.items():
        assert estimate.known.all()
        certain = estimate.entropy < 0.5  # of all splats, though 0.3 and 0.4 are under the sampling bound
        assert certain.float().mean() >= 0.5
        assert (estimate.roughness - roughness)[certain].abs().median() <= 0.1
        assert estimate.metallic[certain].median() > 0.6


def test_the_most_certain_third_has_half_the_error():
    """Under one lamp, the splats that never show its highlight are the uncertain ones."""
    estimates = {roughness: analysed(sky(3, lamps=1), roughness) for roughness in (0.35, 0.5, 0.7)}
    errors = torch.cat([(estimate.roughness - roughness).abs() for roughness, estimate in estimates.items()])
    best, _, worst = errors[torch.cat([estimate.entropy for estimate in estimates.values()]).argsort()].chunk(3)
    assert best.mean() <= 0.5 * worst.mean()


def test_a_roughness_under_the_sampling_bound_is_flagged(glossy):
    assert analysed(sky(3), 0.15, 1.0, (0.8, 0.7, 0.6)).below_bound.float().mean() > 0.8
    assert 25 <= glossy[0.6].views.median() < 36  # enough for degree 5
    assert glossy[0.6].roughness_bound.median() == pytest.approx(math.sqrt(math.sqrt(math.log(2)) / 5))
    assert glossy[0.6].below_bound.float().mean() < 0.1


def test_entropy_follows_the_lights_sharpness_and_the_highlights_strength(glossy):
    even = nr.EnvironmentLight(torch.ones(8, 16, 3))
    point, blurred, uniform = (analysed(light, 0.4).entropy.mean() for light in (sky(3), sky(35), even))
    assert point + 0.1 < blurred < uniform - 0.05
    assert uniform > 0.97
    assert analysed(sky(3), 0.4, colour=(0.9, 0.9, 0.9)).entropy.mean() > point + 0.1
    assert glossy[0.4].entropy.mean() < point


def test_exposure_changes_nothing_and_few_views_settle_nothing():
    photographs = photographs_of(sky(3), 0.5, 0.0, views_from(fibonacci_directions(30)))
    once, twice = (
        Analysis(sphere(), [(view, gain * image) for view, image in photographs], sky(3)).estimate for gain in (1, 2)
    )
    assert torch.allclose(once.entropy, twice.entropy, atol=1e-3)
    assert once.entropy.min() < 0.6
    few = Analysis(sphere(), photographs[::6], sky(3)).estimate
    assert not few.known.any()
    assert (few.entropy == 1).all()


def test_a_hidden_splat_is_not_seen():
    normals = fibonacci_directions(1500)
    nested = prt_scene(torch.cat([RADIUS * normals, 0.6 * normals]), normals.repeat(2, 1), 0.055, directions=32)
    views = Analysis(
        nested, photographs_of(sky(3), 0.5, 0.0, views_from(fibonacci_directions(12))), None
    ).estimate.views
    assert views[:1500].min() >= 2
    assert views[1500:].max() == 0


def test_suggested_views_beat_random_ones():
    light = sky(3)
    gains = []
    for seed in range(3):
        torch.manual_seed(seed)
        start = photographs_of(
            light, 0.45, 0.0, views_from(normalize(torch.randn(30, 3) + torch.tensor([0.7, 0, 0]), dim=-1))
        )
        planner = Planner(Analysis(sphere(), start, light))
        suggested = torch.tensor([view["position"] for view in planner.next_views()])
        random = torch.stack([planner.candidates[index].eye for index in torch.randperm(len(planner.candidates))[:10]])
        more = (photographs_of(light, 0.45, 0.0, views_from(normalize(eyes, dim=-1))) for eyes in (random, suggested))
        after_random, after_suggested = (
            Analysis(sphere(), start + each, light).estimate.entropy.mean() for each in more
        )
        gains.append(after_random - after_suggested)
    assert np.mean(gains) > 0.005


def test_the_advice_depends_on_the_light():
    def sharper_over_more(light):
        gains = Planner(
            Analysis(sphere(), photographs_of(light, 0.45, 0.0, views_from(fibonacci_directions(30))), light)
        ).what_would_help()
        return gains["sharper_light"] / max(gains["more_views"], 1e-4)

    assert sharper_over_more(sky(50)) > 3 * sharper_over_more(sky(3))


def test_the_mapping_to_principled_inverts():
    base = 0.1 + 0.8 * torch.rand(50, 3)
    metallic = torch.rand(50, 1)
    found = principled((1 - metallic) * base, 0.04 + (base - 0.04) * metallic)
    assert_near(found[0], base, 1e-2)
    assert_near(found[1], metallic[:, 0], 1e-2)
