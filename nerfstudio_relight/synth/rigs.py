"""Where the cameras and lights of a synthetic capture stand."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nerfstudio_relight.dataparsers.capture import HOLD_OUT_EVERY, SINGLE_VIEW_DISTANCE
from nerfstudio_relight.dataparsers.layouts.bigs import LAST_TRAINING_LIGHT
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight
from nerfstudio_relight.synth.stage import looking_at_origin

_DISTANCE, _IRRADIANCE = 4.0, 2.8


class Shot(NamedTuple):
    view: View
    light: Light
    held_out: bool


Rig = Callable[[int, int, np.random.Generator], list[Shot]]
"""From the number of images, their size and a source of chance."""


def _dome(count: int, random: np.random.Generator, lowest: float = 0.05) -> np.ndarray:
    """Evenly spread directions above the horizon, in random order."""
    heights = lowest + (0.98 - lowest) * (np.arange(count) + 0.5) / count
    azimuths = np.arange(count) * math.pi * (3 - math.sqrt(5)) + random.uniform(0, 2 * math.pi)
    rings = np.sqrt(1 - heights**2)
    return random.permutation(np.stack([rings * np.cos(azimuths), rings * np.sin(azimuths), heights], -1))


def _views(count: int, size: int, random: np.random.Generator) -> list[View]:
    return [looking_at_origin(_DISTANCE * direction, size) for direction in _dome(count, random, 0.12)]


def _lamps(count: int, random: np.random.Generator) -> list[PointLight]:
    return [PointLight(_DISTANCE * direction, [_IRRADIANCE * _DISTANCE**2] * 3) for direction in _dome(count, random)]


def free_rig(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Each image has its own view and its own point light."""
    splits = (images, False), (math.ceil(images / 12), True)
    return [
        Shot(*pair, held_out)
        for count, held_out in splits
        for pair in zip(_views(count, size, random), _lamps(count, random))
    ]


def light_stage(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Every one of a few views under each of a few lights; the held-out images are from `free_rig`."""
    lamps = _lamps(min(LAST_TRAINING_LIGHT, math.ceil(math.sqrt(images))), random)
    views = _views(math.ceil(images / len(lamps)), size, random)
    held_out = [shot for shot in free_rig(images, size, random) if shot.held_out]
    return [Shot(view, lamp, False) for lamp in lamps for view in views] + held_out


def turntable(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Distant lights that are fixed to the camera; every eighth of them is held out."""
    directions = _dome(9, random, 0.6)
    views = _views(max(math.ceil(images / 9), 2), size, random)
    return [
        Shot(
            view,
            DirectionalLight(view.camera_to_world[:, :3].numpy() @ direction, [_IRRADIANCE] * 3),
            index % HOLD_OUT_EVERY == 0,
        )
        for view in views
        for index, direction in enumerate(directions)
    ]


def by_view(rig: Rig) -> Rig:
    """The same grid of views and lights, with the last view held out."""

    def split(images: int, size: int, random: np.random.Generator) -> list[Shot]:
        shots = rig(images, size, random)
        uses = Counter(id(shot.view) for shot in shots)
        grid = sorted((shot for shot in shots if uses[id(shot.view)] > 1), key=lambda shot: shot.view.numbers())
        return [shot._replace(held_out=shot.view is grid[-1].view) for shot in grid]

    return split


def flash(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """The light is on the camera, except in the held-out images, which test relighting."""
    shots, intensity = free_rig(images, size, random), [_IRRADIANCE * _DISTANCE**2] * 3
    return [
        shot if shot.held_out else shot._replace(light=PointLight(shot.view.eye.tolist(), intensity)) for shot in shots
    ]


def walk_around(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Ordinary photographs, under one map."""
    return [shot._replace(light=EnvironmentLight.built_in("dusk")) for shot in free_rig(images, size, random)]


def fixed_view(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """One camera overhead, placed as the parsers place it, under distant lights."""
    view = looking_at_origin((0, 0, SINGLE_VIEW_DISTANCE), size, math.sqrt(0.5))
    directions = _dome(images, random, 0.3)
    return [
        Shot(view, DirectionalLight(d, [_IRRADIANCE] * 3), index % HOLD_OUT_EVERY == 0)
        for index, d in enumerate(directions)
    ]
