"""PRTGS with shading at each pixel, against Mitsuba, sums over directions, and the shading at each splat."""

import math

import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.brdf import mean_burley_factor
from nerfstudio_relight.lighting.glossy import octahedron_directions, prefilter_sharply
from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.reference.surface import burley_factor
from nerfstudio_relight.scenes.io.composition import compose_scenes
from nerfstudio_relight.scenes.io.storage import RECORD_KEY, header_of
from nerfstudio_relight.scenes.prtgs.deferred import DeferredPrtScene
from nerfstudio_relight.scenes.prtgs.transfer import VisibilityRays
from nerfstudio_relight.synth.stage import looking_at_origin, material, mitsuba, photograph
from tests.support.assertions import assert_near, psnr
from tests.support.prtgs import at_pixels
from tests.support.scenes import BALL_CENTRE, BALL_RADIUS, FLOOR, VIEW, ball_over_plate, prt_scene


def mitsuba_picture(shapes, view, light, samples):
    return to_srgb(torch.from_numpy(photograph(shapes, view, [light], samples)[..., :3]))


@pytest.mark.parametrize("light", [nr.EnvironmentLight.built_in("sunny", 40), nr.PointLight((1, 2, 3), (30, 30, 30))])
def test_a_scene_looks_as_mitsuba_draws_it(light):
    bsdf = material((0.7, 0.4, 0.2), 0.5)
    transform = mitsuba().ScalarTransform4f
    shapes = {
        "ball": {"type": "sphere", "center": BALL_CENTRE, "radius": BALL_RADIUS + 0.012, "bsdf": bsdf},
        "plate": {"type": "disk", "to_world": transform().translate([0, 0, FLOOR]).scale(0.89), "bsdf": bsdf},
    }
    splats = prt_scene(*ball_over_plate(0.015), size=0.01, albedo=(0.7, 0.4, 0.2), roughness=0.5, directions=128)
    assert psnr(at_pixels(splats).render(VIEW, [light])["rgb"], mitsuba_picture(shapes, VIEW, light, 100)) > 29


def test_a_mirror_ball_shows_squares_of_nine_degrees_which_shading_at_splats_blurs():
    squares = torch.rand(20, 40, 3).round().repeat_interleave(8, 0).repeat_interleave(8, 1)
    light = nr.EnvironmentLight(0.1 + 0.7 * squares)
    normals = fibonacci_directions(6000)
    splats = prt_scene(0.5 * normals, normals, 0.014, (0.9, 0.9, 0.9), roughness=0.05, metallic=1.0, directions=32)
    view = looking_at_origin((3, 1, 1), 96, half_width=0.2)
    shapes = {"ball": {"type": "sphere", "radius": 0.5, "bsdf": material((0.9, 0.9, 0.9), 0.05, 1)}}
    truth = mitsuba_picture(shapes, view, light, 16)
    sharp = psnr(at_pixels(splats, 0.004).render(view, [light])["rgb"], truth)
    assert sharp > 20
    assert sharp > psnr(splats.render(view, [light])["rgb"], truth) + 4


@pytest.mark.parametrize("level", [3, 5, 8])
def test_the_prefiltered_map_is_the_sum_over_its_pixels(level):
    radiance = torch.rand(8, 16, 3).repeat_interleave(6, 0).repeat_interleave(6, 1)
    cosines = octahedron_directions(9) @ map_directions(48, 96).flatten(0, 1).T
    alpha = (level / 8) ** 2
    weights = cosines.clamp(min=0) / ((1 + cosines) / 2 * (alpha**2 - 1) + 1) ** 2
    weights = weights * row_solid_angles(48, 96).repeat_interleave(96)
    expected = weights @ radiance.flatten(0, 1) / weights.sum(-1, keepdim=True)
    assert (prefilter_sharply(radiance, 9)[level].flatten(0, 1) - expected).abs().mean() < 0.005


@settings(max_examples=15, derandomize=True, deadline=None)
@given(cos_out=st.floats(0.1, 1), roughness=st.floats(0, 1))
def test_the_mean_of_burleys_term_is_its_integral(cos_out, roughness):
    to_light = fibonacci_directions(5000, lowest=0)
    to_eye = torch.tensor([math.sqrt(1 - cos_out**2), 0, cos_out])
    factors = burley_factor(to_light[:, 2], to_eye[2], to_light @ to_eye, torch.tensor(roughness))
    integral = 2 * (factors * to_light[:, 2]).mean()
    assert (mean_burley_factor(to_eye[2], torch.tensor(roughness)) - integral).abs() < 0.025


def test_a_shadow_is_sharper_than_the_splats_that_receive_it():
    floor = torch.cartesian_prod(torch.arange(-0.7, 0.7, 0.14), torch.arange(-0.7, 0.7, 0.14), torch.zeros(1))
    roof = torch.cartesian_prod(torch.arange(0.5, 0.8, 0.01), torch.arange(-0.2, 0.2, 0.01), torch.tensor([0.5]))
    points = torch.cat([floor, roof])
    splats = prt_scene(points, torch.tensor([0.0, 0, 1]).expand_as(points), 0.007, roughness=1.0, directions=32)
    splats.parameters["scales"][: len(floor), :2] = math.log(0.1)
    splats = splats.rebuilt(splats.parameters, splats.options)
    view = looking_at_origin((0, -0.01, 3), 64, half_width=0.12)

    def edge_width(scene):
        row = scene.render(view, [nr.DirectionalLight((1, 0, 1))], components=["direct"])["direct"][32, :, 0]
        assert row[-1] < 0.5 * row[0]
        return int(((row > 0.15 * row[0]) & (row < 0.85 * row[0])).sum())

    assert edge_width(at_pixels(splats, 0.004)) < edge_width(splats) / 3


def test_rendering_is_linear_and_its_parts_add_up():
    scene = at_pixels(prt_scene(*ball_over_plate(), directions=64))
    lights = [nr.EnvironmentLight.built_in("dusk"), nr.SpotLight((1, 0, 3), (0, 0, 0), 20, angle_deg=20)]
    out = scene.render(VIEW, lights, components=scene.components)
    assert_near(out["linear"], sum(scene.render(VIEW, [light])["linear"] for light in lights))
    assert_near(out["direct"], scene.with_transfer(bounces=0).render(VIEW, lights)["linear"])
    assert out["indirect"].min() > -1e-5
    assert out["indirect"].max() > 0.02
    assert psnr(scene.render(VIEW)["rgb"], scene.render(VIEW, [scene.environment()])["rgb"]) > 38
    assert scene.with_transfer(sh_degree=8).with_transfer(glossy="matrix").options.sh_degree == 5
    overcast = [nr.EnvironmentLight.built_in("overcast")]
    matrices = scene.with_transfer(glossy="matrix", sh_degree=3)
    assert psnr(matrices.render(VIEW, overcast)["rgb"], scene.render(VIEW, overcast)["rgb"]) > 35


def test_a_file_keeps_the_transfer_until_an_edit_outdates_it(tmp_path, monkeypatch):
    scene = at_pixels(prt_scene(*ball_over_plate(), directions=64))
    nr.save_scene(scene, tmp_path / "scene.safetensors")
    with monkeypatch.context() as patch:
        patch.setattr(VisibilityRays, "trace", None)
        loaded = nr.load(tmp_path / "scene.safetensors")
        assert psnr(loaded.render(VIEW)["rgb"], scene.render(VIEW)["rgb"]) > 60
        assert psnr(*(each.edited(roughness=0.2).render(VIEW)["rgb"] for each in (loaded, scene))) > 60
    on_plate = scene.positions()[:, 2] == FLOOR
    for change in (lambda each: each.edited(albedo=(0.9, 0.1, 0.1)), lambda each: each.cropped(on_plate)):
        assert psnr(change(loaded).render(VIEW)["rgb"], change(scene).render(VIEW)["rgb"]) > 60

    (tmp_path / "two.json").write_text('{"format_version": 1, "parts": [{"scene": "scene.safetensors", "scale": 2}]}')
    composed = compose_scenes(tmp_path / "two.json")
    assert isinstance(composed, DeferredPrtScene)
    assert composed.pixel_size == 2 * scene.pixel_size


@pytest.mark.parametrize(
    "name, damage",
    [("traced_direct", lambda values: values[1:]), ("traced_bounce", lambda values: values / 0), ("suns", torch.neg)],
)
def test_a_damaged_file_is_refused(tmp_path, name, damage):
    points = normalize(torch.randn(50, 3), dim=-1)
    scene = at_pixels(prt_scene(points, points, directions=32))
    tensors = scene.parameters | scene.traced_tensors()
    tensors = {key: (damage(values) if key == name else values).contiguous().clone() for key, values in tensors.items()}
    safetensors.torch.save_file(tensors, tmp_path / "bad.safetensors", {RECORD_KEY: header_of(scene)})
    with pytest.raises(nr.InputError, match=r"bad\.safetensors"):
        nr.load(tmp_path / "bad.safetensors")
