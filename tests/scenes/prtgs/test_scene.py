"""PRTGS's light transport, against closed forms and Mitsuba."""

import math

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.stage import material, mitsuba, photograph
from tests.support.assertions import assert_near, psnr
from tests.support.scenes import BALL_CENTRE, BALL_RADIUS, FLOOR, VIEW, ball_over_plate, prt_scene

WHITE = nr.EnvironmentLight(torch.ones(16, 32, 3))
UP = torch.tensor([0.0, 0, 1])


def square(low, high, spacing=0.03):
    return torch.cartesian_prod(*(torch.arange(a, b + 1e-6, spacing) for a, b in zip(low, high)))


def floor_scene(**options):
    points = square((-0.3, -0.3, 0), (0.3, 0.3, 0))
    return prt_scene(points, UP.expand_as(points), **options)


def test_an_open_plane_is_unshadowed_though_it_is_rough():
    points = square((-0.8, -0.8, 0), (0.8, 0.8, 0), 0.02) + 0.004 * torch.randn(6561, 3)
    rough = prt_scene(points, normalize(UP + 0.05 * torch.randn_like(points), dim=-1))
    assert rough.transfer().occlusion.mean() < 0.01
    assert floor_scene().transfer().occlusion.max() == 0


def test_occlusion_beside_a_sphere():
    scene = prt_scene(*ball_over_plate(0.015), size=0.01, directions=1024)
    on_plate = scene.positions()[:, 2] == FLOOR
    offsets = torch.tensor(BALL_CENTRE) - scene.positions()[on_plate]
    # The splats' edges make the ball about one and a half standard deviations larger.
    form_factor = (BALL_RADIUS + 0.012) ** 2 * offsets[:, 2] / offsets.norm(dim=-1) ** 3
    assert (scene.transfer().occlusion[on_plate, 0] - form_factor).abs().max() < 0.02
    assert form_factor.max() > 0.2


def lambertian_radiance(scene, light):
    return scene.surface.diffuse_colour() * scene.irradiance(light) / math.pi


def test_a_white_lambertian_scene_vanishes_in_a_white_furnace():
    scene = prt_scene(*ball_over_plate(), albedo=(1.0, 1.0, 1.0), bounces=8).edited(albedo=(1, 1, 1))
    assert (lambertian_radiance(scene, WHITE) - 1).abs().max() < 0.02
    assert lambertian_radiance(scene.with_transfer(bounces=0), WHITE).min() < 0.8


def equation_15(albedo, roughness, metallic, to_light, to_eye):
    """Written out in its textbook form, for the normal +z."""
    half = normalize(to_light + to_eye, dim=-1)
    alpha = roughness**2
    distribution = alpha**2 / (math.pi * (half[:, 2:] ** 2 * (alpha**2 - 1) + 1) ** 2)
    at_normal = 0.04 * (1 - metallic) + albedo * metallic
    fresnel = at_normal + (1 - at_normal) * (1 - half @ to_eye[:, None]) ** 5
    masking = math.prod(2 / (1 + (1 + alpha**2 * (1 / c**2 - 1)).sqrt()) for c in (to_light[:, 2:], to_eye[2]))
    return (1 - metallic) * albedo / math.pi + distribution * fresnel * masking / (4 * to_light[:, 2:] * to_eye[2])


@pytest.mark.parametrize("roughness, metallic", [(0.3, 0.0), (0.5, 1.0), (0.9, 0.5)])
@pytest.mark.parametrize(
    "options, tolerance", [({}, 0.02), ({"glossy": "matrix", "sh_degree": 4, "directions": 512}, 0.08)]
)
def test_the_brdf_matches_a_numerical_integral(roughness, metallic, options, tolerance):
    albedo = torch.tensor([0.9, 0.5, 0.2])
    directions = fibonacci_directions(200_000, lowest=0).double()
    scene = floor_scene(albedo=albedo, roughness=roughness, metallic=metallic, **options)
    for to_eye in normalize(torch.tensor([[0.1, 0, 1], [1, 1, 1]]), dim=-1):
        values = equation_15(albedo, roughness, metallic, directions, to_eye.double()) * directions[:, 2:]
        assert_near(scene.primitive_radiance(1e4 * to_eye, [WHITE])[0], 2 * math.pi * values.mean(0), tolerance)
        lamp = nr.DirectionalLight(directions[50_000])
        assert_near(scene.primitive_radiance(1e4 * to_eye, [lamp])[0], values[50_000], 2e-3)


@pytest.mark.parametrize("light", [WHITE, nr.PointLight((3, 0, 3), (20, 20, 20))])
def test_a_red_wall_tints_a_white_floor_only_with_bounces(light):
    floor = square((-0.4, -0.6, 0), (0.6, 0.6, 0))
    wall = square((-0.45, -0.6, 0), (-0.45, 0.6, 0.7))
    normals = torch.cat([UP.expand_as(floor), torch.tensor([1.0, 0, 0]).expand_as(wall)])
    scene = prt_scene(torch.cat([floor, wall]), normals)
    scene = scene.edited(albedo=(0.9, 0.02, 0.02), where=scene.positions()[:, 0] < -0.44)
    beside_wall = (floor - torch.tensor([-0.3, 0, 0])).norm(dim=-1).argmin()
    for bounces, (low, high) in ((0, (0.999, 1.001)), (3, (1.2, 1.8))):
        red, green, _ = scene.with_transfer(bounces=bounces).primitive_radiance(4 * UP, [light])[beside_wall]
        assert low < red / green < high


@pytest.mark.parametrize(
    "light",
    [
        nr.EnvironmentLight.built_in("sunny", 40),
        nr.EnvironmentLight.built_in("overcast"),
        nr.PointLight((1, 2, 3), (30, 30, 30)),
    ],
)
def test_a_scene_looks_as_mitsuba_draws_it(light):
    bsdf = material((0.7, 0.4, 0.2), 0.5)
    transform = mitsuba().ScalarTransform4f
    shapes = {
        "ball": {"type": "sphere", "center": BALL_CENTRE, "radius": BALL_RADIUS + 0.012, "bsdf": bsdf},
        "plate": {"type": "disk", "to_world": transform().translate([0, 0, FLOOR]).scale(0.89), "bsdf": bsdf},
    }
    truth = to_srgb(torch.from_numpy(photograph(shapes, VIEW, [light], 256)[..., :3]))
    scene = prt_scene(*ball_over_plate(0.015), size=0.01, albedo=(0.7, 0.4, 0.2), roughness=0.5)
    assert psnr(scene.render(VIEW, [light])["rgb"], truth) > 29


def test_rendering_is_linear_and_its_parts_add_up():
    scene = prt_scene(*ball_over_plate())
    lights = [nr.EnvironmentLight.built_in("dusk"), nr.DirectionalLight((1, 0, 1))]
    out = scene.render(VIEW, lights, components=scene.components)
    assert_near(out["linear"], sum(scene.render(VIEW, [light])["linear"] for light in lights))
    assert_near(out["linear"], out["direct"] + out["indirect"])
    assert out["indirect"].min() > -1e-5
    assert out["indirect"].max() > 0.02
    assert_near(out["roughness"], 0.6 * out["accumulation"].expand(-1, -1, 3))


def test_the_recovered_light_relights_as_no_light_does():
    scene = prt_scene(*ball_over_plate())
    scene.parameters["environment"] = torch.rand(6, 12, 3).repeat_interleave(4, 0).repeat_interleave(4, 1) ** 3
    scene.parameters["sun"] = torch.tensor([0.6, 0, 0.8, 2, 1, 0.5])
    assert psnr(scene.render(VIEW)["rgb"], scene.render(VIEW, [scene.environment()])["rgb"]) > 42


def test_edits_leave_the_original_and_can_be_saved(tmp_path):
    scene = prt_scene(*ball_over_plate(), bounces=1)
    before = scene.render(VIEW)["linear"]
    ball = scene.positions()[:, 2] > FLOOR
    nr.save_scene(
        scene.edited(albedo=(1, 0.7, 0.3), roughness=0.2, metallic=1, where=ball), tmp_path / "gold.safetensors"
    )
    gold = nr.load(tmp_path / "gold.safetensors")
    assert np.allclose(gold.surface.metallic[:, 0], ball.float(), atol=1e-3)
    assert gold.options.bounces == 1
    assert torch.equal(scene.render(VIEW)["linear"], before)
    assert psnr(gold.render(VIEW)["linear"], before) < 30
    for bad in ({"roughness": 2}, {"albedo": (1, 1)}, {"metallic": math.nan}, {"where": ball[1:]}):
        with pytest.raises(nr.InputError, match="expected"):
            scene.edited(**bad)


def test_splats_outside_the_crop_box_block_no_light():
    scene = prt_scene(*ball_over_plate())
    on_plate = scene.positions()[:, 2] == FLOOR
    open_scene = scene.restore(scene.parameters | {"blocks": on_plate[:, None].float()}, scene.capture_info, {})
    for light in (WHITE, nr.DirectionalLight((0, 0, 1))):
        shaded, unshaded = (each.primitive_radiance(1e4 * UP, [light])[on_plate] for each in (scene, open_scene))
        assert unshaded.min() > 0.99 * unshaded.max()
        assert shaded.min() < 0.95 * unshaded.min()
