"""Maps and pictures that are written a strip at a time, read back by OpenCV, Pillow and OpenEXR."""

import re

import cv2
import numpy as np
import OpenEXR
import pytest
from PIL import Image

import nerfstudio_relight as nr
from nerfstudio_relight.export.flat_pictures import write_map, write_picture
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes import flat
from nerfstudio_relight.scenes.display import DisplaySettings
from nerfstudio_relight.scenes.io.storage import save_scene
from tests.support.commands import run_relight
from tests.support.flat_scenes import Waves, flat_splats
from tests.support.reliefs import COIN_HEIGHT, coin_normals, is_on_coin, relief_scene

SCENE = Waves(96, 72)
TRUTH = SCENE.maps(SCENE.capture_info.home_view())
VIEW = flat.FlatView(SCENE)


@pytest.fixture(autouse=True)
def small_strips(monkeypatch):
    monkeypatch.setattr(flat, "STRIP_PIXELS", 96 * 25)


def read_png(path, dtype=np.uint16):
    levels = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
    assert levels.dtype == dtype
    return np.atleast_3d(levels)[..., ::-1] / np.iinfo(dtype).max


@pytest.mark.parametrize(("name", "tolerance"), [("normal", 3e-3), ("albedo", 1e-6), ("height", 1e-5)])
def test_an_exr_has_the_values_themselves(tmp_path, name, tolerance):
    write_map(VIEW, VIEW.fitted(), tmp_path / "a.exr", name, (0, 0, 0))
    pixels = OpenEXR.File(str(tmp_path / "a.exr")).channels()["RGBA"].pixels
    assert np.abs(pixels[..., :3] - TRUTH[name].numpy()).max() < tolerance
    assert (pixels[..., 3] == 1).all()


def test_a_png_has_sixteen_bits_and_says_what_its_heights_are(tmp_path):
    for name in flat.MAPS:
        write_map(VIEW, VIEW.fitted(), tmp_path / f"{name}.png", name, (0, 0, 0))
    assert np.abs(read_png(tmp_path / "albedo.png") - to_srgb(TRUTH["albedo"]).numpy()).max() < 2e-5
    assert np.abs(2 * read_png(tmp_path / "normal.png") - 1 - TRUTH["normal"].numpy()).max() < 3e-3
    description = Image.open(tmp_path / "height.png").text["Description"]
    black, white, pixel_size = map(float, re.findall(r"-?\d[\d.e-]*", description))
    assert np.abs(black + (white - black) * read_png(tmp_path / "height.png") - TRUTH["height"].numpy()).max() < 2e-5
    assert pixel_size == pytest.approx(2 / 96, rel=1e-4)


def test_strips_make_the_whole_picture(tmp_path):
    lights = [nr.DirectionalLight((1, 2, 2), 2.0)]
    write_picture(VIEW, VIEW.fitted(), tmp_path / "a.png", lights, DisplaySettings())
    whole = SCENE.render(SCENE.capture_info.home_view(), lights)["rgb"].numpy()
    assert np.abs(read_png(tmp_path / "a.png", np.uint8) - whole).max() < 0.51 / 255


def test_the_command_writes_the_maps_of_splats_at_the_captures_size(tmp_path):
    save_scene(flat_splats(), tmp_path / "scene.safetensors")
    run_relight("render", tmp_path / "scene.safetensors", "--component", "normal", "--output", tmp_path / "n.png")
    normals = 2 * read_png(tmp_path / "n.png") - 1
    assert normals.shape == (36, 48, 3)
    assert normals[14, 24, 1] > 0.3  # the top of the ball faces up the picture
    assert normals[18, 27, 0] > 0.3
    assert normals[18, 10] == pytest.approx((0, 0, 1), abs=0.01)  # the plate


def test_a_relief_keeps_every_pixel_of_its_maps(tmp_path):
    size = (96, 72)
    relief = flat.FlatView(relief_scene(size))
    for name in ("normal", "height"):
        note = write_map(relief, relief.fitted(), tmp_path / f"{name}.png", name, (0, 0, 0))
    assert np.abs(2 * read_png(tmp_path / "normal.png") - 1 - coin_normals(size).numpy()).max() < 1e-4
    assert np.array_equal(read_png(tmp_path / "height.png")[..., 0], is_on_coin(size).numpy())
    black, white, pixel_size = map(float, re.findall(r"-?\d[\d.e-]*", note))
    assert (white - black) / pixel_size == pytest.approx(COIN_HEIGHT, rel=1e-4)
