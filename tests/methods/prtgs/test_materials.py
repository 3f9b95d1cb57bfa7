"""What keeps PRTGS's roughness and metallic true: the correction of the sky's shading, and priors without a bias."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nerfstudio_relight as nr
from benchmarks.materials import Ball, ball_figures, write_balls
from nerfstudio_relight.lighting.brdf import lobe_responses
from nerfstudio_relight.lighting.patches import map_directions
from nerfstudio_relight.methods.prtgs.groups import MaterialGroups
from nerfstudio_relight.methods.prtgs.losses import outline_left_to_coverage
from nerfstudio_relight.methods.prtgs.priors import material_losses
from nerfstudio_relight.methods.prtgs.sky_correction import SkyCorrection
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.scenes.prtgs.deferred import SKY_SHAPE
from nerfstudio_relight.scenes.splats.raster import Projection, Raster, Window
from nerfstudio_relight.synth.stage import looking_at_origin, material, photograph
from tests.support.assertions import assert_near
from tests.support.commands import trainer_for
from tests.support.prtgs import at_pixels
from tests.support.scenes import prt_scene

COLOUR = (0.5, 0.3, 0.2)
# From above; and from low down with the light, across it and against it.
VIEWS = [looking_at_origin(eye, 8, half_width=0.05) for eye in ((1, 0, 4), (4, 0, 1), (0, 4, 1), (-4, 1, 1))]


def low_glow():
    """A sky with a wide, bright patch above the horizon, and no sun."""
    cosines = map_directions(*SKY_SHAPE[:2]) @ torch.tensor([0.96, 0, 0.28])
    return (0.1 + 6 * torch.exp(12 * (cosines - 1)))[..., None].expand(SKY_SHAPE).contiguous()


def floor_under_low_glow(roughness, metallic):
    steps = torch.linspace(-0.4, 0.4, 41)
    points = torch.cartesian_prod(steps, steps, torch.zeros(1))
    normals = torch.tensor([0.0, 0, 1]).expand_as(points)
    scene = at_pixels(prt_scene(points, normals, 0.02, COLOUR, roughness, metallic))
    no_suns = torch.tensor([0.0, 0, 1, 0, 0, 0, 0]).expand(3, 7)
    return scene.rebuilt(scene.parameters | {"environment": low_glow(), "suns": no_suns}, scene.options)


def colours(scene, correction=None):
    """The mean linear radiance of each view."""
    images = []
    for view in VIEWS:
        raster = Raster(Projection(scene.splats, view), Window(0, 0, view.width, view.height))
        added = 0.0 if correction is None else correction.towards(view.eye, scene.surface.roughness)
        drawn = scene.draw_under_own_light(raster, scene.splats.means[:, :0], added)
        images.append(drawn.radiance / drawn.gbuffer.alpha)
    return torch.stack(images).mean((1, 2))


@pytest.mark.parametrize("roughness, metallic", [(0.8, 0.0), (0.6, 1.0)])
def test_the_sky_correction_brings_a_rough_floor_near_to_mitsubas(roughness, metallic):
    shapes = {"floor": {"type": "disk", "bsdf": material(COLOUR, roughness, metallic)}}
    light = nr.EnvironmentLight(low_glow())
    truth = torch.stack([torch.from_numpy(photograph(shapes, view, [light], 1024)[..., :3]) for view in VIEWS])
    truth = truth.mean((1, 2))
    scene = floor_under_low_glow(roughness, metallic)
    plain_error = (colours(scene) / truth - 1).abs().mean()
    corrected_error = (colours(scene, SkyCorrection(scene)) / truth - 1).abs().mean()
    assert corrected_error < 0.05 < 0.7 * plain_error


def test_the_sky_correction_follows_the_roughness_between_its_updates():
    before = floor_under_low_glow(0.7, 0.0)
    after = before.edited(roughness=0.76)
    eye = VIEWS[3].eye
    fresh = SkyCorrection(after).towards(eye, after.surface.roughness)
    followed = SkyCorrection(before).towards(eye, after.surface.roughness)
    stale = SkyCorrection(before).towards(eye, before.surface.roughness)
    assert (followed - fresh).abs().mean() < 0.3 * (stale - fresh).abs().mean()


def test_the_sky_correction_is_zero_from_behind():
    scene = floor_under_low_glow(0.7, 0.0)
    assert not SkyCorrection(scene).towards(torch.tensor([1.0, 0, -4]), scene.surface.roughness).any()


@given(shift=st.floats(-3, 3))
def test_the_smoothness_prior_favours_no_roughness(shift):
    logits = torch.randn(50, 1)
    grey = torch.full((50, 3), 0.5)
    neighbour = torch.arange(50).roll(1)

    def prior(logits):
        surface = Surface(grey, grey, grey, logits.sigmoid(), torch.zeros(50, 1))
        return float(material_losses(surface, neighbour, torch.ones(50, dtype=torch.bool))[1])

    assert prior(logits + shift) == pytest.approx(prior(logits), rel=1e-3)


def test_a_group_that_turns_to_rough_metal_reflects_as_much_light_as_before():
    def reflectance(logits):
        albedo, roughness, metallic = (logits[name].sigmoid()[0, 0] for name in ("albedo", "roughness", "metallic"))
        by_cosine = lobe_responses()[round(31 * float(roughness))].sum(-1)
        cosines = torch.linspace(0, 1, len(by_cosine))
        return float(albedo * (1 - metallic + metallic * (by_cosine @ cosines) / cosines.sum()))

    logits = {"albedo": torch.full((1, 3), -1.0), "roughness": torch.ones(1, 1), "metallic": torch.zeros(1, 1)}
    groups = MaterialGroups()
    groups.regroup(torch.zeros(1, 3), logits["albedo"].sigmoid(), seed=0)
    with torch.no_grad():
        groups.groups[:, 3:] = 0.15
        moved = groups(logits, torch.zeros(3))
    assert reflectance(moved | {"albedo": logits["albedo"]}) < 0.93 * reflectance(logits)
    assert reflectance(moved) == pytest.approx(reflectance(logits), rel=0.03)


def test_an_outline_pixel_trains_the_coverage_and_hardly_the_shading():
    colour = torch.full((1, 2, 3), 0.5, requires_grad=True)
    alpha = torch.tensor([[[1.0], [0.3]]], requires_grad=True)
    image = outline_left_to_coverage(colour * alpha, alpha)
    image.sum().backward()
    assert_near(image, colour * alpha)
    assert_near(alpha.grad, torch.full_like(alpha, 1.5))
    assert colour.grad[0, 0, 0] == 1
    assert colour.grad[0, 1, 0] < 0.01


def test_training_tells_a_shiny_metal_from_a_rough_paint(tmp_path):
    balls = [Ball((0, -0.35, 0), roughness=0.25, metallic=1.0), Ball((0, 0.35, 0), roughness=0.6, metallic=0.0)]
    write_balls(tmp_path / "capture", balls, nr.EnvironmentLight.built_in("dusk"), size=64, samples=16)
    trainer = trainer_for("prtgs", tmp_path / "capture", tmp_path, 1000, max_primitives=2000, geometry_share=0.4)
    trainer.train()
    metal, paint = ball_figures(trainer.pipeline.model.scene(), balls).values()
    assert metal["metallic"] > 0.8 > 0.2 > paint["metallic"]
    assert metal["roughness"] < 0.45, "a ball of 16 pixels cannot show a sharper highlight"
    assert paint["roughness"] == pytest.approx(0.6, abs=0.1)
