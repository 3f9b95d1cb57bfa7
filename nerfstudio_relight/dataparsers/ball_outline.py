"""Circles that stay put while the light moves: finding them, and fitting one to a fraction of a pixel."""

import functools
import math
from typing import NamedTuple

import cv2
import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Complex, Float

from nerfstudio_relight.dataparsers.ball import Ball
from nerfstudio_relight.files.images import resized

MIN_RADIUS = 8
"""In pixels: the smallest circle that `find_circles` looks for."""
_SMALL_RADII = np.arange(MIN_RADIUS, 2 * MIN_RADIUS, 1.0)
_OCTAVE_RADII = np.arange(2 * MIN_RADIUS, 4 * MIN_RADIUS + 1, 1.0)
_RING_WIDTH = 0.7  # a standard deviation, in pixels
_DARK_LEVEL = 0.02  # of the mean brightness; below it, contrast is taken for noise
_EDGE_CONTRAST = 0.08  # the gradient of log brightness, per pixel, that counts as half an edge
_MIN_SUPPORT = 0.12
_CIRCLES_PER_OCTAVE = 40
_SPOKES = 180
_SAMPLES_PER_PIXEL = 4  # along a spoke
_MIN_EDGE_WIDTH = 1.5  # in pixels
_EDGE_WIDTH = 0.015  # in radii; a ball stands above the object, so it is seldom in focus
_FIT_ROUNDS = 4
_REWEIGHTINGS = 8


class Outline(NamedTuple):
    """A fitted circle."""

    ball: Ball
    support: float
    """The share of its circumference along which there is an edge."""
    ovality: float
    """The best ellipse's long half-axis less its short one, in radii."""


def find_circles(pictures: Float[np.ndarray, "N H W"]) -> list[Ball]:
    """Likely circles in pictures of linear brightness from one view. Each is right to within a tenth of its radius.

    This is a Hough transform on edge orientations, an octave of radii at a time.
    """
    edges = _steady_edges(pictures)
    circles = _circles_among(edges, _SMALL_RADII) + _circles_among(edges, _OCTAVE_RADII)
    reduction = 1
    while min(pictures.shape[1:]) > 8 * MIN_RADIUS:
        rows, columns = (side // 2 for side in pictures.shape[1:])
        pictures = np.stack([resized(picture[: 2 * rows, : 2 * columns], columns, rows) for picture in pictures])
        reduction *= 2
        circles += [circle.scaled(reduction) for circle in _circles_among(_steady_edges(pictures), _OCTAVE_RADII)]
    return circles


def _steady_edges(pictures: Float[np.ndarray, "N H W"]) -> Complex[np.ndarray, "H W"]:
    """The mean edge at each pixel, as a complex number of twice its angle, so that its sign does not matter.

    An edge counts at most 1 in each picture, so a shadow, which is in one picture only, counts little.
    """
    total = np.zeros(pictures.shape[1:], np.complex64)
    for picture in pictures:
        logarithm = np.log(picture + np.float32(_DARK_LEVEL * picture.mean() + 1e-12))
        across = cv2.Scharr(logarithm, cv2.CV_32F, 1, 0, scale=1 / 32)
        down = cv2.Scharr(logarithm, cv2.CV_32F, 0, 1, scale=1 / 32)
        weight = 1 / (across**2 + down**2 + _EDGE_CONTRAST**2)
        total.real += (across**2 - down**2) * weight
        total.imag += 2 * across * down * weight
    return total / len(pictures)


@functools.cache
def _ring(radius: float) -> Complex[np.ndarray, "K K"]:
    """The kernel whose convolution with `_steady_edges` is 1 at the centre of a perfect circle."""
    half_side = 4 * MIN_RADIUS + 2
    offsets = np.arange(-half_side, half_side + 1)
    positions = offsets + 1j * offsets[:, None]
    weights = np.exp(-0.5 * ((np.abs(positions) - radius) / _RING_WIDTH) ** 2)
    return (weights / weights.sum() * np.exp(-2j * np.angle(positions))).astype(np.complex64)


def _circles_among(edges: Complex[np.ndarray, "H W"], radii: np.ndarray) -> list[Ball]:
    height, width = edges.shape
    margin = len(_ring(MIN_RADIUS)) // 2
    padded = [scipy.fft.next_fast_len(side + 2 * margin) for side in (height, width)]
    spectrum = scipy.fft.fft2(edges, padded)
    support = np.stack([scipy.fft.ifft2(spectrum * scipy.fft.fft2(_ring(r), padded)).real for r in radii])
    support = support[:, margin : margin + height, margin : margin + width]
    is_peak = (support == scipy.ndimage.maximum_filter(support, (3, 5, 5))) & (support > _MIN_SUPPORT)
    best = np.argwhere(is_peak)[np.argsort(-support[is_peak])[:_CIRCLES_PER_OCTAVE]]
    return [Ball(column + 0.5, row + 0.5, radii[index]) for index, row, column in best]


def fit_outline(pictures: Float[np.ndarray, "N H W"], guess: Ball, doubt: float) -> Outline:
    """The circle through the steady edge that is within `doubt` radii of `guess`."""
    angles = np.arange(_SPOKES) * (2 * math.pi / _SPOKES)
    # To first order, a shifted and slightly oval circle is this far from the guessed centre.
    terms = np.stack([np.ones(_SPOKES), np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)], 1)
    ball = guess
    oval = np.zeros(2)
    edge_width = max(_MIN_EDGE_WIDTH, _EDGE_WIDTH * guess.radius)
    for search in np.geomspace(max(doubt * guess.radius, edge_width), edge_width, _FIT_ROUNDS):
        expected = ball.radius + terms[:, 3:] @ oval
        distances, strengths = _edge_along_spokes(pictures, ball, angles, expected, search, edge_width)
        solution = _robust_fit(terms, distances, strengths, tolerance=search / 4)
        radius, shift_x, shift_y = solution[:3].tolist()
        oval = solution[3:]
        ball = Ball(ball.x + shift_x, ball.y + shift_y, radius)
    on_outline = (np.abs(terms @ solution - distances) < edge_width / 3) & (strengths > 0)
    return Outline(ball, float(on_outline.mean()), 2 * math.hypot(*oval) / max(ball.radius, 1))


def _edge_along_spokes(
    pictures: np.ndarray, ball: Ball, angles: np.ndarray, expected: np.ndarray, search: float, edge_width: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each angle: the distance from the centre to the strongest edge near `expected`, and its contrast."""
    half_span = round(edge_width * _SAMPLES_PER_PIXEL / 2)
    half_count = math.ceil(search * _SAMPLES_PER_PIXEL) + half_span
    distances = expected[:, None] + np.arange(-half_count, half_count + 1) / _SAMPLES_PER_PIXEL
    x = (ball.x - 0.5 + distances * np.cos(angles)[:, None]).astype(np.float32)
    y = (ball.y - 0.5 + distances * np.sin(angles)[:, None]).astype(np.float32)
    spokes = np.stack([cv2.remap(each, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for each in pictures])
    # Steps are taken in linear light: in a logarithm, a blurred edge would move towards its dark side.
    steps = np.abs(spokes[..., 2 * half_span :] - spokes[..., : -2 * half_span])
    levels = spokes.max(-1, keepdims=True) + _DARK_LEVEL * spokes.mean() + 1e-12
    contrast = scipy.ndimage.gaussian_filter((steps / levels).mean(0), 1, mode=("wrap", "nearest"))
    strongest = contrast.argmax(1)
    is_peak = (strongest > 0) & (strongest < contrast.shape[1] - 1)
    return distances[np.arange(len(angles)), strongest + half_span], contrast.max(1) * is_peak


def _robust_fit(terms: np.ndarray, values: np.ndarray, weights: np.ndarray, tolerance: float) -> np.ndarray:
    """Weighted least squares that discounts values more than about `tolerance` from the fit."""
    solution = np.zeros(terms.shape[1])
    solution[0] = np.median(values)
    for _ in range(_REWEIGHTINGS):
        residuals = values - terms @ solution
        weighted = terms.T * (weights / (1 + (residuals / tolerance) ** 2))
        damping = 1e-3 * np.eye(len(solution))  # for a circle with no edge at all
        solution += np.linalg.solve(weighted @ terms + damping, weighted @ residuals)
    return solution
