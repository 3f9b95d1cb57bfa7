"""The direction of a light, from its highlight on a mirror ball in the photograph."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from nerfstudio_relight.dataparsers.capture import Capture, Frame, LeftOut, read_photograph
from nerfstudio_relight.dataparsers.folder import photographs_in
from nerfstudio_relight.dataparsers.lens import Lens
from nerfstudio_relight.dataparsers.single_view import single_view_capture, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.lighting.lights import DirectionalLight

_MIN_BALL_PIXELS = 20
_MIN_HIGHLIGHT_CONTRAST = 2  # the ball's peak brightness over its median
_MIN_RELATIVE_STRENGTH = 0.2  # a lamp's highlight over the typical one; less is a reflection of something else
_NO_LAMP = "since the mirror ball shows no highlight as bright as the lamp's in the other images"


class Ball(NamedTuple):
    """A mirror ball's outline, in pixels of the image file."""

    x: float
    y: float
    radius: float


class _Highlight(NamedTuple):
    """The strongest bright spot on a ball."""

    x: float
    y: float
    strength: float
    """Its linear brightness above the ball's median. 0 if nothing stands out."""


def read(folder: Path, ball: Sequence[float]) -> Capture:
    """A folder of photographs from one view, with no file of lights. `ball` is the x, y and radius of a `Ball`."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give --data the folder of the photographs.")
    if not all(map(math.isfinite, ball)):
        raise InputError(f"expected the mirror ball's x, y and radius to be finite, got {tuple(ball)}")
    towards_camera = DirectionalLight((0, 0, 1))  # until it is measured
    capture = single_view_capture(
        [single_view_frame(image, towards_camera) for image in photographs_in(folder)], folder
    )
    capture = dataclasses.replace(
        capture, layout="photographs with a mirror ball", unlisted_reason="as other formats or in other folders"
    )
    return with_measured_lights(capture, {frame.image: Ball(*ball) for frame in capture.train + capture.test})


def with_measured_lights(capture: Capture, balls: Mapping[Path, Ball]) -> Capture:
    """Points the directional light of each image in `balls` at its lamp, and leaves out those that show no lamp."""
    frames = [frame for frame in capture.train + capture.test if frame.image in balls]
    if not frames:
        return capture
    highlights = {frame.image: _find_highlight(frame, balls[frame.image]) for frame in frames}
    strengths = {frame.image: highlights[frame.image].strength / _irradiance(frame) for frame in frames}
    typical_strength = np.median(list(strengths.values()))
    if typical_strength == 0:
        dark = [image.name for image, strength in strengths.items() if strength == 0]
        raise InputError(
            f"{frames[0].image.parent}: the mirror ball shows no highlight in {some_of(dark, 5)}. Check its place."
        )
    unlit = [image for image, strength in strengths.items() if strength < _MIN_RELATIVE_STRENGTH * typical_strength]
    if unlit:
        warnings.warn(f"Left out, {_NO_LAMP}: {some_of([image.name for image in unlit], 20)}.", stacklevel=2)

    def measured(frame: Frame) -> Frame:
        if frame.image not in balls or not isinstance(frame.light, DirectionalLight):
            return frame
        direction = _light_direction(frame, balls[frame.image], highlights[frame.image])
        return dataclasses.replace(frame, light=dataclasses.replace(frame.light, direction=direction.tolist()))

    return dataclasses.replace(
        capture,
        train=[measured(frame) for frame in capture.train if frame.image not in unlit],
        test=[measured(frame) for frame in capture.test if frame.image not in unlit],
        left_out=(*capture.left_out, *(LeftOut(image, _NO_LAMP) for image in unlit)),
    )


def _irradiance(frame: Frame) -> float:
    assert isinstance(frame.light, DirectionalLight)
    return max(*frame.light.irradiance, 1e-30)


def _light_direction(frame: Frame, ball: Ball, highlight: _Highlight) -> np.ndarray:
    """The world direction towards the light that makes the highlight."""
    view_ray = _ray_through(frame, highlight.x, highlight.y)

    # The ball's outline fixes it only up to scale, so its centre is put at distance 1.
    rim_offsets = ball.radius * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    rim_rays = np.array([_ray_through(frame, ball.x + dx, ball.y + dy) for dx, dy in rim_offsets])
    centre = rim_rays.mean(0) / np.linalg.norm(rim_rays.mean(0))
    ball_radius = np.linalg.norm(np.cross(centre, rim_rays), axis=-1).mean()

    # Intersect the view ray with the ball, and reflect it there.
    closest_approach = view_ray @ centre
    half_chord = np.sqrt(max(closest_approach**2 - 1 + ball_radius**2, 0))
    hit = view_ray * (closest_approach - half_chord)
    normal = (hit - centre) / ball_radius
    reflected = view_ray - 2 * (view_ray @ normal) * normal
    return frame.camera_rotation() @ reflected


def _find_highlight(frame: Frame, ball: Ball) -> _Highlight:
    width, height = frame.size
    left, right = np.clip([ball.x - ball.radius, ball.x + ball.radius + 1], 0, width).astype(int)
    top, bottom = np.clip([ball.y - ball.radius, ball.y + ball.radius + 1], 0, height).astype(int)
    columns, rows = np.meshgrid(np.arange(left, right) + 0.5, np.arange(top, bottom) + 0.5)
    on_ball = np.hypot(columns - ball.x, rows - ball.y) < ball.radius
    if on_ball.sum() < _MIN_BALL_PIXELS:
        raise InputError(
            f"{frame.image}: a ball at {ball.x:g}, {ball.y:g} of radius {ball.radius:g} is not in the picture. "
            "Give its place in pixels."
        )
    no_lens = dataclasses.replace(frame.intrinsics, lens=Lens())
    as_in_file = dataclasses.replace(frame, mask=None, ignore_mask=None, intrinsics=no_lens)
    brightness = read_photograph(as_in_file).linear[top:bottom, left:right].mean(-1).numpy()
    peak = brightness[on_ball].max()
    median = np.median(brightness[on_ball])
    if peak <= _MIN_HIGHLIGHT_CONTRAST * median:
        return _Highlight(ball.x, ball.y, strength=0)
    threshold = 0.3 * peak + 0.7 * median
    excess = np.where(on_ball, brightness - threshold, 0).clip(min=0)
    labels, spot_count = scipy.ndimage.label(excess)
    spot_strengths = scipy.ndimage.sum_labels(excess, labels, range(1, spot_count + 1))
    strongest_label = 1 + np.argmax(spot_strengths)
    excess *= labels == strongest_label
    return _Highlight(np.average(columns, weights=excess), np.average(rows, weights=excess), float(peak - median))


def _ray_through(frame: Frame, x: float, y: float) -> np.ndarray:
    """The unit direction through a position in the image file, in OpenGL camera axes."""
    fx, fy, cx, cy = frame.intrinsics.in_pixels(*frame.size)
    right, down = frame.intrinsics.lens.undistort((x - cx) / fx, (y - cy) / fy)
    direction = np.array([right, -down, -1])
    return direction / np.linalg.norm(direction)
