"""Finding mirror balls in photographs from one view.

A ball is a circle with one highlight in each photograph, which wanders about its middle. Coins and washers are circles
too, and beads have highlights, so the lights that a circle implies must also explain the rest of the picture.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nerfstudio_relight.dataparsers.ball import Ball
from nerfstudio_relight.dataparsers.ball_highlights import close_up, find_highlights, read_brightness
from nerfstudio_relight.dataparsers.ball_outline import find_circles, fit_outline
from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced
from nerfstudio_relight.files.images import resized

_SEARCH_SIDE = 1280  # in pixels; photographs are reduced to this
_SEARCH_FRAMES = 16
_JUDGED_RADIUS = 40  # in pixels; a larger circle's highlights are judged at a reduced size
_REACH = 0.9  # in radii; beyond where a lamp can show, so that too small a circle gives itself away
_MAX_RIVAL = 0.5
_MIN_RELATIVE_STRENGTH = 0.2
_MIN_BALL_RADIUS = 12  # in pixels of the files; a smaller one would give poor lights, and may be a bead or a boss
_MIN_CLEAR_SHARE = 0.75  # of the photographs
_MIN_SPREAD = 0.06  # of the highlights, in radii, in the direction in which it is least
_MAX_OFF_CENTRE = 0.35  # of their mean, in radii
_MIN_OUTLINE_SUPPORT = 0.7
_MAX_OVALITY = 0.15
_HORIZON_RATIOS = (1.25, math.sqrt(2))  # the ball's radius over its horizon's, on a small table and on a wide one
_LOWEST_LAMP = -0.08  # the z of its direction; a grazing lamp may measure a little below the table
_PATCHES = 12  # along a side of the picture
# A circle is dropped if its misfit is above the least times this ratio, plus this margin.
_MISFIT_RATIO = 1.25
_MISFIT_MARGIN = 0.05
_TWIN_RADIUS_RATIO = 1.15
_TWIN_ANGLE = math.radians(15)  # a near lamp is in a different direction from each ball


class _Candidate(NamedTuple):
    """A circle whose highlights are like a ball's."""

    ball: Ball
    support: float
    """The share of its circumference along which there is an edge."""
    lights: Float[np.ndarray, "N 3"]
    is_clear: Bool[np.ndarray, " N"]
    """Which photographs show one highlight."""
    strength: float
    """That of its typical highlight."""


def find_balls(frames: Sequence[Frame]) -> list[Ball]:
    """The best mirror ball and any others like it, or nothing. Outlines are approximate, in pixels of the files."""
    width, height = frames[0].size
    step = math.ceil(max(width, height) / _SEARCH_SIDE)
    columns = max(1, width // step)
    rows = max(1, height // step)
    pictures = np.stack(
        [
            resized(read_brightness(frame)[: rows * step, : columns * step], columns, rows)
            for frame in evenly_spaced(frames, _SEARCH_FRAMES)
        ]
    )
    candidates = _candidates_among(pictures, find_circles(pictures))
    # The table's horizon, reflected in the ball, is often a clearer circle than the ball's own edge.
    around_horizons = [
        each.ball._replace(radius=each.ball.radius * ratio) for each in candidates for ratio in _HORIZON_RATIOS
    ]
    candidates += _candidates_among(pictures, around_horizons)
    candidates = [each for each in _explaining(candidates, pictures) if _is_usable(each, step)]
    if not candidates:
        return []
    best = max(candidates, key=_merit)
    balls = [best.ball]
    for candidate in sorted(candidates, key=_merit, reverse=True):
        is_apart = all(math.dist(candidate.ball[:2], ball[:2]) > ball.radius for ball in balls)
        if is_apart and _is_twin(candidate, best):
            balls.append(candidate.ball)
    return [ball.scaled(step) for ball in balls]


def _candidates_among(pictures: Float[np.ndarray, "N H W"], circles: list[Ball]) -> list[_Candidate]:
    return list(filter(None, (_as_candidate(pictures, circle) for circle in circles)))


def _as_candidate(pictures: Float[np.ndarray, "N H W"], circle: Ball) -> _Candidate | None:
    if _judged_by_highlights(pictures, circle, support=0) is None:  # the cheaper test comes first
        return None
    outline = fit_outline(pictures, circle, doubt=0.1)
    _, height, width = pictures.shape
    is_in_picture = 0 < outline.ball.x < width and 0 < outline.ball.y < height
    if outline.support < _MIN_OUTLINE_SUPPORT or outline.ovality > _MAX_OVALITY or not is_in_picture:
        return None
    return _judged_by_highlights(pictures, outline.ball, outline.support)


def _judged_by_highlights(pictures: Float[np.ndarray, "N H W"], ball: Ball, support: float) -> _Candidate | None:
    highlights = find_highlights(close_up(pictures, ball, _JUDGED_RADIUS), ball, _REACH)
    x, y, strengths, rivals = np.array(highlights).T
    strength = float(np.median(strengths))
    is_clear = (strengths > _MIN_RELATIVE_STRENGTH * strength) & (rivals < _MAX_RIVAL)
    if is_clear.mean() < _MIN_CLEAR_SHARE:
        return None
    offsets = np.stack([x - ball.x, ball.y - y], 1) / ball.radius
    spread = math.sqrt(max(np.linalg.eigvalsh(np.cov(offsets[is_clear].T))[0], 0))
    if spread < _MIN_SPREAD or np.linalg.norm(offsets[is_clear].mean(0)) > _MAX_OFF_CENTRE:
        return None
    normal_z = np.sqrt(np.maximum(1 - (offsets**2).sum(1, keepdims=True), 0))
    lights = 2 * normal_z * np.hstack([offsets, normal_z]) - (0, 0, 1)
    return _Candidate(ball, support, lights, is_clear, strength)


def _explaining(candidates: list[_Candidate], pictures: Float[np.ndarray, "N H W"]) -> list[_Candidate]:
    """Those whose lights explain the pictures about as well as any.

    That rules out the table's reflected horizon inside a chrome ball, and a washer around a ball: both are circles with
    the ball's highlights, but their radius puts the lamps too low or too high.
    """
    patches = np.stack([resized(picture, _PATCHES, _PATCHES).ravel() for picture in pictures])
    patches /= patches.mean(0) + 0.1 * patches.mean()
    misfits = [_lambertian_misfit(patches[each.is_clear], each.lights[each.is_clear]) for each in candidates]
    limit = _MISFIT_RATIO * min(misfits, default=0) + _MISFIT_MARGIN
    return [each for each, misfit in zip(candidates, misfits) if misfit <= limit]


def _is_usable(candidate: _Candidate, step: int) -> bool:
    """`step` is the width of the candidate's pixels, in those of the files."""
    lamps_below = int((candidate.lights[candidate.is_clear, 2] < _LOWEST_LAMP).sum())
    is_large = candidate.ball.radius * step >= _MIN_BALL_RADIUS
    return is_large and lamps_below <= 1


def _lambertian_misfit(patches: Float[np.ndarray, "N P"], lights: Float[np.ndarray, "N 3"]) -> float:
    """How far the typical patch's brightness is from a linear function of the light's direction."""
    residuals = patches - lights @ np.linalg.lstsq(lights, patches, rcond=None)[0]
    return float(np.median(np.sqrt((residuals**2).sum(0) / max(len(lights) - 3, 1))))


def _merit(candidate: _Candidate) -> float:
    """A larger ball measures more finely."""
    return (
        candidate.support**2 * float(candidate.is_clear.mean()) * math.sqrt(candidate.ball.radius * candidate.strength)
    )


def _is_twin(candidate: _Candidate, best: _Candidate) -> bool:
    """Whether it is a second ball of the same make, which shows the same lights."""
    radii = (candidate.ball.radius, best.ball.radius)
    if max(radii) > _TWIN_RADIUS_RATIO * min(radii) or candidate.strength < best.strength / 2:
        return False
    cosines = (candidate.lights * best.lights).sum(1)[candidate.is_clear & best.is_clear]
    return bool(np.median(cosines) > math.cos(_TWIN_ANGLE))
