"""The direction of a light, from its highlight on a mirror ball in the photograph."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.ndimage

from nerfstudio_relight.dataparsers.capture import Capture, Frame, hold_out, read_photograph, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import find_file, finite_array, first_file
from nerfstudio_relight.lighting.lights import DirectionalLight

_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".exr")
_MIN_BALL_PIXELS = 20
_MIN_HIGHLIGHT_CONTRAST = 2  # the ball's peak brightness over its median


def measured_light(frame: Frame, ball: Sequence[float]) -> DirectionalLight:
    """The light, of irradiance 1 and in the world frame, that makes the highlight on a mirror ball.

    Args:
        frame: The photograph, at the size of its file.
        ball: The x and y of the ball's centre, and its radius, in pixels.
    """
    x, y, radius = finite_array(ball, "the mirror ball's x, y and radius", (3,))
    view_ray = _ray_through(frame, *_find_highlight(frame, x, y, radius))

    # The ball's outline fixes it only up to scale, so its centre is put at distance 1.
    rim_offsets = radius * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    rim_rays = np.array([_ray_through(frame, x + dx, y + dy) for dx, dy in rim_offsets])
    centre = rim_rays.mean(0) / np.linalg.norm(rim_rays.mean(0))
    ball_radius = np.linalg.norm(np.cross(centre, rim_rays), axis=-1).mean()

    # Intersect the view ray with the ball, and reflect it there.
    closest_approach = view_ray @ centre
    half_chord = np.sqrt(max(closest_approach**2 - 1 + ball_radius**2, 0))
    hit = view_ray * (closest_approach - half_chord)
    normal = (hit - centre) / ball_radius
    reflected = view_ray - 2 * (view_ray @ normal) * normal
    return DirectionalLight((frame.camera_rotation() @ reflected).tolist())


def _find_highlight(frame: Frame, x: float, y: float, radius: float) -> tuple[float, float]:
    """The centroid of the strongest bright spot on the ball, as x and y in pixels."""
    unmasked = read_photograph(dataclasses.replace(frame, mask=None))
    brightness = unmasked.linear.mean(-1).numpy()
    rows, columns = np.indices(brightness.shape) + 0.5
    on_ball = np.hypot(columns - x, rows - y) < radius
    if on_ball.sum() < _MIN_BALL_PIXELS:
        raise InputError(
            f"{frame.image}: a ball at {x:g}, {y:g} of radius {radius:g} is not in the picture. "
            "Give its place in pixels."
        )
    peak = brightness[on_ball].max()
    median = np.median(brightness[on_ball])
    if peak <= _MIN_HIGHLIGHT_CONTRAST * median:
        raise InputError(f"{frame.image}: the mirror ball shows no highlight. Check its place, or remove the image.")
    threshold = 0.3 * peak + 0.7 * median
    excess = np.where(on_ball, brightness - threshold, 0).clip(min=0)
    labels, spot_count = scipy.ndimage.label(excess)
    spot_strengths = scipy.ndimage.sum_labels(excess, labels, range(1, spot_count + 1))
    strongest_label = 1 + np.argmax(spot_strengths)
    excess *= labels == strongest_label
    return np.average(columns, weights=excess), np.average(rows, weights=excess)


def _ray_through(frame: Frame, x: float, y: float) -> np.ndarray:
    """The unit direction through a pixel position, in OpenGL camera axes."""
    fx, fy, cx, cy = frame.intrinsics.in_pixels(*frame.size)
    direction = np.array([(x - cx) / fx, (cy - y) / fy, -1])
    return direction / np.linalg.norm(direction)


def read(folder: Path, ball: Sequence[float]) -> Capture:
    """A folder of photographs from one view, with no file of lights. `ball` is as for `measured_light`."""
    mask = first_file([find_file(folder, "mask.png")])
    images = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in _SUFFIXES and path != mask)
    frames = (single_view_frame(image, light=None, mask=mask) for image in images)
    return hold_out([dataclasses.replace(frame, light=measured_light(frame, ball)) for frame in frames])
