"""Pictures on disk, at their full precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
import OpenEXR
from PIL import Image

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing, write_bytes

LINEAR_SUFFIXES = (".exr", ".hdr", ".npy")
MAX_PIXELS = 2**27  # a 16k environment map
_EXIF_ORIENTATION = 0x0112
_TO_UPRIGHT = {2: (0, True), 3: (2, False), 4: (2, True), 5: (1, True), 6: (3, False), 7: (3, True), 8: (1, False)}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each decoder has exceptions of its own
        raise InputError(f"{path}: is damaged, or is not a {path.suffix} picture. Write or copy it again.") from error


def _stored_shape(path: Path) -> tuple[int, int, int]:
    """Width, height and EXIF orientation, from the header alone."""
    orientation, suffix = 1, path.suffix.lower()
    if suffix == ".exr":
        low, high = OpenEXR.File(str(path), header_only=True).header()["dataWindow"]
        width, height = (int(b) - int(a) + 1 for a, b in zip(low, high))
    elif suffix == ".npy":
        height, width = np.load(path, mmap_mode="r", allow_pickle=False).shape[:2]
    elif suffix == ".hdr":
        with path.open("rb") as file:
            height, width = map(int, file.read(65536).split(b"\n\n", 1)[1].split(maxsplit=4)[1:4:2])
    else:
        with Image.open(path) as image:
            width, height = image.size
            if "exif" in image.info and image.format != "TIFF":  # both libraries turn a TIFF upright themselves
                orientation = image.getexif().get(_EXIF_ORIENTATION, 1)
    if not 0 < width * height <= MAX_PIXELS:
        raise InputError(f"{path}: claims {width} x {height} pixels; the limit is {MAX_PIXELS:,}. Make it smaller.")
    return width, height, orientation


def image_size(path: Path) -> tuple[int, int]:
    """The width and height that `read_image` will give, without decoding."""
    with _reading(path):
        width, height, orientation = _stored_shape(path)
    return (height, width) if orientation in (5, 6, 7, 8) else (width, height)


def read_image(path: Path) -> np.ndarray:
    """Float32 RGB or RGBA, upright, as encoded. Integers become [0, 1]; NaN and negative values become 0, and
    infinite ones the brightest finite value."""
    with _reading(path):
        orientation = _stored_shape(path)[2]
        if path.suffix.lower() == ".exr":
            channels = OpenEXR.File(str(path), separate_channels=True).channels()
            names = ["R", "G", "B"] if "R" in channels else ["Y"] * 3
            pixels = np.stack([channels[name].pixels for name in names + ["A"] * ("A" in channels)], -1)
        elif path.suffix.lower() == ".npy":
            pixels = np.load(path, allow_pickle=False)
        else:
            # OpenCV keeps 16-bit colour, which Pillow does not.
            pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
            turns, mirrored = _TO_UPRIGHT.get(orientation, (0, False))
            pixels = np.rot90(pixels[:, ::-1] if mirrored else pixels, turns)
            if pixels.ndim == 3:
                pixels = pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
        pixels = pixels.reshape(*pixels.shape[:2], -1)
        pixels = pixels[..., {1: [0, 0, 0], 2: [0, 0, 0, 1], 3: slice(3), 4: slice(4)}[pixels.shape[2]]]
    if pixels.dtype.kind in "ui":
        return np.ascontiguousarray(pixels, np.float32) / np.float32(np.iinfo(pixels.dtype).max)
    pixels = np.ascontiguousarray(pixels, np.float32)
    if not (finite := np.isfinite(pixels)).all():
        pixels = np.nan_to_num(pixels, posinf=pixels[finite].max(initial=1), neginf=0)
    return np.maximum(pixels, 0)


def read_mask(path: Path) -> np.ndarray:
    """1 on the object and 0 off it, whether the file has 0/1, 0/255, a colour or an alpha channel."""
    pixels = read_image(path)
    has_alpha = pixels.shape[2] == 4 and pixels[..., 3].min() < 1
    values = pixels[..., 3] if has_alpha else pixels[..., :3].max(-1)
    return (values > values.max() / 2).astype(np.float32)


def resized(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    if pixels.shape[:2] == (height, width):
        return pixels
    return cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)


def to_bytes(display: np.ndarray) -> np.ndarray:
    return (display.clip(0, 1) * 255 + 0.5).astype(np.uint8)


def encode_png(display: np.ndarray) -> bytes:
    pixels = display if display.dtype.kind == "u" else to_bytes(display)
    return cv2.imencode(".png", pixels[..., [2, 1, 0, 3][: pixels.shape[2]]] if pixels.ndim == 3 else pixels)[
        1
    ].tobytes()


def write_png(path: Path, display: np.ndarray) -> None:
    write_bytes(path, encode_png(display))


def write_exr(path: Path, linear: np.ndarray) -> None:
    channels = {"RGBA"[: linear.shape[2]]: np.ascontiguousarray(linear, np.float32)}
    with replacing(path) as scratch:
        scratch.touch()  # raises OSError where OpenEXR would raise something vaguer
        OpenEXR.File({"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}, channels).write(
            str(scratch)
        )
