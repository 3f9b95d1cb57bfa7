"""Colour spaces, and their conversion to the one that everything else uses: linear light in sRGB's primaries."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]
"""From a file's values, scaled to [0, 1], to linear light."""

# Chromaticities are the CIE x and y of red, green, blue and white.
_D65 = (0.3127, 0.3290)
_ACES_WHITE = (0.32168, 0.33767)
REC_709 = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, *_D65)  # which sRGB shares
REC_2020 = (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65)
DISPLAY_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060, *_D65)
ADOBE_1998 = (0.64, 0.33, 0.21, 0.71, 0.15, 0.06, *_D65)
ACES_AP0 = (0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.0770, *_ACES_WHITE)
ACES_AP1 = (0.713, 0.293, 0.165, 0.830, 0.128, 0.044, *_ACES_WHITE)

_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_SAME_PRIMARIES = 2e-3  # in any entry of the matrix; files round their numbers
_MAX_ENCODED = 1e4  # so that a power of a stray float stays finite
_ROWS_PER_STRIP = 64
_HDR_WHITE_NITS = 203  # the brightness of white paper, by ITU-R BT.2408
_HLG_WHITE_SIGNAL = 0.75


@dataclass(frozen=True, eq=False)
class ColourSpace:
    """What a file's pixel values mean."""

    name: str
    curves: tuple[Curve, ...]
    """One each for red, green and blue."""
    matrix: np.ndarray | None = None
    """[3, 3], from its linear RGB to ours. None if they are the same."""

    def white(self) -> float:
        """The linear value of the brightest grey that an integer file can hold."""
        return float(self.curves[1](np.ones(1))[0])


def linear_curve(values: np.ndarray) -> np.ndarray:
    """The curve of values that are linear already."""
    return values


def srgb_curve(values: np.ndarray) -> np.ndarray:
    """sRGB's decoding curve, which goes on past 1."""
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def gamma_curve(gamma: float) -> Curve:
    """A pure power."""
    return lambda values: values**gamma


def _rec_709_curve(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0.081, values / 4.5, ((values + 0.099) / 1.099) ** (1 / 0.45))


def _pq_curve(values: np.ndarray) -> np.ndarray:
    """SMPTE ST 2084."""
    root = values ** (1 / 78.84375)
    nits = 10_000 * (np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125)
    return nits / _HDR_WHITE_NITS


def _hlg_curve(values: np.ndarray) -> np.ndarray:
    """Hybrid log-gamma, to the scene's light."""

    def scene_light(signal: np.ndarray) -> np.ndarray:
        return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)

    return scene_light(values) / scene_light(np.array(_HLG_WHITE_SIGNAL))


def matrix_from_xyz(to_xyz: np.ndarray) -> np.ndarray | None:
    """A `ColourSpace.matrix` from a space's RGB-to-XYZ matrix. Its white becomes ours, by Bradford's adaptation."""
    ours_to_xyz = _rgb_to_xyz(REC_709)
    cone_gains = (_BRADFORD @ ours_to_xyz.sum(1)) / (_BRADFORD @ to_xyz.sum(1))
    adaptation = np.linalg.inv(_BRADFORD) @ np.diag(cone_gains) @ _BRADFORD
    matrix = np.linalg.inv(ours_to_xyz) @ adaptation @ to_xyz
    if not (np.abs(matrix) < 1e3).all():
        raise ValueError("the primaries span no colour space")
    return None if np.abs(matrix - np.eye(3)).max() < _SAME_PRIMARIES else matrix


def _rgb_to_xyz(chromaticities: Sequence[float]) -> np.ndarray:
    x, y = np.reshape(chromaticities, (4, 2)).T
    xyz = np.stack([x, y, 1 - x - y])
    primaries = xyz[:, :3]
    white = xyz[:, 3] / y[3]
    return primaries * np.linalg.solve(primaries, white)


def colour_space(name: str, curve: Curve, chromaticities: Sequence[float] = REC_709) -> ColourSpace:
    """The space with one curve for all channels, and the x and y of its red, green, blue and white."""
    return ColourSpace(name, (curve,) * 3, matrix_from_xyz(_rgb_to_xyz(chromaticities)))


SRGB = colour_space("sRGB", srgb_curve)
LINEAR = colour_space("linear", linear_curve)
ADOBE_RGB = colour_space("Adobe RGB", gamma_curve(563 / 256), ADOBE_1998)

# The code points of ITU-T H.273, by which HEIC and PNG name a space. 2 is "unspecified".
_CODED_PRIMARIES = {
    1: ("Rec. 709", REC_709),
    2: ("Rec. 709", REC_709),
    5: ("PAL", (0.64, 0.33, 0.29, 0.60, 0.15, 0.06, *_D65)),
    6: ("NTSC", (0.630, 0.340, 0.310, 0.595, 0.155, 0.070, *_D65)),
    9: ("Rec. 2020", REC_2020),
    11: ("DCI-P3", (*DISPLAY_P3[:6], 0.314, 0.351)),
    12: ("Display P3", DISPLAY_P3),
}
_CODED_CURVES: dict[int, tuple[str, Curve]] = {
    **dict.fromkeys((1, 6, 14, 15), ("Rec. 709", _rec_709_curve)),
    **dict.fromkeys((2, 13), ("sRGB", srgb_curve)),
    4: ("gamma 2.2", gamma_curve(2.2)),
    5: ("gamma 2.8", gamma_curve(2.8)),
    8: ("linear", linear_curve),
    16: ("PQ", _pq_curve),
    18: ("HLG", _hlg_curve),
}


@functools.cache
def coded_colour_space(primaries: int, transfer: int) -> ColourSpace | None:
    """The space with these H.273 code points, or None if one of them is not known."""
    if primaries not in _CODED_PRIMARIES or transfer not in _CODED_CURVES:
        return None
    primaries_name, chromaticities = _CODED_PRIMARIES[primaries]
    curve_name, curve = _CODED_CURVES[transfer]
    if chromaticities == REC_709 and curve is srgb_curve:
        return SRGB
    return colour_space(f"{primaries_name} with the {curve_name} curve", curve, chromaticities)


def to_linear(rgb: np.ndarray, space: ColourSpace, maximum: int) -> np.ndarray:
    """Linear float32 RGB, [H, W, 3]. A colour outside our gamut loses its negative part.

    Args:
        rgb: [H, W, 3], as uint8, uint16, or float32 that is not negative. A float array may be overwritten.
        space: What the values mean.
        maximum: The integer that stands for 1.
    """
    linear = np.ascontiguousarray(rgb) if rgb.dtype == np.float32 else np.empty(rgb.shape, np.float32)
    # Working in strips keeps the temporary arrays small, so that there is just one float copy of the image.
    for top in range(0, len(rgb), _ROWS_PER_STRIP):
        rows = slice(top, top + _ROWS_PER_STRIP)
        _apply_curves(rgb[rows], space, maximum, out=linear[rows])
        if space.matrix is not None:
            np.maximum(cv2.transform(linear[rows], space.matrix), 0, out=linear[rows])
    return linear


def _apply_curves(rgb: np.ndarray, space: ColourSpace, maximum: int, out: np.ndarray) -> None:
    if rgb.dtype == np.uint8:
        cv2.LUT(rgb, _lookup_table(space, maximum, 2**8)[:, None], dst=out)
    elif rgb.dtype == np.uint16:
        table = _lookup_table(space, maximum, 2**16)
        for channel in range(3):
            out[..., channel] = table[rgb[..., channel], channel]
    else:
        for channel, curve in enumerate(space.curves):
            if curve is not linear_curve:
                out[..., channel] = curve(rgb[..., channel].clip(max=_MAX_ENCODED))


@functools.lru_cache(maxsize=8)
def _lookup_table(space: ColourSpace, maximum: int, length: int) -> np.ndarray:
    """[length, 3]: each integer's linear value in each channel."""
    values = np.minimum(np.arange(length) / maximum, 1)
    return np.stack([curve(values) for curve in space.curves], -1).astype(np.float32)
