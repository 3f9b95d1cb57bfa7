"""Drawing a relief: its laws, its windows, other cameras, and its file."""

import dataclasses
import json
import math

import pytest
import torch
from hypothesis import given, strategies
from torch.nn.functional import avg_pool2d, max_pool2d

import nerfstudio_relight as nr
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.cropping import CropBox, cropped
from nerfstudio_relight.scenes.io.storage import save_scene
from nerfstudio_relight.scenes.relief import scene as scene_module
from nerfstudio_relight.scenes.relief.scene import Window
from tests.support import reliefs
from tests.support.assertions import assert_near
from tests.support.commands import run_relight
from tests.support.reliefs import relief_scene

LOW = (0.8, 0.5, 0.3)
SUN = nr.DirectionalLight(LOW, math.pi)


def picture(scene, lights, window=None, name="linear"):
    components = [name] if name in scene.components else []
    return scene.render_window(window or scene.whole(), lights, components=components)[name]


@pytest.mark.parametrize("cell", [1, 2])
def test_a_matte_coin_has_the_shading_and_the_shadow_of_the_closed_form(cell):
    scene = relief_scene(cell=cell, matte=True)
    errors = (picture(scene, [SUN]) - reliefs.coin_picture(LOW)).abs().amax(-1)
    wrong = (picture(scene, [SUN], name="shadow")[..., 0] < 0.5) != reliefs.coin_shadow(LOW)
    assert errors.median() < 0.005
    regions = torch.stack([reliefs.coin_shadow(LOW), reliefs.is_on_coin()]).float()
    is_near_edge = (max_pool2d(regions, 7, 1, 3) + max_pool2d(-regions, 7, 1, 3) > 0).any(0)  # within 3 pixels
    assert not (wrong & ~is_near_edge).any()
    assert (reliefs.coin_shadow(LOW) & ~is_near_edge).sum() > 50


def test_lights_add_and_scale_and_the_parts_make_the_whole():
    scene = relief_scene()
    lamp = nr.PointLight((0.3, -0.5, 1), 2)
    sky = nr.EnvironmentLight.built_in("sunny")
    brighter = dataclasses.replace(SUN, irradiance=3 * math.pi)
    whole = picture(scene, [brighter, lamp, sky])
    assert_near(whole, 3 * picture(scene, [SUN]) + picture(scene, [lamp]) + picture(scene, [sky]))
    assert_near(sum(picture(scene, [brighter, lamp, sky], name=name) for name in ("diffuse", "specular")), whole)
    assert not picture(scene, [nr.DirectionalLight((0, 0, -1))]).any()


def test_a_far_lamp_is_a_distant_light_and_a_spot_lights_only_its_cone():
    scene = relief_scene()
    position = [1e3 * value for value in LOW]
    intensity = math.pi * sum(value**2 for value in position)
    assert (picture(scene, [nr.PointLight(position, intensity)]) - picture(scene, [SUN])).abs().mean() < 1e-3
    spot = picture(scene, [nr.SpotLight((0, 0, 2), (0, 0, 0), angle_deg=10)])
    assert_near(spot[24, 32], picture(scene, [nr.PointLight((0, 0, 2))])[24, 32])
    assert not spot[:, :20].any()


def test_a_wide_light_softens_the_shadow():
    scene = relief_scene(matte=True)
    shadows = [picture(scene, [nr.DirectionalLight(LOW, angle_deg=angle)], name="shadow") for angle in (0, 20)]
    sharp, soft = (((shadow > 0.1) & (shadow < 0.9)).sum() for shadow in shadows)
    assert soft > 2 * sharp


@given(strategies.integers(-20, 70), strategies.integers(-20, 50), strategies.sampled_from([1, 2, 5]))
def test_a_window_is_a_part_of_the_whole_picture(left, top, zoom):
    scene = relief_scene(cell=2)
    padded = torch.nn.functional.pad(picture(scene, [SUN]), (0, 0, 20, 20, 20, 20))
    part = padded[top + 20 :, left + 20 :][:9, :11]
    expected = part.repeat_interleave(zoom, 0).repeat_interleave(zoom, 1)
    assert_near(picture(scene, [SUN], Window(left, top, zoom, 11 * zoom, 9 * zoom)), expected)


def test_zooming_out_averages_and_strips_leave_no_seam(monkeypatch):
    scene = relief_scene()
    means = avg_pool2d(reliefs.coin_albedo().permute(2, 0, 1), 4).permute(1, 2, 0)
    assert_near(picture(scene, [], Window.fitting(scene.size, 16, 12), "albedo"), means, 2e-3)
    window = Window(1.3, -2.2, 1.4, 70, 60)
    expected = picture(scene, [SUN], window)
    monkeypatch.setattr(scene_module, "_PIXELS_AT_ONCE", 500)
    assert_near(picture(scene, [SUN], window), expected)


def test_another_camera_sees_the_surface_where_it_is():
    scene = relief_scene()
    view = View.looking_at(torch.tensor([1.0, -2, 3]), torch.zeros(3), torch.tensor([0.0, 0, 1]), 48, 1.1)
    outputs = scene.render(view, [SUN], components=["height"])
    is_hit = outputs["accumulation"][..., 0] > 0
    points = view.eye + view.rays() * outputs["depth"] / (view.rays() @ -view.back)[..., None]
    on_top = is_hit & (points[..., :2].norm(dim=-1) < 0.8 * reliefs.COIN_RADIUS * scene.pixel_size)
    assert 0.2 < is_hit.float().mean() < 0.6
    assert_near(points[on_top][:, 2], outputs["height"][on_top][:, 0], 0.01)
    assert outputs["height"][on_top].mean() == pytest.approx(reliefs.COIN_HEIGHT * scene.pixel_size, rel=0.01)


def test_its_uncertainty_is_the_gaps_between_its_lights(tmp_path):
    save_scene(relief_scene(), tmp_path / "a.safetensors")
    run_relight("uncertainty", tmp_path / "a.safetensors", "--output", tmp_path / "report")
    assert json.loads((tmp_path / "report/report.json").read_text())["lights"] == 20


def test_a_crop_hides_what_is_outside():
    box = CropBox((1, 0, 0, 0, 1, 0, 0, 0, 1), centre=(1, 0, 0), size=(2, 9, 9))
    lit = picture(cropped(relief_scene(), box), [nr.DirectionalLight((0, 0, 1))])
    assert not lit[:, :32].any()
    assert lit[:, 32:].min() > 0


def test_the_file_takes_under_40_bytes_a_pixel_and_is_checked(tmp_path):
    scene = relief_scene((400, 300), cell=2)
    save_scene(scene, tmp_path / "a.safetensors")
    assert (tmp_path / "a.safetensors").stat().st_size < 40 * 400 * 300
    assert torch.equal(picture(nr.load(tmp_path / "a.safetensors"), [SUN]), picture(scene, [SUN]))

    intact = dict(scene.parameters)
    for name, values in intact.items():
        for damaged in (values[..., 1:], torch.full(values.shape, math.nan, dtype=torch.float16)):
            scene.parameters = intact | {name: damaged}
            save_scene(scene, tmp_path / "a.safetensors")
            with pytest.raises(nr.InputError, match=r"a\.safetensors"):
                nr.load(tmp_path / "a.safetensors")
