"""The physical laws that a rendered BiGS scene obeys."""

import dataclasses
import math

import pytest
import torch
from nerfstudio.cameras.cameras import Cameras
from torch.nn.functional import normalize

import nerfstudio_relight as nr
from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from tests.support.assertions import assert_near, psnr
from tests.support.scenes import BALL_CENTRE, BALL_RADIUS, VIEW, linear_render, olat_scene

LAMP = nr.PointLight((1, -3, 3), (30, 20, 10))
SUN = nr.DirectionalLight((-1, 0.2, 1), (1, 2, 1))


per_splat_kinds = pytest.mark.parametrize("kind", [BigsScene, BigsPaperScene])
all_kinds = pytest.mark.parametrize("kind", [DeferredBigsScene, BigsScene, BigsPaperScene])


@all_kinds
def test_rendering_is_linear_in_the_light(kind):
    scene = olat_scene(kind)
    sky = nr.EnvironmentLight.built_in("sunny")
    parts = [linear_render(scene, light) for light in (LAMP, SUN, sky)]
    assert min(part.mean() for part in parts) > 0.01
    assert_near(linear_render(scene, LAMP, SUN, sky), sum(parts))
    assert_near(linear_render(scene, LAMP, LAMP), linear_render(scene, nr.PointLight(LAMP.position, (60, 40, 20))))
    assert_near(linear_render(scene, dataclasses.replace(sky, scale=3.0)), 3 * parts[2])
    assert linear_render(scene).abs().max() == 0


@all_kinds
def test_a_far_point_light_is_a_directional_one(kind):
    scene = olat_scene(kind)
    far = 300 * normalize(torch.tensor(SUN.direction), dim=0)
    lamp = nr.PointLight(far.tolist(), [value * 300**2 for value in SUN.irradiance])
    assert psnr(linear_render(scene, lamp), linear_render(scene, SUN)) > 45


@per_splat_kinds
def test_no_lights_means_the_mean_of_the_training_lights(kind):
    scene = olat_scene(kind, lowest_light=0.7)
    directions = LightTable(torch.tensor(scene.capture_info.lights)).vector.tolist()
    each = [linear_render(scene, nr.DirectionalLight(direction)) for direction in directions]
    assert_near(scene.render(VIEW)["linear"], torch.stack(each).mean(0))


@all_kinds
def test_the_components_add_up(kind):
    out = olat_scene(kind).render(VIEW, [LAMP, SUN], components=["direct", "indirect", "scattering", "albedo"])
    grey = olat_scene(kind, noise=0).render(VIEW, [LAMP], components=["direct", "indirect", "scattering"])
    assert_near(0.5 * grey["direct"] + grey["indirect"] + grey["scattering"], grey["linear"])
    assert (out["albedo"] <= out["accumulation"] + 1e-5).all()


@all_kinds
def test_outputs_from_a_nerfstudio_camera(kind):
    camera = Cameras(VIEW.camera_to_world, VIEW.fx, VIEW.fy, 40.0, 32.0, 80, 64)
    out = olat_scene(kind).render(camera, [LAMP], background=(1, 0.5, 0))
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


def exact_sum(scene, light):
    """Every pixel of a small map as a directional light."""
    height, width = light.radiance.shape[:2]
    irradiance = light.radiance * row_solid_angles(height, width)[:, None, None]
    pixels = zip(map_directions(height, width).flatten(0, 1).tolist(), irradiance.flatten(0, 1).tolist())
    return linear_render(scene, *(nr.DirectionalLight(*pixel) for pixel in pixels))


@all_kinds
@pytest.mark.parametrize("name", ["sunny", "softboxes", "overcast"])
def test_a_map_is_near_the_exact_sum_of_its_pixels(kind, name):
    full = nr.EnvironmentLight.built_in(name).radiance
    light = nr.EnvironmentLight(full.view(16, 16, 32, 16, 3).mean((1, 3)))
    scene = olat_scene(kind, noise=0.01)
    exact = exact_sum(scene, light)
    assert (linear_render(scene, light) - exact).norm() < 0.05 * exact.norm()


@all_kinds
def test_a_sun_of_one_pixel_is_kept_and_turns_without_flicker(kind):
    radiance = torch.zeros(512, 1024, 3)
    scene = olat_scene(kind)
    radiance[130, 300] = 2 / row_solid_angles(512, 1024)[130]
    x, y, z = map_directions(512, 1024)[130, 300].tolist()
    for degrees in (0.0, 0.7, 1.9, 133.0):
        turned = complex(x, y) * complex(math.cos(math.radians(degrees)), math.sin(math.radians(degrees)))
        expected = linear_render(scene, nr.DirectionalLight((turned.real, turned.imag, z), (2, 2, 2)))
        assert (linear_render(scene, nr.EnvironmentLight(radiance, degrees)) - expected).norm() < 0.02 * expected.norm()


@all_kinds
def test_light_from_where_the_capture_had_none_fades_out(kind):
    scene = olat_scene(kind, lowest_light=0)
    assert linear_render(scene, nr.DirectionalLight((0.3, 0, -1)), nr.PointLight((0, 1, -4))).max() == 0
    directions = normalize(torch.tensor([[1, 0, 0.05], [0, 0, 1], [1, 0, -0.4], [1, 0, -1.2]]), dim=-1)
    at_horizon, above, fading, below = scene.lit_share(directions).tolist()
    assert at_horizon == above == 1
    assert 0 < fading < 1
    assert below == 0
