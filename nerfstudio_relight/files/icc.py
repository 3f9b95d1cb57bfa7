"""ICC profiles.

Pillow's colour management converts RGB only from 8 bits to 8 bits, which would lose the precision of a 16-bit file and
every value above white. So a profile of curves and a matrix, as nearly all are, is evaluated here.
"""

import functools
import io
import struct

import numpy as np
from PIL import Image, ImageCms

from nerfstudio_relight.files.colour import SRGB, ColourSpace, Curve, gamma_curve, matrix_from_xyz, srgb_curve

MAX_PROFILE_BYTES = 16 * 2**20
_MAX_TAGS = 1024
_HEADER_BYTES = 128
_CURVE_TAGS = (b"rTRC", b"gTRC", b"bTRC")
_PRIMARY_TAGS = (b"rXYZ", b"gXYZ", b"bXYZ")
_PARAMETER_COUNTS = (1, 3, 4, 5, 7)  # of each type of parametric curve
_SAME_CURVE = 5e-4  # in linear light
_TEST_VALUES = np.linspace(0, 1, 256)


@functools.lru_cache(maxsize=8)
def profile_colour_space(profile: bytes) -> ColourSpace | None:
    """The space of a profile, or None if it has tables in place of a matrix. Raises ValueError if it is damaged."""
    if len(profile) > MAX_PROFILE_BYTES:
        raise ValueError(f"it is over {MAX_PROFILE_BYTES >> 20} MB")
    try:
        with np.errstate(all="ignore"):
            return _read_space(_read_tags(profile))
    except (struct.error, LookupError, ArithmeticError) as error:
        raise ValueError("a part of it is missing") from error


def through_tables(image: Image.Image, profile: bytes) -> np.ndarray:
    """An 8-bit RGB or CMYK image as uint8 sRGB, [H, W, 3], by a profile of any kind."""
    converted = ImageCms.profileToProfile(
        image,
        ImageCms.ImageCmsProfile(io.BytesIO(profile)),
        ImageCms.createProfile("sRGB"),
        renderingIntent=ImageCms.Intent.RELATIVE_COLORIMETRIC,
        outputMode="RGB",
    )
    return np.asarray(converted)


def _read_tags(profile: bytes) -> dict[bytes, memoryview]:
    (count,) = struct.unpack_from(">I", profile, _HEADER_BYTES)
    if profile[36:40] != b"acsp" or count > _MAX_TAGS:
        raise ValueError("its header is wrong")
    entries = (struct.unpack_from(">4sII", profile, _HEADER_BYTES + 4 + 12 * index) for index in range(count))
    return {name: memoryview(profile)[offset : offset + size] for name, offset, size in entries}


def _read_space(tags: dict[bytes, memoryview]) -> ColourSpace | None:
    if b"kTRC" in tags:  # a grey profile
        curves = (_read_curve(tags[b"kTRC"]),) * 3
        matrix = None
    elif b"rXYZ" not in tags and b"A2B0" in tags:
        return None
    else:
        curves = tuple(_read_curve(tags[name]) for name in _CURVE_TAGS)  # type: ignore[assignment]
        matrix = matrix_from_xyz(np.column_stack([_fixed_point(tags[name], 8, 3) for name in _PRIMARY_TAGS]))

    samples = np.stack([curve(_TEST_VALUES) for curve in curves])
    if not ((samples >= 0) & (samples < 1e3)).all():
        raise ValueError("one of its curves is out of range")
    if matrix is None and np.abs(samples - srgb_curve(_TEST_VALUES)).max() < _SAME_CURVE:
        return SRGB
    return ColourSpace(f"the ICC profile {_read_description(tags)!r}", curves, matrix)


def _fixed_point(tag: memoryview, offset: int, count: int) -> list[float]:
    return [number / 2**16 for number in struct.unpack_from(f">{count}i", tag, offset)]


def _read_curve(tag: memoryview) -> Curve:
    if tag[:4] == b"para":
        (kind,) = struct.unpack_from(">H", tag, 8)
        return _parametric_curve(kind, _fixed_point(tag, 12, _PARAMETER_COUNTS[kind]))
    if tag[:4] != b"curv":
        raise ValueError("one of its curves is of no known type")
    (count,) = struct.unpack_from(">I", tag, 8)
    entries = np.frombuffer(tag, ">u2", count, offset=12)
    if count < 2:
        return gamma_curve(entries[0] / 2**8 if count else 1.0)
    table = entries / 65535
    last_slope = (table[-1] - table[-2]) * (count - 1)  # for float pixels above 1
    return lambda values: np.interp(values, np.linspace(0, 1, count), table) + last_slope * np.maximum(values - 1, 0)


def _parametric_curve(kind: int, parameters: list[float]) -> Curve:
    """All five types are cases of the last: (a x + b)^g + e from x = d on, and c x + f below."""
    if kind == 0:
        return gamma_curve(parameters[0])
    g, a, b, c, d, e, f = parameters + [0.0] * (7 - len(parameters))
    if kind < 3:  # c is an offset, and the curve is flat below the power's root
        return lambda x: np.maximum(a * x + b, 0) ** g + c
    return lambda x: np.where(x >= d, np.maximum(a * x + b, 0) ** g + e, c * x + f)


def _read_description(tags: dict[bytes, memoryview]) -> str:
    tag = bytes(tags.get(b"desc", b""))
    if tag.startswith(b"mluc"):  # version 4: the first of several translations
        length, offset = struct.unpack_from(">II", tag, 20)
        text = tag[offset : offset + length].decode("utf-16-be", "replace")
    else:
        text = tag[12:].decode("ascii", "replace")
    return text.partition("\0")[0][:60]
