"""Masks are found under their usual names, and their meaning is told."""

import numpy as np
import pytest
from PIL import Image

from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.configs import PhotoDataParserConfig
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.dataparsers.visual_hull import visual_hull_points
from nerfstudio_relight.files.images import write_png
from tests.support.captures import account, ring_poses, write_transforms
from tests.support.colmap import write_model
from tests.support.image_files import stored_as, write_image

COLUMNS, ROWS = np.meshgrid(np.arange(32) + 0.5, np.arange(24) + 0.5)
DISC = (np.hypot(COLUMNS - 16, ROWS - 12) < 9).astype(float)
ALL_BUT_A_PASSER_BY = ((COLUMNS > 14) | (COLUMNS < 6) | (ROWS < 4)).astype(float)
GREY = [np.full((24, 32, 3), 0.5)] * 4


def write_masked(folder, mask, pictures=GREY):
    write_transforms(folder, pictures, each_frame=lambda _: {"mask_path": "m.png"}, fl_x=40)
    write_png(folder / "m.png", mask)


@pytest.mark.parametrize(
    "name",
    [
        *("masks/{}.png.png", "masks/{}.JPG", "mask/{}.tif", "images_mask/{}.bmp", "images/masks/{}.webp"),
        *("images/{}_mask.png", "images/{}.png.mask.png", "images/mask_{}.png", "masks/{}-mask.png", "Mask.png"),
    ],
)
def test_usual_names_and_formats(tmp_path, name):
    for stem in "ab":
        write_png(tmp_path / f"images/{stem}.png", GREY[0])
        path = tmp_path / name.format(stem)
        path.parent.mkdir(exist_ok=True)
        Image.fromarray((DISC * 255).astype(np.uint8)).save(path)
    write_model(
        tmp_path / "sparse", ("PINHOLE", 1, 32, 24, (40, 40, 16, 12)), dict(zip(["a.png", "b.png"], ring_poses(2)))
    )
    capture = read_capture(tmp_path)
    assert np.array_equal(read_photograph(capture.train[0]).coverage[..., 0], DISC)
    assert "Left out" not in account(capture)


@pytest.mark.parametrize(
    "mask, option, meaning",
    [
        (DISC, "auto", "outline"),
        (DISC * (ROWS < 12) + (ROWS > 12) * (np.abs(COLUMNS - 16) < 9), "auto", "outline"),  # it stands on the edge
        (ALL_BUT_A_PASSER_BY, "auto", "ignored"),
        ((ROWS > 6).astype(float), "auto", "ignored"),  # the sky
        (DISC, "ignore", "ignored"),
        (ALL_BUT_A_PASSER_BY, "object", "outline"),
    ],
)
def test_the_meaning_is_told_stated_and_can_be_set(tmp_path, mask, option, meaning):
    write_masked(tmp_path, mask)
    capture = PhotoDataParserConfig(data=tmp_path, masks=option).read()
    photograph = read_photograph(capture.train[0])
    used, unused = (photograph.coverage, photograph.valid)[:: 1 if meaning == "outline" else -1]
    assert np.array_equal(used[..., 0], mask)
    assert unused is None
    assert ("taken for the object's outline" in account(capture)) == (meaning == "outline")


def test_masks_that_are_switched_off_or_inverted(tmp_path):
    write_masked(tmp_path, 1 - DISC)
    capture = read_capture(tmp_path, masks="none")
    assert read_photograph(capture.train[0]).linear.min() > 0
    assert "(1), with --masks none: m.png" in account(capture)
    with pytest.warns(UserWarning, match="invert them"):
        read_capture(tmp_path)


def test_instant_ngps_masks_are_white_on_what_they_hide(tmp_path):
    write_transforms(tmp_path, GREY, fl_x=40)
    write_png(tmp_path / "dynamic_mask_1.png", 1 - ALL_BUT_A_PASSER_BY)
    first, second, _ = read_capture(tmp_path).train
    assert np.array_equal(read_photograph(first).valid[..., 0], ALL_BUT_A_PASSER_BY)
    assert read_photograph(second).valid is None


@pytest.mark.parametrize("kind", ["as stored", "upright", "tagged"])
def test_a_mask_lies_on_a_turned_photograph(tmp_path, kind):
    stored = stored_as(ALL_BUT_A_PASSER_BY, 6)
    write_masked(tmp_path, ALL_BUT_A_PASSER_BY if kind == "upright" else stored)
    if kind == "tagged":
        write_image(tmp_path / "m.png", stored[..., None].repeat(3, -1), orientation=6)
    write_image(tmp_path / "1.png", np.ones((32, 24, 3)), orientation=6)
    assert np.array_equal(read_photograph(read_capture(tmp_path).train[0]).valid[..., 0], stored)


def test_hidden_pixels_carve_nothing_from_the_hull(tmp_path):
    ball = [np.dstack([DISC] * 4)] * 12
    write_transforms(tmp_path / "clean", ball, fl_x=40)
    write_masked(
        tmp_path / "hidden", ALL_BUT_A_PASSER_BY, [picture * ALL_BUT_A_PASSER_BY[..., None] for picture in ball]
    )
    _, clean_radius = visual_hull_points(read_capture(tmp_path / "clean").train, 500).bounds()
    _, radius = visual_hull_points(read_capture(tmp_path / "hidden").train, 500).bounds()
    assert radius == pytest.approx(clean_radius, rel=0.25)
