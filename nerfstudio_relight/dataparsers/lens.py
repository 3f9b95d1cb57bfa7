"""Lens distortion: where a real camera records the ray that a pinhole camera has at (x, y).

Both are on the plane z = 1, in OpenCV's axes. The formulas are those of COLMAP's and nerfstudio's camera models.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

_Points = tuple[np.ndarray, np.ndarray]
_Terms = Mapping[str, float]
_TINY = 1e-12


def _series(r2: np.ndarray, terms: _Terms, names: str) -> np.ndarray:
    """1 + a r^2 + b r^4 + ..., for the terms a, b, ... with these names."""
    total = np.zeros_like(r2)
    for name in reversed(names.split()):
        total = (total + terms[name]) * r2
    return 1 + total


def _tangential(x: np.ndarray, y: np.ndarray, p1: float, p2: float) -> _Points:
    r2 = x * x + y * y
    return 2 * p1 * x * y + p2 * (r2 + 2 * x * x), 2 * p2 * x * y + p1 * (r2 + 2 * y * y)


def _equidistant(x: np.ndarray, y: np.ndarray) -> _Points:
    """An ideal fisheye, whose radius is the angle from the axis."""
    radius = np.maximum(np.hypot(x, y), _TINY)
    scale = np.arctan(radius) / radius
    return x * scale, y * scale


def _polynomial(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    scale = _series(x * x + y * y, terms, "k1 k2 k3 k4")
    dx, dy = _tangential(x, y, terms["p1"], terms["p2"])
    return x * scale + dx, y * scale + dy


def _rational(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    r2 = x * x + y * y
    scale = _series(r2, terms, "k1 k2 k3") / _series(r2, terms, "k4 k5 k6")
    dx, dy = _tangential(x, y, terms["p1"], terms["p2"])
    return x * scale + dx, y * scale + dy


def _fisheye(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    return _polynomial(*_equidistant(x, y), terms)


def _thin_prism_fisheye(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    x, y = _equidistant(x, y)
    r2 = x * x + y * y
    x, y = _polynomial(x, y, terms)
    return x + terms["sx1"] * r2, y + terms["sy1"] * r2


def _fisheye_624(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    x, y = _equidistant(x, y)
    scale = _series(x * x + y * y, terms, "k0 k1 k2 k3 k4 k5")
    x = x * scale
    y = y * scale
    r2 = x * x + y * y
    dx, dy = _tangential(x, y, p1=terms["p1"], p2=terms["p0"])
    return x + dx + (terms["s0"] + terms["s1"] * r2) * r2, y + dy + (terms["s2"] + terms["s3"] * r2) * r2


def _field_of_view(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    radius = np.maximum(np.hypot(x, y), _TINY)
    scale = np.arctan(2 * radius * math.tan(terms["omega"] / 2)) / (radius * terms["omega"])
    return x * scale, y * scale


def _division(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    scale = 2 / (1 + np.sqrt(1 - 4 * terms["k"] * (x * x + y * y)))
    return x * scale, y * scale


def _enhanced_unified(x: np.ndarray, y: np.ndarray, terms: _Terms) -> _Points:
    divisor = terms["alpha"] * np.sqrt(terms["beta"] * (x * x + y * y) + 1) + 1 - terms["alpha"]
    return x / divisor, y / divisor


class _Formula(NamedTuple):
    """What several camera models share."""

    distort: Callable[[np.ndarray, np.ndarray, _Terms], _Points]
    terms: str
    """In the order of a list of `distortion_params`."""
    is_fisheye: bool = False


_POLYNOMIAL = _Formula(_polynomial, "k1 k2 k3 k4 p1 p2")
_FISHEYE = _Formula(_fisheye, "k1 k2 k3 k4 p1 p2", is_fisheye=True)
_FISHEYE_624 = _Formula(_fisheye_624, "k0 k1 k2 k3 k4 k5 p0 p1 s0 s1 s2 s3", is_fisheye=True)
_FORMULAS = {
    **dict.fromkeys(("PERSPECTIVE", "SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV"), _POLYNOMIAL),
    **dict.fromkeys(
        ("SIMPLE_FISHEYE", "FISHEYE", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE", "OPENCV_FISHEYE"), _FISHEYE
    ),
    **dict.fromkeys(("FISHEYE624", "RAD_TAN_THIN_PRISM_FISHEYE"), _FISHEYE_624),
    **dict.fromkeys(("SIMPLE_DIVISION", "DIVISION"), _Formula(_division, "k")),
    "FULL_OPENCV": _Formula(_rational, "k1 k2 p1 p2 k3 k4 k5 k6"),
    "THIN_PRISM_FISHEYE": _Formula(_thin_prism_fisheye, "k1 k2 p1 p2 k3 k4 sx1 sy1", is_fisheye=True),
    "FOV": _Formula(_field_of_view, "omega"),
    "EUCM": _Formula(_enhanced_unified, "alpha beta"),
}


def term_names(model: str) -> list[str]:
    """A camera model's distortion terms. Raises ValueError for a model that has no pinhole picture."""
    if model not in _FORMULAS:
        raise ValueError(
            f"camera_model {model[:40]} is not a perspective or fisheye camera; cut perspective views from such images"
        )
    return _FORMULAS[model].terms.split()


@dataclass(frozen=True)
class Lens:
    """A camera model with its distortion terms. The default has no distortion."""

    model: str = "PINHOLE"
    values: tuple[float, ...] = (0.0,) * 6
    """In the order of `term_names`."""

    def distorts(self) -> bool:
        """Whether the picture differs from a pinhole camera's."""
        return any(self.values) or _FORMULAS[self.model].is_fisheye

    def distort(self, x: np.ndarray, y: np.ndarray) -> _Points:
        """Where the rays through the points (x, y) are recorded. NaN for a ray that the lens does not take in."""
        if not self.distorts():
            return x, y
        with np.errstate(all="ignore"):
            return _FORMULAS[self.model].distort(x, y, dict(zip(term_names(self.model), self.values)))

    def undistort(self, x: float, y: float) -> tuple[float, float]:
        """The inverse of `distort`, for one point."""
        if not self.distorts():
            return x, y
        solution = scipy.optimize.root(lambda point: np.subtract(self.distort(*point), (x, y)), (x, y))
        return solution.x[0], solution.x[1]
