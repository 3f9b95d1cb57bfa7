"""The colour of a light from its temperature."""

import functools

import numpy as np

WHITE_KELVIN = 6500.0
_WAVELENGTHS = np.arange(380.0, 781.0, 5.0)  # nanometres
_SECOND_RADIATION_CONSTANT = 1.4388e7  # nanometre kelvins
_XYZ_TO_RGB = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])
_LUMINANCE = np.array([0.2126, 0.7152, 0.0722])

# The CIE 1931 observer as sums of skewed Gaussians (Wyman, Sloan and Shirley, 2013). Each lobe is a height, a peak, and
# the widths below and above the peak.
_OBSERVER_LOBES = (
    ((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
    ((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
    ((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
)


def black_body_xyz(kelvin: float) -> np.ndarray:
    """The CIE XYZ [3] of a black body, with Y = 1."""
    spectrum = _WAVELENGTHS**-5 / np.expm1(_SECOND_RADIATION_CONSTANT / (_WAVELENGTHS * kelvin))
    xyz = np.array([sum(_lobe(*lobe) for lobe in lobes) @ spectrum for lobes in _OBSERVER_LOBES])
    return xyz / xyz[1]


@functools.lru_cache(maxsize=64)
def temperature_colour(kelvin: float) -> tuple[float, ...]:
    """A black body's linear RGB at luminance 1, for a camera that is balanced so that 6500 K is white."""
    rgb = (_XYZ_TO_RGB @ black_body_xyz(kelvin)) / (_XYZ_TO_RGB @ black_body_xyz(WHITE_KELVIN))
    in_gamut = rgb.clip(min=0)
    return tuple((in_gamut / (_LUMINANCE @ in_gamut)).tolist())


def _lobe(height: float, peak: float, width_below: float, width_above: float) -> np.ndarray:
    width = np.where(peak > _WAVELENGTHS, width_below, width_above)
    return height * np.exp(-0.5 * ((_WAVELENGTHS - peak) / width) ** 2)
