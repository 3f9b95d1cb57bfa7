"""A scene without its background, and how a scene from photographs of a place is exposed."""

import dataclasses

import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.cli.options import SceneOptions
from nerfstudio_relight.files.images import read_image
from nerfstudio_relight.scenes.cropping import CropBox, object_bounds, object_only, with_object_in
from nerfstudio_relight.scenes.metering import metered_exposure
from tests.support.assertions import assert_near
from tests.support.commands import run_relight
from tests.support.scenes import BALL_CENTRE, BALL_RADIUS, FLOOR, VIEW, ball_over_plate, prt_scene

AROUND_THE_BALL = CropBox((1, 0, 0, 0, 1, 0, 0, 0, 1), BALL_CENTRE, (0.7, 0.7, 0.7))


@pytest.fixture
def scene():
    """A ball, whose background is a plate."""
    whole = prt_scene(*ball_over_plate(0.06), size=0.04, albedo=(0.3, 0.3, 0.3), directions=32)
    return with_object_in(whole, AROUND_THE_BALL)


def test_the_object_looks_the_same_without_its_background(scene):
    ball = object_only(scene)
    assert_near(torch.tensor(object_bounds(scene).size), torch.full((3,), 2 * BALL_RADIUS), 0.03)
    assert_near(ball.primitive_radiance(VIEW.eye, None), scene.primitive_radiance(VIEW.eye, None)[scene.is_object])


def test_the_option_leaves_the_background_out_or_says_that_there_is_none(scene, tmp_path):
    nr.save_scene(scene, tmp_path / "all.safetensors")
    run_relight("export", tmp_path / "all.safetensors", "--object-only", "--output", tmp_path / "ball.safetensors")
    assert len(nr.load(tmp_path / "ball.safetensors").positions()) == (scene.positions()[:, 2] > FLOOR + 0.01).sum()
    with pytest.warns(UserWarning, match="has no background"):
        SceneOptions(scene=tmp_path / "ball.safetensors", object_only=True).load_scene()


@pytest.mark.parametrize("radiance, stops", [(0.125, 3), (4, -2), (0, 0)])
def test_metering_undoes_a_maps_brightness(scene, radiance, stops):
    sky = nr.EnvironmentLight(torch.full((8, 16, 3), float(radiance)))
    assert metered_exposure(scene, [(VIEW, [sky])]) == pytest.approx(stops, abs=0.11)


def test_render_meters_only_a_scene_that_asks_for_it(scene, tmp_path):
    def brightness(auto_exposure, *options):
        scene.capture_info = dataclasses.replace(scene.capture_info, auto_exposure=auto_exposure)
        nr.save_scene(scene, tmp_path / "a.safetensors")
        run_relight("render", tmp_path / "a.safetensors", "--size", 32, 32, "--output", tmp_path / "a.png", *options)
        return read_image(tmp_path / "a.png").mean()

    own = brightness(True)
    plain = brightness(False, "--envmap", "dusk")
    assert plain < 0.8 * own < brightness(True, "--envmap", "dusk")
    assert brightness(True, "--envmap", "dusk", "--exposure", 0) == plain
