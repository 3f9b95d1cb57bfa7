"""The two files that RTI viewers open: PTM 1.2 (.ptm), and hemispherical harmonics (.rti).

Both hold, for each pixel, the 8-bit coefficients of a function from the light's direction to a display colour.
Directions have x to the right of the picture, y up it, and z towards the camera.
"""

import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import scipy.special
from jaxtyping import Float

from nerfstudio_relight.files.atomic import replacing

PTM_TERMS = 6
_MIN_SPAN = 1e-4  # of a coefficient's values, so that a constant one has a scale


def ptm_basis(directions: Float[np.ndarray, "L 3"]) -> Float[np.ndarray, "L 6"]:
    """The biquadratic of Malzbender et al. (2001) at unit directions, in the file's order."""
    u, v, _ = directions.T
    return np.stack([u * u, v * v, u * v, u, v, np.ones_like(u)], 1)


def hsh_basis(directions: Float[np.ndarray, "L 3"], terms: int) -> Float[np.ndarray, "L terms"]:
    """The first 4, 9 or 16 hemispherical harmonics (Gautron et al., 2004), in the file's order and with its signs."""
    x, y, z = directions.T
    azimuth = np.arctan2(y, x)
    stretched = 2 * z.clip(0, 1) - 1  # the hemisphere is mapped onto a whole sphere
    columns = []
    for degree in range(math.isqrt(terms)):
        for signed_order in range(-degree, degree + 1):
            order = abs(signed_order)
            factorials = math.factorial(degree - order) / math.factorial(degree + order)
            polar = math.sqrt((2 * degree + 1) / (2 * math.pi) * factorials) * scipy.special.lpmv(
                order, degree, stretched
            )
            wave = np.cos if signed_order < 0 else np.sin
            columns.append(-math.sqrt(2) * polar * wave(order * azimuth) if order else polar)
    return np.stack(columns, 1)


class _Spool:
    """Strips of coefficients, kept on disk until their range is known, since that comes first in the file."""

    def __init__(self, file: IO[bytes], terms: int) -> None:
        self._file = file
        self._shapes: list[tuple[int, ...]] = []
        self.lowest = np.full(terms, np.inf, np.float32)
        self.highest = np.full(terms, -np.inf, np.float32)

    def add(self, strip: Float[np.ndarray, "terms *rest"]) -> None:
        planes = strip.reshape(len(strip), -1)
        self.lowest = np.minimum(self.lowest, planes.min(1))
        self.highest = np.maximum(self.highest, planes.max(1))
        self._shapes.append(strip.shape)
        self._file.write(np.ascontiguousarray(planes, np.float32).data)

    def quantized(self, step: np.ndarray, zero: np.ndarray) -> Iterator[np.ndarray]:
        """Each strip as the bytes `value / step + zero`, with its terms moved to the last axis."""
        self._file.seek(0)
        for terms, *rest in self._shapes:
            codes = np.empty((*rest, terms), np.uint8)
            for term in range(terms):
                plane = np.frombuffer(self._file.read(4 * math.prod(rest)), np.float32).reshape(rest)
                codes[..., term] = (plane / float(step[term]) + (float(zero[term]) + 0.5)).clip(0, 255)
            yield codes


def write_rti(
    path: Path, size: tuple[int, int], terms: int, strips: Iterable[Float[np.ndarray, "terms h W 3"]]
) -> None:
    """Writes coefficients of `hsh_basis` for colours from 0 to 1, atomically. The strips run from the top down."""
    width, height = size
    with replacing(path) as scratch, scratch.open("wb") as file, tempfile.TemporaryFile(dir=path.parent) as spooled:
        spool = _Spool(spooled, terms)
        for strip in strips:
            spool.add(strip)
        span = np.maximum(spool.highest - spool.lowest, _MIN_SPAN)
        # The 3 is the kind of basis; after the terms come 2, for a function a colour, and 1 byte a coefficient.
        file.write(f"#HSH1.2\n3\n{width} {height} 3\n{terms} 2 1\n".encode())
        file.write(np.concatenate([span, spool.lowest]).astype("<f4").tobytes())
        for codes in spool.quantized(step=span / 255, zero=-spool.lowest * 255 / span):
            file.write(codes.data)


def write_rgb_ptm(path: Path, size: tuple[int, int], strips: Iterable[Float[np.ndarray, "6 h W 3"]]) -> None:
    """Writes coefficients of `ptm_basis` for colours from 0 to 1, atomically. The strips run from the top down."""
    _write_ptm(path, size, "RGB", ((strip, None) for strip in strips))


def write_lrgb_ptm(
    path: Path, size: tuple[int, int], strips: Iterable[tuple[Float[np.ndarray, "6 h W"], Float[np.ndarray, "h W 3"]]]
) -> None:
    """As `write_rgb_ptm`, in half the bytes: a strip is a luminance's coefficients, and the colour that it scales."""
    _write_ptm(path, size, "LRGB", ((luminance[..., None], colour) for luminance, colour in strips))


def _write_ptm(
    path: Path, size: tuple[int, int], kind: str, strips: Iterable[tuple[np.ndarray, np.ndarray | None]]
) -> None:
    """The file has a whole picture of coefficients for each channel, then any colours. Rows run upwards."""
    width, height = size
    with (
        replacing(path) as scratch,
        scratch.open("wb") as file,
        tempfile.TemporaryFile(dir=path.parent) as spooled_coefficients,
        tempfile.TemporaryFile(dir=path.parent) as spooled_colours,
    ):
        spool = _Spool(spooled_coefficients, PTM_TERMS)
        colours = _Spool(spooled_colours, terms=3)
        for coefficients, colour in strips:
            spool.add(coefficients)
            if colour is not None:
                colours.add(np.moveaxis(colour, -1, 0))

        # The bias is the whole number that stands for 0, so the range must hold 0. A step is spared for rounding.
        lowest = np.minimum(spool.lowest, 0)
        step = np.maximum(np.maximum(spool.highest, 0) - lowest, _MIN_SPAN) / 254
        bias = np.ceil(-lowest / step).astype(int)
        scales = " ".join(f"{255 * each:.8f}" for each in step)
        file.write(f"PTM_1.2\nPTM_FORMAT_{kind}\n{width}\n{height}\n{scales}\n{' '.join(map(str, bias))}\n".encode())

        start = file.tell()
        plane_bytes = width * height * PTM_TERMS
        rows_below = height
        for codes in spool.quantized(step, bias):
            rows_below -= len(codes)
            for channel in range(codes.shape[2]):
                file.seek(start + channel * plane_bytes + rows_below * width * PTM_TERMS)
                file.write(codes[::-1, :, channel].tobytes())
        rows_below = height
        for codes in colours.quantized(step=np.full(3, 1 / 255), zero=np.zeros(3)):
            rows_below -= len(codes)
            file.seek(start + plane_bytes + rows_below * width * 3)
            file.write(codes[::-1].tobytes())
