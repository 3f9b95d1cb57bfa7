"""The page draws what Python draws."""

import dataclasses
import json
import re

import numpy as np
import pytest
import torch
from playwright.sync_api import Error

import nerfstudio_relight as nr
from nerfstudio_relight.export.web.page import write_page
from nerfstudio_relight.files.images import write_exr
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.display import component_names
from nerfstudio_relight.scenes.io.composition import compose_scenes
from tests.support.commands import run_relight
from tests.support.page import WITHOUT_EXTENSION, decibels, frame_of, opened
from tests.support.paths import STORED
from tests.support.prtgs import at_pixels
from tests.support.scenes import VIEW, ball_over_plate, olat_scene, prt_scene

SAME = 45  # dB. Rounding to bytes alone leaves 59.
LAMP = nr.PointLight((1.5, 0.5, 3.0), (25, 20, 15))
SKY = nr.EnvironmentLight.built_in("sunny", rotation_deg=70, scale=0.8)
LIGHTINGS = {
    "a lamp": [LAMP],
    "a lamp inside the bounds": [nr.PointLight((0.4, -0.2, 0.5), 0.8)],
    "a light that the capture hardly had": [nr.DirectionalLight((0.8, -1.0, -0.45), 6)],
    "a spot": [nr.SpotLight((1.5, 0.5, 3.0), (0.2, 0, 0), 30, angle_deg=22, blend=0.4)],
    "a map": [SKY],
    "a map on its side, and a lamp": [nr.EnvironmentLight.built_in("dusk", -20, 0.5, "+y"), LAMP],
}
# Python sweeps slices for a penumbra, and the page averages sharp shadows.
SIZED_LAMPS = [nr.PointLight((1.5, 0.5, 3.0), 25, radius=0.8), nr.DirectionalLight((1, 0.3, 2), 2, angle_deg=25)]


def varied_prtgs():
    scene = prt_scene(*ball_over_plate(), directions=64)
    for name in ("albedo", "roughness"):
        scene.parameters[name] = torch.randn_like(scene.parameters[name]) - 0.5
    scene.parameters["blocks"] = (scene.splats.means[:, :1] < 0.1).float()  # part of the ball casts no shadow
    return scene.edited(metallic=0.9, where=scene.splats.means[:, 1] > 0)


SCENES = {
    "bigs at pixels": lambda: olat_scene(DeferredBigsScene, lowest_light=0.1, noise=0.2),
    "bigs at splats": lambda: olat_scene(BigsScene, lowest_light=0.1, noise=0.1),
    "prtgs": varied_prtgs,
    "prtgs at pixels": lambda: at_pixels(varied_prtgs()),
}


@pytest.mark.parametrize("kind", SCENES)
def test_each_light_and_component_matches(kind, browser, tmp_path):
    scene = SCENES[kind]()
    write_page(scene, [], tmp_path / "page.html", title=kind)
    with opened(browser, tmp_path / "page.html") as visit:
        for name, lights in LIGHTINGS.items():
            picture, expected = visit.beside_python(scene, VIEW, lights)
            assert expected.max() > 0.1, name
            assert decibels(picture, expected) > SAME, name
        for component in component_names(scene):
            assert decibels(*visit.beside_python(scene, VIEW, [SKY], component)) > SAME, component
        for lamp in SIZED_LAMPS["prtgs" not in kind :]:
            picture, expected = visit.beside_python(scene, VIEW, [lamp])
            sharp = dataclasses.replace(lamp, **{"radius" if isinstance(lamp, nr.PointLight) else "angle_deg": 0})
            assert decibels(picture, expected) > max(decibels(scene.render(VIEW, [sharp])["rgb"], expected) + 6, 35)
        if kind == "prtgs at pixels":
            captured = {"format_version": 1, "lights": [{"type": "environment", "map": "captured"}]}
            assert decibels(visit.render(frame_of(VIEW), json.dumps(captured)), scene.render(VIEW)["rgb"]) > SAME


def test_a_trained_scene_far_from_its_origin_matches_near_and_far_with_half_floats(browser, tmp_path):
    scene = nr.load(STORED / "v2/bigs.safetensors")
    scene.capture_info = dataclasses.replace(scene.capture_info, origin=(4e6, -2e5, 300.0))
    home = scene.capture_info.home_view()
    close_up = dataclasses.replace(home.resized(70, 40), fx=4 * home.fx, fy=5 * home.fy, cx=20.0)
    write_page(scene, [], tmp_path / "page.html", title="far")
    with opened(browser, tmp_path / "page.html", script=WITHOUT_EXTENSION % "EXT_float_blend") as visit:
        for view in (close_up, home.resized(9, 9)):  # the small one is supersampled
            picture, expected = visit.beside_python(scene, view, [LAMP])
            assert expected.mean() > 0.03
            assert decibels(picture, expected) > SAME


@pytest.fixture(scope="module")
def composition(browser, tmp_path_factory):
    """A composition, exported by the command under two maps of one name, and its open page."""
    folder = tmp_path_factory.mktemp("composition")
    scene = compose_scenes(STORED / "v1/composition.json")
    nr.save_scene(scene, folder / "scene.safetensors")
    lights = []
    for seed in (0, 1):
        path = folder / str(seed) / "room.exr"
        write_exr(path, 1e6 * np.random.default_rng(seed).random((8, 16, 3), np.float32) ** 4)  # beyond a half float
        lights.append(nr.EnvironmentLight.from_file(path, rotation_deg=40, scale=1e-6))
    nr.save_lights(folder / "lights.json", lights)
    arguments = [folder / "scene.safetensors", "--lights", folder / "lights.json", "--output", folder / "page.html"]
    run_relight("export", *arguments)
    with opened(browser, folder / "page.html", size=(96, 340)) as visit:
        yield scene, lights, visit


def test_a_composition_opens_with_the_lighting_of_its_export(composition):
    scene, lights, visit = composition
    shown = visit.settled()
    expected = scene.render(scene.capture_info.home_view().resized(shown.shape[1], shown.shape[0]), lights)["rgb"]
    assert expected.mean() > 0.01
    assert decibels(shown, expected) > SAME
    assert visit.page.title() == "page"


def test_a_map_is_found_by_its_name_and_the_captured_one_is_the_scenes_own(composition):
    scene, lights, visit = composition
    view = scene.capture_info.home_view().resized(48, 48)
    assert decibels(*visit.beside_python(scene, view, lights[:1])) > SAME
    captured = {
        "format_version": 1,
        "lights": [{"type": "environment", "map": "captured", "up": scene.capture_info.up}],
    }
    assert decibels(visit.render(frame_of(view), json.dumps(captured)), scene.render(view)["rgb"]) > SAME


@pytest.mark.parametrize(
    ("light", "camera", "message"),
    [
        ({"type": "area"}, {}, 'lights[0].type to be one of point, directional, spot, environment, got "area"'),
        ({"type": "point", "position": [0, 0, 1], "size": 2}, {}, "lights[0].size is not known"),
        ({"type": "point"}, {}, "lights[0].position to be three numbers, got nothing"),
        ({"type": "point", "position": [0, 0, 1], "intensity": -1}, {}, "lights[0].intensity"),
        ({"type": "directional", "direction": [0, 0, 0]}, {}, "not all 0"),
        (
            {"type": "environment", "map": "forest.exr"},
            {},
            "maps in this page (captured, room.exr, room.exr (2), sunny",
        ),
        ({"type": "environment", "map": "Sunny"}, {"fl_x": None}, "camera's fl_x to be a positive number"),
        ({"type": "environment", "map": "sunny"}, {"w": 100_000}, "100000 × 64 pixels"),  # noqa: RUF001
    ],
)
def test_what_cannot_be_drawn_is_refused_by_name(composition, light, camera, message):
    _, _, visit = composition
    with pytest.raises(Error, match=re.escape(message)):
        visit.render(frame_of(VIEW) | camera, {"format_version": 1, "lights": [light]})
