"""Close-ups of a mirror ball, and the lamp's highlight in each."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from nerfstudio_relight.dataparsers.ball import Ball, Highlight
from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.dataparsers.lens import Lens
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import resized

_MARGIN = 1.3  # half a close-up's side, in radii
_MAX_RADIUS = 256  # in pixels of a close-up; this bounds the memory
_MIN_BALL_PIXELS = 20
_MIN_CONTRAST = 2  # a highlight's brightness over the ball's median
_WIDEST_HIGHLIGHT = 0.6  # in radii
_SPOT_LEVEL = 0.3  # where a spot ends, as a share of the peak
_MIN_FRAMES_FOR_MEDIAN = 6


class CloseUps(NamedTuple):
    """The same square of several photographs."""

    brightness: Float[np.ndarray, "N S S"]
    """Linear. Beyond the photograph's edge, the edge is repeated."""
    left: int
    top: int
    step: int
    """The width of a pixel here, in pixels of the file."""

    def to_file(self, ball: Ball) -> Ball:
        """A circle in these pixels, in those of the file."""
        return Ball(self.left + ball.x * self.step, self.top + ball.y * self.step, ball.radius * self.step)

    def from_file(self, ball: Ball) -> Ball:
        """The inverse of `to_file`."""
        return Ball(ball.x - self.left, ball.y - self.top, ball.radius).scaled(1 / self.step)

    def bounds(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top, in pixels of the file."""
        side = self.brightness.shape[1] * self.step
        return self.left, self.left + side, self.top + side, self.top


def read_brightness(frame: Frame) -> Float[np.ndarray, "H W"]:
    """The mean of the linear channels, with no mask applied and no distortion removed."""
    no_lens = dataclasses.replace(frame.intrinsics, lens=Lens())
    as_in_file = dataclasses.replace(frame, mask=None, ignore_mask=None, ignored_discs=(), intrinsics=no_lens)
    return cv2.transform(read_photograph(as_in_file).linear.numpy(), np.full((1, 3), 1 / 3))


def read_close_ups(frames: Sequence[Frame], balls: Sequence[Ball]) -> list[CloseUps]:
    """The surroundings of each ball. A photograph is decoded once, and only one is held at a time."""
    for ball in balls:
        _check_in_picture(frames[0], ball)
    by_frame = [[close_up(picture[None], ball) for ball in balls] for picture in map(read_brightness, frames)]
    return [
        of_ball[0]._replace(brightness=np.concatenate([each.brightness for each in of_ball]))
        for of_ball in zip(*by_frame)
    ]


def close_up(pictures: Float[np.ndarray, "N H W"], ball: Ball, max_radius: int = _MAX_RADIUS) -> CloseUps:
    """The square around a ball, reduced by a whole factor until the radius is at most `max_radius` pixels."""
    step = math.ceil(ball.radius / max_radius)
    side = 2 * math.ceil(_MARGIN * ball.radius / step)
    left = round(ball.x) - side * step // 2
    top = round(ball.y) - side * step // 2
    rows = np.arange(top, top + side * step).clip(0, pictures.shape[1] - 1)
    columns = np.arange(left, left + side * step).clip(0, pictures.shape[2] - 1)
    squares = pictures[:, rows[:, None], columns]
    return CloseUps(np.stack([resized(square, side, side) for square in squares]), left, top, step)


def _check_in_picture(frame: Frame, ball: Ball) -> None:
    width, height = frame.size
    centre_is_inside = 0 <= ball.x <= width and 0 <= ball.y <= height
    size_fits = math.sqrt(_MIN_BALL_PIXELS / math.pi) <= ball.radius <= max(width, height)
    if not centre_is_inside or not size_fits:
        raise InputError(
            f"{frame.image}: a ball at {ball.x:g}, {ball.y:g} of radius {ball.radius:g} is not in the picture. "
            "Give its place in pixels."
        )


def find_highlights(close_ups: CloseUps, ball: Ball, reach: float) -> list[Highlight]:
    """The highlight in each close-up, looked for within `reach` radii of the ball's centre."""
    local = close_ups.from_file(ball)
    centres = np.arange(close_ups.brightness.shape[1]) + 0.5
    distances = np.hypot(centres - local.x, centres[:, None] - local.y) / local.radius
    # A window or a room light is reflected at the same place in every picture.
    has_enough_frames = len(close_ups.brightness) >= _MIN_FRAMES_FOR_MEDIAN
    steady = np.median(close_ups.brightness, 0) if has_enough_frames else np.float32(0)
    kernel_side = 2 * math.ceil(_WIDEST_HIGHLIGHT * local.radius / 2) + 1
    kernel = np.ones((kernel_side, kernel_side), np.uint8)
    searched = distances < reach

    highlights = []
    for brightness in close_ups.brightness:
        # The top-hat removes what is wider than a highlight, such as a red ball's shading.
        spots = cv2.morphologyEx(np.maximum(brightness - steady, 0), cv2.MORPH_TOPHAT, kernel)
        spots[distances >= 1] = 0
        floor = (_MIN_CONTRAST - 1) * float(np.median(brightness[searched]))
        spot = _strongest_spot(spots, searched, floor)
        x, y, _ = close_ups.to_file(Ball(spot.x, spot.y, 0)) if spot.strength else ball
        highlights.append(spot._replace(x=x, y=y))
    return highlights


def _strongest_spot(spots: np.ndarray, searched: np.ndarray, floor: float) -> Highlight:
    """The centroid of the connected spot with the most light, among those whose centroid is in `searched`."""
    nothing = Highlight(0, 0, strength=0)
    peak = float(spots[searched].max())
    if peak <= floor:
        return nothing
    excess = np.maximum(spots - _SPOT_LEVEL * peak, 0)
    count, labels = cv2.connectedComponents((excess > 0).view(np.uint8))
    rows, columns = np.nonzero(labels)
    members = labels[rows, columns] - 1
    weights = excess[rows, columns]
    light = np.bincount(members, weights, count - 1)
    x = np.bincount(members, weights * columns) / light
    y = np.bincount(members, weights * rows) / light
    light *= searched[y.round().astype(int), x.round().astype(int)]
    strongest, *others = np.argsort(-light)
    if light[strongest] == 0:
        return nothing
    rival = light[others[0]] / light[strongest] if others else 0
    strength = weights[members == strongest].max() + _SPOT_LEVEL * peak
    return Highlight(float(x[strongest]) + 0.5, float(y[strongest]) + 0.5, float(strength), float(rival))
