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

_DISTANCE = 4.0  # of cameras and point lights from the origin
_IRRADIANCE = (2.8, 2.8, 2.8)  # at the origin
_INTENSITY = tuple(value * _DISTANCE**2 for value in _IRRADIANCE)
_MAX_HEIGHT = 0.98  # the z of the highest direction on a dome
_TRAINING_IMAGES_PER_TEST_IMAGE = 12
_TURNTABLE_LIGHTS = 9

_PHONE_DISTANCE = 2.4
_PHONE_TURNS = 3
_PHONE_HEIGHTS = (0.2, 0.9)  # the z of its direction, at the start and at the end
_PHONE_SHAKE = 0.04
PHONE_FLASH_OFFSET = (0.07, 0.04, 0.0)
"""From the lens, in the camera's axes: 13 mm at a distance of 40 cm."""


class Shot(NamedTuple):
    """The camera and light of one image, in the world frame."""

    view: View
    light: Light
    held_out: bool


Rig = Callable[[int, int, np.random.Generator], list[Shot]]
"""Plans a capture, from the rough number of training images, their side in pixels, and a random generator."""


def _dome(count: int, random: np.random.Generator, min_height: float) -> np.ndarray:
    """Unit directions, [count, 3], on a Fibonacci spiral above z = `min_height`, in random order."""
    heights = min_height + (_MAX_HEIGHT - min_height) * (np.arange(count) + 0.5) / count
    golden_angle_steps = np.arange(count) * math.pi * (3 - math.sqrt(5))
    azimuths = golden_angle_steps + random.uniform(0, 2 * math.pi)
    radii = np.sqrt(1 - heights**2)
    directions = np.stack([radii * np.cos(azimuths), radii * np.sin(azimuths), heights], -1)
    return random.permutation(directions)


def _views(count: int, size: int, random: np.random.Generator) -> list[View]:
    return [looking_at_origin(_DISTANCE * direction, size) for direction in _dome(count, random, min_height=0.12)]


def _point_lights(count: int, random: np.random.Generator) -> list[PointLight]:
    return [PointLight(_DISTANCE * direction, _INTENSITY) for direction in _dome(count, random, min_height=0.05)]


def free_rig(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Each image has its own view and its own point light."""

    def shots(count: int, held_out: bool) -> list[Shot]:
        views = _views(count, size, random)
        lights = _point_lights(count, random)
        return [Shot(view, light, held_out) for view, light in zip(views, lights)]

    train = shots(images, held_out=False)
    test = shots(math.ceil(images / _TRAINING_IMAGES_PER_TEST_IMAGE), held_out=True)
    return train + test


def light_stage(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Every one of a few views under each of a few lights; the held-out images are from `free_rig`."""
    light_count = min(LAST_TRAINING_LIGHT, math.ceil(math.sqrt(images)))
    lights = _point_lights(light_count, random)
    views = _views(math.ceil(images / light_count), size, random)
    train = [Shot(view, light, held_out=False) for light in lights for view in views]
    test = [shot for shot in free_rig(images, size, random) if shot.held_out]
    return train + test


def turntable(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Directional lights that are fixed to the camera; every eighth of them is held out."""
    directions = _dome(_TURNTABLE_LIGHTS, random, min_height=0.6)
    view_count = max(math.ceil(images / _TURNTABLE_LIGHTS), 2)
    shots = []
    for view in _views(view_count, size, random):
        rotation = view.camera_to_world[:, :3].numpy()
        for index, direction in enumerate(directions):
            light = DirectionalLight(rotation @ direction, _IRRADIANCE)
            shots.append(Shot(view, light, held_out=index % HOLD_OUT_EVERY == 0))
    return shots


def hold_out_last_view(rig: Rig) -> Rig:
    """The same grid of views and lights, ordered by view, with the last view held out. Other shots are dropped."""

    def split_by_view(images: int, size: int, random: np.random.Generator) -> list[Shot]:
        shots = rig(images, size, random)
        shots_per_view = Counter(id(shot.view) for shot in shots)
        grid = [shot for shot in shots if shots_per_view[id(shot.view)] > 1]
        grid.sort(key=lambda shot: shot.view.numbers())
        return [shot._replace(held_out=shot.view is grid[-1].view) for shot in grid]

    return split_by_view


def flash(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """The light is on the camera, except in the held-out images, which test relighting."""
    return [
        shot if shot.held_out else shot._replace(light=PointLight(shot.view.eye.tolist(), _INTENSITY))
        for shot in free_rig(images, size, random)
    ]


def phone_video(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """A hand-held spiral, in order, with a torch beside a wide lens. The held-out images are from `free_rig`."""
    intensity = [value * _PHONE_DISTANCE**2 for value in _IRRADIANCE]
    shots = []
    for share in np.linspace(0, 1, images):
        azimuth = 2 * math.pi * _PHONE_TURNS * share
        height = np.interp(share, (0, 1), _PHONE_HEIGHTS)
        level = math.sqrt(1 - height**2)
        direction = np.array([level * math.cos(azimuth), level * math.sin(azimuth), height])
        view = looking_at_origin(_PHONE_DISTANCE * direction, size)
        # The camera is moved after it is aimed, so that the object wanders about the picture.
        view.camera_to_world[:, 3] += view.eye.new_tensor(random.normal(0, _PHONE_SHAKE, 3))
        torch_position = view.camera_to_world.numpy() @ (*PHONE_FLASH_OFFSET, 1)
        shots.append(Shot(view, PointLight(torch_position, intensity), held_out=False))
    return shots + [shot for shot in free_rig(images, size, random) if shot.held_out]


def walk_around(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """Ordinary photographs, under one environment map."""
    return [shot._replace(light=EnvironmentLight.built_in("dusk")) for shot in free_rig(images, size, random)]


def fixed_view(images: int, size: int, random: np.random.Generator) -> list[Shot]:
    """One camera overhead, placed as the dataparsers place it, under directional lights."""
    view = looking_at_origin((0, 0, SINGLE_VIEW_DISTANCE), size, half_width=math.sqrt(0.5))
    directions = _dome(images, random, min_height=0.3)
    return [
        Shot(view, DirectionalLight(direction, _IRRADIANCE), held_out=index % HOLD_OUT_EVERY == 0)
        for index, direction in enumerate(directions)
    ]
