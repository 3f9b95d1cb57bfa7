"""Reading images and masks of every kind."""

import math

import numpy as np
import pytest
from PIL import Image

from nerfstudio_relight.files.images import image_size, read_image, read_mask, write_exr, write_png


@pytest.mark.parametrize(
    "mode, suffix",
    [("L", "png"), ("P", "png"), ("RGBA", "png"), ("LA", "png"), ("I;16", "png"), ("RGB", "tif"), ("I;16", "TIFF")],
)
def test_every_kind_of_image(tmp_path, mode, suffix):
    grey = np.arange(24, dtype=np.uint8).reshape(4, 6) * 10
    image = Image.fromarray(grey.astype(np.uint16) * 257) if mode == "I;16" else Image.fromarray(grey).convert(mode)
    path = tmp_path / f"a.{suffix}"
    image.save(path)
    assert image_size(path) == (6, 4)
    assert np.allclose(read_image(path)[..., :3], grey[..., None] / 255, atol=1e-6)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_exif_rotation(tmp_path, suffix):
    upright = np.kron(np.array([[0, 80], [160, 240], [40, 200]], np.uint8), np.ones((8, 8), np.uint8))
    exif = Image.Exif()
    exif[0x0112] = 6
    path = tmp_path / f"a.{suffix}"
    options = {"quality": 100} if suffix == "jpg" else {}
    Image.fromarray(np.rot90(upright)).save(path, exif=exif, **options)
    assert image_size(path) == (16, 24)
    assert np.allclose(read_image(path)[..., 0], upright / 255, atol=0.01)


@pytest.mark.parametrize("on", [[1, 1, 1], [255, 255, 255], [0, 128, 0], [255, 255, 255, 255]])
def test_every_kind_of_mask(tmp_path, on):
    inside = np.eye(4, dtype=np.uint8)
    write_png(tmp_path / "mask.png", inside[..., None] * np.array(on, np.uint8))
    assert np.array_equal(read_mask(tmp_path / "mask.png"), inside)


def test_every_label_of_a_mask_is_on(tmp_path):
    write_png(tmp_path / "mask.png", np.array([[0, 1, 2, 5]], np.uint8))
    assert read_mask(tmp_path / "mask.png").tolist() == [[0, 1, 1, 1]]


def test_pixels_that_are_not_finite(tmp_path):
    write_exr(tmp_path / "a.exr", np.array([[[math.nan, math.inf, -1], [0.5, 3, -math.inf]]]))
    assert read_image(tmp_path / "a.exr").tolist() == [[[0, 3, 0], [0.5, 3, 0]]]
