"""The one description of a camera, to which every layout converts: its intrinsics and its pose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.lens import Lens
from nerfstudio_relight.files.text import finite_array

OPENCV_TO_OPENGL = (1, -1, -1)  # the signs of a camera's x, y and z axes; the same converts back
ROTATION_TOLERANCE = 0.02  # in any entry of R^T R - I
_EXACT_ROTATION = 1e-5  # likewise: no more than rounding
_ASPECT_TOLERANCE = 0.02  # as a fraction of the width


@dataclass(frozen=True)
class Intrinsics:
    """A camera in units of the image's width (fx, cx) and height (fy, cy), so any image size fits it."""

    fx: float
    fy: float
    cx: float
    cy: float
    lens: Lens = field(default_factory=Lens)
    crop_radius: float | None = None
    """Of a fisheye's image circle about the principal point, in units of the width."""
    size_is_assumed: bool = field(default=False, compare=False)
    """Whether the file gave a principal point in pixels, but not the size of the image that it is for."""

    def __post_init__(self) -> None:
        if not (0 < self.fx < 1e6 and 0 < self.fy < 1e6 and math.isfinite(self.cx + self.cy)):
            raise ValueError("expected a positive focal length and a finite principal point")

    @classmethod
    def from_pixels(cls, fx: float, fy: float, cx: float, cy: float, size: Sequence[float]) -> "Intrinsics":
        """A pinhole camera, from values in pixels of an image whose width and height are `size`."""
        return cls(float(fx) / size[0], float(fy) / size[1], float(cx) / size[0], float(cy) / size[1])

    def in_pixels(self, width: int, height: int) -> tuple[float, float, float, float]:
        """fx, fy, cx and cy for an image of that size."""
        return self.fx * width, self.fy * height, self.cx * width, self.cy * height


def aspect_ratios_differ(size: Sequence[float], reference: Sequence[float]) -> bool:
    """Whether two sizes, each a width and a height, differ in shape by more than rounding explains."""
    width, height = size
    reference_width, reference_height = reference
    scaled_width = width * reference_height / height
    return abs(scaled_width - reference_width) > _ASPECT_TOLERANCE * reference_width + 1


def pose(matrix: Any) -> tuple[float, ...]:
    """A `Frame.camera_to_world` from a file's 4 x 4 or 3 x 4 matrix, checked and with any scale removed."""
    rows = finite_array(matrix, "the camera's matrix", (4, 4), (3, 4))
    rotation = _nearest_rotation(rows[:3, :3], ROTATION_TOLERANCE)
    if len(rows) == 4 and np.abs(rows[3, :3]).max() > _EXACT_ROTATION:
        raise ValueError("expected the camera's position in the last column of its matrix, not the last row")
    return tuple(np.column_stack([rotation, rows[:3, 3]]).flatten().tolist())


def from_opencv(rotation: Any, translation: Any, tolerance: float = ROTATION_TOLERANCE) -> tuple[float, ...]:
    """A `Frame.camera_to_world` from a world-to-camera rotation [3, 3] and translation [3] in OpenCV axes."""
    to_world = _nearest_rotation(finite_array(rotation, "the camera's rotation", (3, 3)), tolerance).T
    position = -to_world @ finite_array(translation, "the camera's translation", (3,))
    return pose(np.column_stack([to_world * OPENCV_TO_OPENGL, position]))


def _nearest_rotation(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Only a true rotation has its transpose for its inverse, which every projection relies on."""
    axes = matrix / np.linalg.norm(matrix, axis=0).clip(min=1e-30)
    error = np.abs(axes.T @ axes - np.eye(3)).max()
    if error > tolerance:
        raise ValueError("expected the camera's matrix to hold a rotation and a position")
    if error < _EXACT_ROTATION:
        return axes
    left, _, right = np.linalg.svd(matrix)
    return left @ right
