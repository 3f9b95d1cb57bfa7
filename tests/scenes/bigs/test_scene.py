"""The laws that a rendered scene obeys, and its caches."""

import dataclasses
import math
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nerfstudio.cameras.cameras import Cameras
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.scenes.bigs import base as olat
from nerfstudio_relight.scenes.bigs import scene as bigs
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.display import DisplaySettings, develop
from nerfstudio_relight.scenes.splats import geometry as splats
from nerfstudio_relight.scenes.splats.shadows import visibility
from nerfstudio_relight.synth.stage import looking_at_origin
from tests.made import BALL_CENTRE, BALL_RADIUS, FLOOR, VIEW, olat_scene, psnr
from tests.twins import assert_near

LAMP, SUN = nr.PointLight((1, -3, 3), (30, 20, 10)), nr.DirectionalLight((-1, 0.2, 1), (1, 2, 1))
OTHER_VIEW = looking_at_origin((-3.0, 1.0, 2.0), 64)
both_kinds = pytest.mark.parametrize("kind", [BigsScene, BigsPaperScene])


def linear(scene, *lights, view=VIEW):
    return scene.render(view, lights)["linear"]


def fresh(scene):
    return type(scene)(scene.parameters, scene.capture_info)


@both_kinds
def test_rendering_is_linear_in_the_light(kind):
    scene, sky = olat_scene(kind), nr.EnvironmentLight.built_in("sunny")
    parts = [linear(scene, light) for light in (LAMP, SUN, sky)]
    assert min(part.mean() for part in parts) > 0.01
    assert_near(linear(scene, LAMP, SUN, sky), sum(parts))
    assert_near(linear(scene, LAMP, LAMP), linear(scene, nr.PointLight(LAMP.position, (60, 40, 20))))
    assert_near(linear(scene, dataclasses.replace(sky, scale=3.0)), 3 * parts[2])
    assert linear(scene).abs().max() == 0


@both_kinds
def test_a_far_point_light_is_a_directional_one(kind):
    scene, far = olat_scene(kind), 300 * normalize(torch.tensor(SUN.direction), dim=0)
    lamp = nr.PointLight(far.tolist(), [value * 300**2 for value in SUN.irradiance])
    assert psnr(linear(scene, lamp), linear(scene, SUN)) > 45


@both_kinds
def test_no_lights_means_the_mean_of_the_training_lights(kind):
    scene = olat_scene(kind, lowest_light=0.7)
    each = [linear(scene, nr.DirectionalLight(row[:3])) for row in scene.capture_info.lights]
    assert_near(scene.render(VIEW)["linear"], torch.stack(each).mean(0))


@both_kinds
def test_the_components_add_up(kind):
    out = olat_scene(kind).render(VIEW, [LAMP, SUN], components=["direct", "indirect", "scattering", "albedo"])
    grey = olat_scene(kind, noise=0).render(VIEW, [LAMP], components=["direct", "indirect", "scattering"])
    assert_near(0.5 * grey["direct"] + grey["indirect"] + grey["scattering"], grey["linear"])
    assert (out["albedo"] <= out["accumulation"] + 1e-5).all()


def test_outputs_from_a_nerfstudio_camera():
    camera = Cameras(VIEW.camera_to_world, VIEW.fx, VIEW.fy, 40.0, 32.0, 80, 64)
    out = olat_scene().render(camera, [LAMP], background=(1, 0.5, 0))
    assert {name: list(value.shape) for name, value in out.items()} == {
        "linear": [64, 80, 3],
        "rgb": [64, 80, 3],
        "accumulation": [64, 80, 1],
        "depth": [64, 80, 1],
    }
    assert out["rgb"][0, 0].tolist() == pytest.approx([1, 0.5, 0], abs=1e-4)
    (x, y), depth = (value[0] for value in dataclasses.replace(VIEW, cx=40).to_pixels(torch.tensor([BALL_CENTRE])))
    assert out["depth"][int(y), int(x), 0] == pytest.approx(float(depth) - BALL_RADIUS, abs=0.03)


@pytest.mark.parametrize("lights", [[(1, 2, 3)], "sunny", 4])
def test_what_is_not_a_light_is_refused(lights):
    with pytest.raises(nr.InputError, match="expected a PointLight"):
        olat_scene().render(VIEW, lights)


@given(st.floats(0, 2 * math.pi), st.floats(0.3, 1.5), st.sampled_from([0.9, 3.0, math.inf]))
def test_the_ball_casts_its_geometric_shadow_and_the_plate_has_no_acne(azimuth, elevation, distance):
    towards = torch.tensor([math.cos(azimuth), math.sin(azimuth), math.tan(elevation)])
    towards, geometry = normalize(towards, dim=0), olat_scene().splats
    light = nr.DirectionalLight(towards) if distance == math.inf else nr.PointLight(towards * distance)
    on_plate = geometry.means[:, 2] == FLOOR
    points, seen = geometry.means[on_plate], visibility(geometry, light_table([light])[0])[on_plate]
    rays = normalize(towards * min(distance, 1e5) - points, dim=-1)
    miss = torch.linalg.cross(torch.tensor(BALL_CENTRE) - points, rays).norm(dim=-1)
    assert seen[miss > BALL_RADIUS + 0.07].min() > 0.9
    assert (seen[miss < BALL_RADIUS - 0.03] < 0.1).all()


def test_a_volume_shades_itself_as_beer_and_lambert_say():
    count, size, opacity = 40_000, 0.012, 0.08
    means = torch.rand(count, 3) - 0.5
    cloud = splats.Splats(
        means, torch.randn(count, 4), torch.full((count, 3), size), torch.full((count,), opacity), torch.zeros(3), 1.0
    )
    seen = visibility(cloud, light_table([nr.DirectionalLight((0, 0, 1))])[0])
    extinction = count * opacity * 2 * math.pi * size**2
    inner = means[:, :2].abs().amax(-1) < 0.4
    near, far = (seen[inner & ((0.5 - means[:, 2] - depth).abs() < 0.03)].log().mean() for depth in (0.3, 0.8))
    assert (near - far) / 0.5 == pytest.approx(extinction, rel=0.12)


def exact_sum(scene, light):
    """Every pixel of a small map as a directional light."""
    height, width = light.radiance.shape[:2]
    irradiance = light.radiance * row_solid_angles(height, width)[:, None, None]
    pixels = zip(map_directions(height, width).flatten(0, 1).tolist(), irradiance.flatten(0, 1).tolist())
    return linear(scene, *(nr.DirectionalLight(*pixel) for pixel in pixels))


@both_kinds
@pytest.mark.parametrize("name", ["sunny", "softboxes", "overcast"])
def test_a_map_is_near_the_exact_sum_of_its_pixels(kind, name):
    full = nr.EnvironmentLight.built_in(name).radiance
    light = nr.EnvironmentLight(full.view(16, 16, 32, 16, 3).mean((1, 3)))
    scene = olat_scene(kind, noise=0.01)
    exact = exact_sum(scene, light)
    assert (linear(scene, light) - exact).norm() < 0.05 * exact.norm()


@both_kinds
def test_a_sun_of_one_pixel_is_kept_and_turns_without_flicker(kind):
    radiance, scene = torch.zeros(512, 1024, 3), olat_scene(kind)
    radiance[130, 300] = 2 / row_solid_angles(512, 1024)[130]
    x, y, z = map_directions(512, 1024)[130, 300].tolist()
    for degrees in (0.0, 0.7, 1.9, 133.0):
        turned = complex(x, y) * complex(math.cos(math.radians(degrees)), math.sin(math.radians(degrees)))
        expected = linear(scene, nr.DirectionalLight((turned.real, turned.imag, z), (2, 2, 2)))
        assert (linear(scene, nr.EnvironmentLight(radiance, degrees)) - expected).norm() < 0.02 * expected.norm()


@both_kinds
def test_light_from_where_the_capture_had_none_fades_out(kind):
    scene = olat_scene(kind, lowest_light=0)
    assert linear(scene, nr.DirectionalLight((0.3, 0, -1)), nr.PointLight((0, 1, -4))).max() == 0
    directions = normalize(torch.tensor([[1, 0, 0.05], [0, 0, 1], [1, 0, -0.4], [1, 0, -1.2]]), dim=-1)
    at_horizon, above, fading, below = scene.lit_share(directions).tolist()
    assert at_horizon == above == 1 and 0 < fading < 1 and below == 0


def count_calls(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: calls.append(1) or original(*args, **options))
    return calls


def test_only_what_changed_is_worked_out_again(monkeypatch):
    scene, sky = olat_scene(), nr.EnvironmentLight.built_in("dusk")
    linear(scene, LAMP, sky)
    sorts, transfers = count_calls(monkeypatch, splats, "SortedSplats"), count_calls(monkeypatch, olat, "transfer")
    shadows = count_calls(monkeypatch, bigs, "visibility")
    linear(scene, LAMP, dataclasses.replace(sky), view=OTHER_VIEW)
    assert (len(sorts), len(transfers), len(shadows)) == (1, 0, 0)
    linear(scene, SUN, sky, view=OTHER_VIEW)
    assert (len(sorts), len(transfers), len(shadows)) == (1, 1, 1)


def test_changing_a_result_does_not_change_the_next():
    scene = olat_scene()
    for _ in range(2):
        for value in scene.render(VIEW, [LAMP]).values():
            value.zero_()
    for name, value in fresh(scene).render(VIEW, [LAMP]).items():
        assert_near(scene.render(VIEW, [LAMP])[name], value)


class Cancelled(Exception):
    pass


def cancelled_after(lines, work):
    """Stops `work` as nerfstudio's viewer does, and says whether it came to that."""

    def trace(frame, event, _):
        nonlocal lines
        if event == "line" and "nerfstudio_relight" in frame.f_code.co_filename:
            lines -= 1
            if lines < 0:
                raise Cancelled
        return trace

    sys.settrace(trace)
    try:
        with torch.no_grad():
            work()
    except Cancelled:
        return True
    finally:
        sys.settrace(None)
    return False


def test_a_render_cancelled_at_any_line_leaves_the_caches_right():
    scene = olat_scene().cropped(torch.rand(len(olat_scene().albedo)) < 0.1)
    before, after = (VIEW, [LAMP]), (OTHER_VIEW, [SUN, nr.EnvironmentLight.built_in("sunny")])
    expected = [scene.render(*shot) for shot in (before, after)]
    line = 0
    while scene.render(*before) and cancelled_after(line, lambda: scene.render(*after)):
        which = line % 2
        out = scene.render(*(before, after)[which])
        assert all(torch.allclose(out[name], expected[which][name], atol=1e-5) for name in out), line
        line += 5
    assert line > 200


def test_exposure_tone_curve_and_backdrop():
    scene, sky = olat_scene(), nr.EnvironmentLight(torch.ones(2, 4, 3) * torch.tensor([0.1, 0.2, 0.4]))
    assert_near(develop(scene, VIEW, [sky], DisplaySettings(exposure=2))["linear"], 4 * linear(scene, sky))
    assert develop(scene, VIEW, [sky], DisplaySettings(show_map=True))["linear"][0, 0].tolist() == pytest.approx(
        [0.1, 0.2, 0.4]
    )
    clipped = [
        (develop(scene, VIEW, [sky], DisplaySettings("relit", 5, c))["rgb"] > 0.999).sum() for c in ("clip", "reinhard")
    ]
    assert clipped[0] > 100 and clipped[1] == 0
