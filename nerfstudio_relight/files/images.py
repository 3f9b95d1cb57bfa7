"""Reading and writing images at their full precision."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import OpenEXR
from PIL import Image

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files import icc
from nerfstudio_relight.files.atomic import replacing, write_bytes
from nerfstudio_relight.files.colour import LINEAR, SRGB, ColourSpace, to_linear
from nerfstudio_relight.files.image_formats.arrays import open_hdr, open_npy
from nerfstudio_relight.files.image_formats.base import ImageFile, check_size
from nerfstudio_relight.files.image_formats.camera import RAW_SUFFIXES, open_heic, open_raw
from nerfstudio_relight.files.image_formats.common import open_common
from nerfstudio_relight.files.image_formats.exr import open_exr
from nerfstudio_relight.files.image_formats.tiff import open_tiff
from nerfstudio_relight.files.orientation import oriented, oriented_size

_UNREAD_SUFFIXES = (".avif", ".jxl", ".psd")
IMAGE_SUFFIXES = (
    *(".png", ".exr", ".jpg", ".jpeg", ".tif", ".tiff", ".heic", ".heif", ".hif", ".webp", ".bmp", ".gif", ".jp2"),
    *(".ppm", ".pgm", ".pbm", ".hdr", *RAW_SUFFIXES, *_UNREAD_SUFFIXES),
)
"""What marks a file in a folder as an image. An .npy file is read as one only where it is listed."""

_OPENERS = {
    b"v/1\x01": open_exr,
    b"\x93NUMPY": open_npy,
    b"#?": open_hdr,
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), open_tiff),
}
_MAX_MASK_LABEL = 16  # in a mask whose integers are all smaller, they number its parts
_ASSUMED_SRGB = ColourSpace("sRGB, since no other colour space is stated", SRGB.curves)
_THROUGH_TABLES = ColourSpace("an ICC profile of tables, at 8 bits", SRGB.curves)


class LinearImage(NamedTuple):
    """An image in linear light, in sRGB's primaries."""

    rgb: np.ndarray
    """Float32, [H, W, 3]."""
    alpha: np.ndarray | None
    """Float32, [H, W]. None if the image is opaque."""
    premultiplied: bool
    """Whether `rgb` is multiplied by `alpha`."""
    white: float
    """The value at which the file clips. It is infinite for floats."""


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turns any failure inside the block into a message that names the file."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"{path}: there is no such file. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error
    except Exception as error:  # each decoder has exceptions of its own
        raise InputError(f"{path}: is damaged, or is not a {path.suffix} picture. Write or copy it again.") from error


def open_image(path: Path) -> ImageFile:
    """Reads an image's header. The format is told from the content, except for RAW, which mostly looks like TIFF."""
    with _reading(path):
        file = _opener(path)(path)
    check_size(path, *file.size)
    return file


def _opener(path: Path) -> Callable[[Path], ImageFile]:
    if not path.is_file():
        raise FileNotFoundError
    with path.open("rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    if suffix in _UNREAD_SUFFIXES:
        raise InputError(f"{path}: {suffix} pictures are not read. Convert it to 16-bit TIFF or PNG.")
    if suffix in RAW_SUFFIXES:
        return open_raw
    if start[4:] == b"ftyp":
        return open_heic
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open_common)


def image_size(path: Path) -> tuple[int, int]:
    """The upright width and height, without decoding."""
    file = open_image(path)
    return oriented_size(file.size, file.orientation)


def colour_space_of(path: Path, file: ImageFile) -> ColourSpace:
    """The space of the file's ICC profile, or else what its format says, or else sRGB."""
    if file.icc_profile is None:
        return file.colour_space or _ASSUMED_SRGB
    try:
        return icc.profile_colour_space(bytes(file.icc_profile)) or _THROUGH_TABLES
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: its ICC profile is damaged ({error}). Export it again, as sRGB.") from error


class _Pixels(NamedTuple):
    """A file's values, before any colour conversion."""

    values: np.ndarray
    """[H, W, 1 to 4], as uint8, uint16, or finite float32 that is not negative."""
    maximum: int
    """The value that stands for 1."""

    def rgb(self) -> np.ndarray:
        return self.values[..., :3] if self.values.shape[2] >= 3 else self.values[..., :1].repeat(3, -1)

    def alpha(self) -> np.ndarray | None:
        return self.values[..., -1] if self.values.shape[2] in (2, 4) else None

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.divide(values, self.maximum, dtype=np.float32, order="C")


def _decode(path: Path, file: ImageFile, orientation: int | None) -> _Pixels:
    with _reading(path):
        values = np.atleast_3d(file.decode())
        if values.shape[1::-1] != file.size or not 1 <= values.shape[2] <= 4 or values.dtype.kind not in "buif":
            raise ValueError("the pixels are not those of the header")
    values = oriented(values, file.orientation if orientation is None else orientation)
    if values.dtype.kind == "u" and values.itemsize <= 2:
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return _Pixels(native, maximum=2 ** (file.bit_depth or 8 * values.itemsize) - 1)
    with np.errstate(over="ignore"):
        floats = np.require(values, np.float32, ["C", "W"])
    if values.dtype.kind in "ui":
        floats /= np.iinfo(values.dtype).max
    if not np.isfinite(floats.max()):
        brightest = floats.max(where=np.isfinite(floats), initial=1)
        np.nan_to_num(floats, copy=False, posinf=brightest, neginf=0)
    return _Pixels(np.maximum(floats, 0, out=floats), maximum=1)


def read_image(path: Path, orientation: int | None = None) -> np.ndarray:
    """Float32 RGB or RGBA, [H, W, 3 or 4], with no colour conversion: for data, such as normals.

    Integers are scaled to [0, 1]. NaN and negative values become 0, and infinite ones the brightest finite value.
    The image is upright, unless an EXIF `orientation` is given to apply in place of the file's.
    """
    pixels = _decode(path, open_image(path), orientation)
    alpha = pixels.alpha()
    return pixels.scaled(pixels.rgb() if alpha is None else np.dstack([pixels.rgb(), alpha]))


def read_linear(path: Path, orientation: int | None = None, *, is_linear: bool = False) -> LinearImage:
    """A picture as linear light.

    Args:
        path: The file.
        orientation: An EXIF orientation to apply in place of the file's.
        is_linear: Whether the values are known to be linear, whatever the file says.
    """
    file = open_image(path)
    space = LINEAR if is_linear else colour_space_of(path, file)
    pixels = _decode(path, file, orientation)
    white = math.inf if pixels.values.dtype == np.float32 else space.white()
    stored_alpha = pixels.alpha()
    alpha = None
    if stored_alpha is not None and stored_alpha.min() < pixels.maximum:
        alpha = pixels.scaled(stored_alpha).clip(max=1)

    premultiplied = file.premultiplied
    if alpha is not None and premultiplied and space.curves != LINEAR.curves:
        # The file multiplied its encoded values, so that is undone before the curve.
        pixels = _Pixels(pixels.scaled(pixels.rgb()) / alpha.clip(min=1e-6)[..., None], maximum=1)
        premultiplied = False
    if space is _THROUGH_TABLES and file.icc_profile is not None:
        with _reading(path):
            image = Image.fromarray(to_bytes(pixels.scaled(pixels.rgb())))
            pixels = _Pixels(icc.through_tables(image, file.icc_profile), maximum=255)
    return LinearImage(to_linear(pixels.rgb(), space, pixels.maximum), alpha, premultiplied, white)


def read_mask(path: Path) -> np.ndarray:
    """Upright uint8 [H, W], 1 where the mask is on, whether the file has 0/255, labels, colours or an alpha channel."""
    pixels = _decode(path, open_image(path), orientation=None)
    values = pixels.alpha()
    if values is None or values.min() >= pixels.maximum:
        values = pixels.values[..., 0]
        if pixels.values.shape[2] >= 3:
            values = np.maximum(np.maximum(values, pixels.values[..., 1]), pixels.values[..., 2])
    brightest = values.max()
    has_labels = values.dtype.kind == "u" and brightest < _MAX_MASK_LABEL
    return np.ascontiguousarray(values > (0 if has_labels else brightest / 2)).view(np.uint8)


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


def _swap_red_and_blue(pixels: np.ndarray) -> np.ndarray:
    """Converts RGB(A) to OpenCV's BGR(A), or back. A grey image, [H, W], is returned as it is."""
    if pixels.ndim != 3:
        return pixels
    channel_order = [2, 1, 0, 3][: pixels.shape[2]]
    return pixels[..., channel_order]


def write_png(path: Path, display: np.ndarray) -> None:
    """Writes an image that `encode_png` accepts, atomically and with no colour conversion."""
    write_bytes(path, encode_png(display))


def write_exr(path: Path, linear: np.ndarray) -> None:
    """Writes linear RGB or premultiplied RGBA, [H, W, 3 or 4], atomically and as float32."""
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    channels = {"RGBA"[: linear.shape[2]]: np.ascontiguousarray(linear, np.float32)}
    with replacing(path) as scratch:
        scratch.touch()  # raises OSError where OpenEXR would raise something vaguer
        OpenEXR.File(header, channels).write(str(scratch))
