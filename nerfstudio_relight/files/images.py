"""Reading and writing images at their full precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import OpenEXR
from PIL import Image

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing, write_bytes

LINEAR_SUFFIXES = (".exr", ".hdr", ".npy")
MAX_PIXELS = 2**27  # a 16k environment map
_EXIF_ORIENTATION = 0x0112
_MAX_HDR_HEADER_BYTES = 65536
# For each EXIF orientation: the anticlockwise quarter turns that make it upright, and whether it is mirrored first.
_TO_UPRIGHT = {2: (0, True), 3: (2, False), 4: (2, True), 5: (1, True), 6: (3, False), 7: (3, True), 8: (1, False)}
_SIDEWAYS_ORIENTATIONS = (5, 6, 7, 8)
# For each number of channels in a file, those that make RGB or RGBA. One is grey, and two are grey and alpha.
_TO_RGB: dict[int, list[int] | slice] = {1: [0, 0, 0], 2: [0, 0, 0, 1], 3: slice(3), 4: slice(4)}


class _Header(NamedTuple):
    """An image's size as stored, before its EXIF orientation is applied."""

    width: int
    height: int
    orientation: int


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turns any failure inside the block into a message that names the file."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each decoder has exceptions of its own
        raise InputError(f"{path}: is damaged, or is not a {path.suffix} picture. Write or copy it again.") from error


def _read_header(path: Path) -> _Header:
    orientation = 1
    suffix = path.suffix.lower()
    if suffix == ".exr":
        low, high = OpenEXR.File(str(path), header_only=True).header()["dataWindow"]
        width, height = (int(b) - int(a) + 1 for a, b in zip(low, high))
    elif suffix == ".npy":
        height, width = np.load(path, mmap_mode="r", allow_pickle=False).shape[:2]
    elif suffix == ".hdr":
        with path.open("rb") as file:
            after_comments = file.read(_MAX_HDR_HEADER_BYTES).split(b"\n\n", 1)[1]
        _, rows, _, columns, *_ = after_comments.split(maxsplit=4)  # as in "-Y 512 +X 1024"
        height = int(rows)
        width = int(columns)
    else:
        with Image.open(path) as image:
            width, height = image.size
            if "exif" in image.info and image.format != "TIFF":  # both libraries turn a TIFF upright themselves
                orientation = image.getexif().get(_EXIF_ORIENTATION, 1)
    if not 0 < width * height <= MAX_PIXELS:
        raise InputError(f"{path}: claims {width} x {height} pixels; the limit is {MAX_PIXELS:,}. Make it smaller.")
    return _Header(width, height, orientation)


def image_size(path: Path) -> tuple[int, int]:
    """The width and height that `read_image` will give, without decoding."""
    with _reading(path):
        width, height, orientation = _read_header(path)
    return (height, width) if orientation in _SIDEWAYS_ORIENTATIONS else (width, height)


def read_image(path: Path) -> np.ndarray:
    """Upright float32 RGB or RGBA, [H, W, 3 or 4], with no colour conversion.

    Integers are scaled to [0, 1]. NaN and negative values become 0, and infinite ones the brightest finite value.
    """
    with _reading(path):
        header = _read_header(path)
        if path.suffix.lower() == ".exr":
            pixels = _decode_exr(path)
        elif path.suffix.lower() == ".npy":
            pixels = np.load(path, allow_pickle=False)
        else:
            pixels = _decode_with_opencv(path, header.orientation)
        pixels = pixels.reshape(*pixels.shape[:2], -1)
        pixels = pixels[..., _TO_RGB[pixels.shape[2]]]
    if pixels.dtype.kind in "ui":
        return np.ascontiguousarray(pixels, np.float32) / np.float32(np.iinfo(pixels.dtype).max)
    pixels = np.ascontiguousarray(pixels, np.float32)
    finite = np.isfinite(pixels)
    if not finite.all():
        pixels = np.nan_to_num(pixels, posinf=pixels[finite].max(initial=1), neginf=0)
    return np.maximum(pixels, 0)


def _decode_exr(path: Path) -> np.ndarray:
    channels = OpenEXR.File(str(path), separate_channels=True).channels()
    names = ["R", "G", "B"] if "R" in channels else ["Y"] * 3
    if "A" in channels:
        names.append("A")
    return np.stack([channels[name].pixels for name in names], -1)


def _decode_with_opencv(path: Path, orientation: int) -> np.ndarray:
    """OpenCV keeps 16-bit colour, which Pillow does not."""
    pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    quarter_turns, mirrored = _TO_UPRIGHT.get(orientation, (0, False))
    if mirrored:
        pixels = pixels[:, ::-1]
    return _swap_red_and_blue(np.rot90(pixels, quarter_turns))


def _swap_red_and_blue(pixels: np.ndarray) -> np.ndarray:
    """Converts RGB(A) to OpenCV's BGR(A), or back. A grey image, [H, W], is returned as it is."""
    if pixels.ndim != 3:
        return pixels
    channel_order = [2, 1, 0, 3][: pixels.shape[2]]
    return pixels[..., channel_order]


def read_mask(path: Path) -> np.ndarray:
    """[H, W], 1 on the object and 0 off it, whether the file has 0/1, 0/255, a colour or an alpha channel."""
    pixels = read_image(path)
    has_alpha = pixels.shape[2] == 4 and pixels[..., 3].min() < 1
    values = pixels[..., 3] if has_alpha else pixels[..., :3].max(-1)
    return (values > values.max() / 2).astype(np.float32)


def resized(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """The image resampled by area averaging, or the same array if it has that size already."""
    if pixels.shape[:2] == (height, width):
        return pixels
    return cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)


def to_bytes(display: np.ndarray) -> np.ndarray:
    """Values in [0, 1], clipped and rounded to uint8."""
    return (display.clip(0, 1) * 255 + 0.5).astype(np.uint8)


def encode_png(display: np.ndarray) -> bytes:
    """The PNG of a grey [H, W], RGB or RGBA image: uint8, uint16, or floats in [0, 1], which get 8 bits."""
    pixels = display if display.dtype.kind == "u" else to_bytes(display)
    _, encoded = cv2.imencode(".png", _swap_red_and_blue(pixels))
    return encoded.tobytes()


def write_png(path: Path, display: np.ndarray) -> None:
    """Writes an image that `encode_png` accepts, atomically and with no colour conversion."""
    write_bytes(path, encode_png(display))


def write_exr(path: Path, linear: np.ndarray) -> None:
    """Writes linear RGB or RGBA, [H, W, 3 or 4], atomically and as float32."""
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    channels = {"RGBA"[: linear.shape[2]]: np.ascontiguousarray(linear, np.float32)}
    with replacing(path) as scratch:
        scratch.touch()  # raises OSError where OpenEXR would raise something vaguer
        OpenEXR.File(header, channels).write(str(scratch))
