"""Where the cameras and lights of a synthetic capture stand."""

import math
from typing import NamedTuple

import numpy as np

from nerfstudio_relight.dataparsers.bigs import LAST_TRAINING_LIGHT
from nerfstudio_relight.dataparsers.capture import HOLD_OUT_EVERY, SINGLE_VIEW_DISTANCE
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight
from nerfstudio_relight.scenes.view import View
from nerfstudio_relight.synth.stage import looking_at_origin

_DISTANCE, _IRRADIANCE = 4.0, 2.8


class Shot(NamedTuple):
    view: View
    light: Light
    held_out: bool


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
