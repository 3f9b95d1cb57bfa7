"""The box around the object that a capture's cameras look at, from its sparse points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MAX_POINTS = 20_000
_MIN_POINTS = 8
_CENTRAL_SHARE = 0.4  # of a picture's half-width
_FRONT_PERCENTILE = 30  # of the depths in the middle of a picture; the rest may be hidden, or background
_SURFACE_WEIGHT = 0.05  # against the axes, which say nothing of depth when they are parallel
_WIDE_SHOT_PERCENTILE = 75  # close-ups show only a part of the object
_STRAY_PERCENTILE = 0.5
_MARGIN = 0.05  # of the longest side


class Box(NamedTuple):
    """Two opposite corners, along the world's axes."""

    min: Float[np.ndarray, "3"]
    max: Float[np.ndarray, "3"]


def find_object_box(
    poses: Float[np.ndarray, "N 3 4"], half_angles: Float[np.ndarray, "N"], points: Float[np.ndarray, "P 3"]
) -> Box | None:
    """The box of the points that lie within the pictures' width of where the cameras aim. None if too few do.

    Args:
        poses: From camera to world, in OpenGL axes.
        half_angles: Half of each field of view along the picture's longer side, in radians.
        points: Sparse points on the object and its surroundings.
    """
    points = points[:: len(points) // _MAX_POINTS + 1]
    eyes = poses[:, :, 3]
    axes = -poses[:, :, 2]
    aimed_at = [_point_aimed_at(*camera, points) for camera in zip(eyes, axes, half_angles)]
    surface_points = [point for point in aimed_at if point is not None]
    if not surface_points:
        return None

    # The point nearest to all the axes, drawn a little towards the surface that they hit.
    projectors = np.eye(3) - axes[:, :, None] * axes[:, None, :]
    matrix = projectors.mean(0) + _SURFACE_WEIGHT * np.eye(3)
    target = (projectors @ eyes[:, :, None]).mean(0)[:, 0] + _SURFACE_WEIGHT * np.median(surface_points, 0)
    centre = np.linalg.solve(matrix, target)

    half_widths = np.linalg.norm(eyes - centre, axis=1) * np.sin(half_angles)
    radius = np.percentile(half_widths, _WIDE_SHOT_PERCENTILE)
    near = points[np.linalg.norm(points - centre, axis=1) < radius]
    if len(near) < _MIN_POINTS:
        return None
    low, high = np.percentile(near, [_STRAY_PERCENTILE, 100 - _STRAY_PERCENTILE], axis=0)
    margin = _MARGIN * (high - low).max()
    return Box(low - margin, high + margin)


def _point_aimed_at(
    eye: Float[np.ndarray, "3"], axis: Float[np.ndarray, "3"], half_angle: float, points: Float[np.ndarray, "P 3"]
) -> Float[np.ndarray, "3"] | None:
    """Where a camera's axis meets the nearer points in the middle of its picture."""
    offsets = points - eye
    depths = offsets @ axis
    sideways = np.linalg.norm(offsets - depths[:, None] * axis, axis=1)
    central_depths = depths[sideways < _CENTRAL_SHARE * np.tan(half_angle) * depths]
    if len(central_depths) < _MIN_POINTS:
        return None
    return eye + np.percentile(central_depths, _FRONT_PERCENTILE) * axis
