"""Every kind of image becomes the same linear light."""

import io
import itertools
import math
import struct
import tracemalloc

import cv2
import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from nerfstudio_relight import InputError
from nerfstudio_relight.files.images import image_size, read_linear
from tests.support import image_files
from tests.support.image_files import FORMATS, SPACES, decode_srgb, stored_as, write_exr_channels, write_image

GREEN = np.full((24, 32, 3), (0.021, 0.456, 0.045))
PATCHES = np.kron(np.random.default_rng(0).uniform(0.1, 0.8, (3, 4, 3)), np.ones((8, 8, 1)))


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_colour_space_in_every_format(tmp_path, suffix):
    for space in SPACES:
        write_image(tmp_path / f"a.{suffix}", GREEN, space)
        tolerance = 2e-4 if suffix in ("16.tif", "float.tif", "exr") else 0.01
        assert np.abs(read_linear(tmp_path / f"a.{suffix}").rgb - GREEN).max() < tolerance, space


@pytest.mark.parametrize("suffix", [suffix for suffix in FORMATS if suffix != "exr"])
def test_all_eight_orientations(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    for orientation in range(1, 9):
        stored = stored_as(PATCHES, orientation)
        write_image(path, stored, orientation=orientation)
        assert image_size(path) == (32, 24)
        assert np.abs(read_linear(path).rgb - PATCHES).max() < 0.02
        assert np.abs(read_linear(path, orientation=1).rgb - stored).max() < 0.02
        if suffix == "png":  # the test's own turns are those of a viewer
            assert (
                np.abs(decode_srgb(np.asarray(ImageOps.exif_transpose(Image.open(path))) / 255) - PATCHES).max() < 0.01
            )


@pytest.mark.parametrize(
    "curve",
    [
        image_files.parametric_curve(0, 1.8),
        image_files.parametric_curve(1, 2.0, 1.1, -0.1),
        image_files.parametric_curve(2, 2.0, 1.05, -0.1, 0.05),
        image_files.parametric_curve(4, 2.2, 0.9, 0.08, 0.1, 0.06, 0.02, 0.02),
        image_files.sampled_curve(0, 4000, 15000, 40000, 65535),
    ],
    ids=["gamma", "type 1", "type 2", "type 4", "samples"],
)
def test_profiles_agree_with_little_cms(tmp_path, curve):
    profile = image_files.matrix_profile(image_files.ADOBE_COLORANTS, curve)
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (16, 16, 3), np.uint8))
    image.save(tmp_path / "a.png", icc_profile=profile)
    theirs = ImageCms.profileToProfile(image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), renderingIntent=1)
    assert np.abs(read_linear(tmp_path / "a.png").rgb.clip(max=1) - decode_srgb(np.asarray(theirs) / 255)).max() < 0.01


def test_a_profile_of_tables(tmp_path):
    corners = np.array(list(itertools.product((0, 1), repeat=3))) @ np.array(image_files.SRGB_COLORANTS)
    identity = np.eye(3, dtype=">i4") * 65536
    ramps = struct.pack(">6H", *(0, 65535) * 3)
    table = b"mft2\0\0\0\0\3\3\2\0" + identity.astype(">i4").tobytes() + struct.pack(">HH", 2, 2)
    table += ramps + np.round(corners * 32768).astype(">u2").tobytes() + ramps
    Image.new("RGB", (4, 4), (46, 128, 90)).save(
        tmp_path / "a.png", icc_profile=image_files.icc_profile({b"A2B0": table})
    )
    assert read_linear(tmp_path / "a.png").rgb[0, 0] == pytest.approx(np.array([46, 128, 90]) / 255, abs=0.015)


def test_what_png_and_exif_say_without_a_profile(tmp_path):
    def read_png(kind, content, colour):
        info = PngImagePlugin.PngInfo()
        info.add(kind, content)
        Image.new("RGB", (4, 4), colour).save(tmp_path / "a.png", pnginfo=info)
        return read_linear(tmp_path / "a.png")

    assert read_png(b"gAMA", struct.pack(">I", 100000), (46,) * 3).rgb[0, 0] == pytest.approx(46 / 255)
    assert read_png(b"gAMA", struct.pack(">I", 45455), (9,) * 3).rgb[0, 0] == pytest.approx(9 / 255 / 12.92)
    assert read_png(b"cICP", bytes([12, 13, 0, 1]), (89, 177, 77)).rgb[0, 0] == pytest.approx(GREEN[0, 0], abs=4e-3)
    # BT.2408 puts white paper at 58% of PQ's range, and at 75% of HLG's.
    pq = read_png(b"cICP", bytes([9, 16, 0, 1]), (148,) * 3)
    assert (*pq.rgb[0, 0], pq.white) == pytest.approx((1, 1, 1, 10000 / 203), rel=0.01)
    assert read_png(b"cICP", bytes([9, 18, 0, 1]), (191,) * 3).rgb[0, 0] == pytest.approx(1, abs=0.01)
    with pytest.raises(InputError, match="transfer curve 9"):
        read_png(b"cICP", bytes([1, 9, 0, 1]), (9,) * 3)

    exif = Image.Exif()
    exif[0x8769] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}
    Image.new("RGB", (8, 8), (106, 179, 72)).save(tmp_path / "a.jpg", exif=exif, quality=100)
    assert read_linear(tmp_path / "a.jpg").rgb[0, 0] == pytest.approx(GREEN[0, 0], abs=6e-3)


def test_heic_keeps_ten_bits_and_its_gamut_whatever_it_is_called(tmp_path):
    (tmp_path / "a.jpg").write_bytes(image_files.HEIC)
    image = read_linear(tmp_path / "a.jpg")
    expected = np.linalg.solve(
        image_files.TO_DISPLAY_P3, decode_srgb(np.round(np.array([0.35, 0.7, 0.3]) * 1023) / 1023)
    )
    assert image.rgb.shape == (16, 24, 3)
    assert image.rgb[12, 20] == pytest.approx(expected, abs=2e-4)
    assert image.rgb[2, 2] == pytest.approx(image.white)


def test_raw_is_demosaiced_and_not_brightened(tmp_path):
    for exposure in (1, 0.25):
        image_files.write_dng(tmp_path / "a.dng", exposure * GREEN, mosaic=True)
        assert read_linear(tmp_path / "a.dng").rgb[12, 16] == pytest.approx(exposure * GREEN[0, 0], abs=2e-3)


def test_kinds_of_tiff(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.full((4, 6), 5.5, np.float16))
    assert read_linear(path).rgb[0, 0].tolist() == [5.5] * 3
    assert read_linear(path).white == math.inf
    planes = np.round(image_files.encode_srgb(PATCHES) * 65535).astype(np.uint16).transpose(2, 0, 1)
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate", byteorder=">")
    assert np.abs(read_linear(path).rgb - PATCHES).max() < 1e-4
    cv2.imwrite(str(path), planes.transpose(1, 2, 0)[..., ::-1])  # with LZW
    assert np.abs(read_linear(path).rgb - PATCHES).max() < 1e-4
    cv2.imwrite(str(path), PATCHES[..., ::-1].astype(np.float32))
    assert np.abs(read_linear(path).rgb - PATCHES).max() < 0.02
    Image.fromarray(np.float32(stored_as(PATCHES[..., 0], 6))).save(path, compression="tiff_lzw", tiffinfo={274: 6})
    assert np.allclose(read_linear(path).rgb, PATCHES[..., :1])
    for kind, grey in (("unassalpha", 200), ("assocalpha", 100)):
        tifffile.imwrite(path, np.full((4, 6, 4), (grey, grey, grey, 128), np.uint8), extrasamples=[kind])
        image = read_linear(path)
        assert not image.premultiplied
        assert (image.rgb[0, 0, 0], image.alpha[0, 0]) == pytest.approx((0.5776, 0.5), abs=6e-3)


def test_a_twelve_bit_pgm(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 # a comment\n2 1 4095\n" + struct.pack(">2H", 4095, 819))
    assert read_linear(tmp_path / "a.pgm", is_linear=True).rgb[0, :, 0] == pytest.approx([1, 0.2])


def test_exr_windows(tmp_path):
    def window(left, top, right, bottom):
        return np.array([left, top], np.int32), np.array([right, bottom], np.int32)

    values = np.arange(1, 13).reshape(3, 4)
    channels = {"Y": values, "A": np.ones((3, 4))}
    write_exr_channels(tmp_path / "a.exr", channels, dataWindow=window(-1, 1, 2, 3), displayWindow=window(0, 0, 4, 2))
    image = read_linear(tmp_path / "a.exr")
    assert image.rgb[..., 1].tolist() == [[0, 0, 0, 0, 0], [2, 3, 4, 0, 0], [6, 7, 8, 0, 0]]
    assert np.array_equal(image.alpha, image.rgb[..., 1] > 0)


def test_exr_layers_parts_and_primaries(tmp_path):
    def layer(name, value, roles="RGB"):
        return {f"{name}.{role}": np.full((2, 3), value, np.float32) for role in roles}

    path = tmp_path / "a.exr"
    passes = layer("View.DiffCol", 0.1) | layer("View.Normal", 0.2, "XYZ")
    write_exr_channels(path, passes | layer("View.Combined", 0.5))
    assert read_linear(path).rgb.mean() == 0.5
    parts = [OpenEXR.Part({}, passes, "passes"), OpenEXR.Part({}, layer("View.Combined", 0.75), "picture")]
    OpenEXR.File(parts).write(str(path))
    assert read_linear(path).rgb.mean() == 0.75
    write_exr_channels(path, layer("Left.Combined", 1) | layer("Right.Combined", 1))
    with pytest.raises(InputError, match=r"layers Left\.Combined, Right\.Combined"):
        read_linear(path)
    p3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329)
    write_exr_channels(path, dict(zip("RGB", (GREEN @ image_files.TO_DISPLAY_P3.T).T)), chromaticities=p3)
    assert read_linear(path).rgb[0, 0] == pytest.approx(GREEN[0, 0], abs=1e-4)


def test_damage_and_unread_formats_are_named(tmp_path):
    write_image(tmp_path / "a.jpg", PATCHES)
    (tmp_path / "a.jpg").write_bytes((tmp_path / "a.jpg").read_bytes()[:-100])
    Image.new("RGB", (4, 4)).save(tmp_path / "b.png", icc_profile=SPACES["p3"][1][:200])
    (tmp_path / "c.jxl").write_bytes(b"\xff\x0a")
    for name, cause in (("a.jpg", "is damaged"), ("b.png", "its ICC profile is damaged"), ("c.jxl", ".*Convert it")):
        with pytest.raises(InputError, match=f"{name}: {cause}"):
            read_linear(tmp_path / name)


def test_decoding_makes_one_float_copy(tmp_path):
    Image.new("RGB", (1000, 2000), (89, 177, 77)).save(tmp_path / "a.jpg", icc_profile=SPACES["p3"][1])
    tracemalloc.start()
    image = read_linear(tmp_path / "a.jpg")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * image.rgb.nbytes
