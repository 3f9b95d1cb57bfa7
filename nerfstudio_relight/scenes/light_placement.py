"""Lights that suit a scene's size, up axis and brightness, for the viewer and the commands to start from."""

import dataclasses
from collections.abc import Sequence

import torch

from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, turn_about
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight, SpotLight
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.capture_info import CaptureInfo

_KEY_LIGHT_DIRECTION = (0.58, 0.45, 0.68)  # in the home camera's axes: right, up and back
_KEY_LIGHT_DISTANCE = 1.6  # in scene radii
_DEFAULT_IRRADIANCE = 3.0  # about pi, under which a white Lambertian surface has radiance 1


def turned_light(light: Light, capture_info: CaptureInfo, degrees: float) -> Light:
    """The light after orbiting the scene's centre about its up axis. A map rotates about its own up axis."""
    if isinstance(light, EnvironmentLight):
        return EnvironmentLight(light.radiance, light.rotation_deg + degrees, light.scale, light.up, light.source)
    rotation = turn_about(capture_info.up, degrees).double()
    if isinstance(light, DirectionalLight):
        direction = rotation @ rotation.new_tensor(light.direction)
        return dataclasses.replace(light, direction=direction.tolist())
    centre = rotation.new_tensor(capture_info.centre)

    def turned(point: Sequence[float]) -> list[float]:
        return (centre + rotation @ (rotation.new_tensor(point) - centre)).tolist()

    if isinstance(light, SpotLight):
        return dataclasses.replace(light, position=turned(light.position), target=turned(light.target))
    return dataclasses.replace(light, position=turned(light.position))


def key_light(capture_info: CaptureInfo) -> PointLight:
    """A white lamp above and to the right of the home view, bright enough to fill the range of an image."""
    camera_axes = capture_info.home_view().camera_to_world[:, :3]
    direction = camera_axes @ torch.tensor(_KEY_LIGHT_DIRECTION)
    distance = _KEY_LIGHT_DISTANCE * capture_info.radius
    position = torch.tensor(capture_info.centre) + distance * direction
    intensity = white_irradiance(capture_info) * distance**2
    return PointLight(position.tolist(), [intensity] * 3)


def white_irradiance(capture_info: CaptureInfo) -> float:
    """The median irradiance of the training lights at the scene's centre, each in its brightest channel."""
    if not capture_info.lights:
        return _DEFAULT_IRRADIANCE
    lights = LightTable(torch.tensor(capture_info.lights))
    _, irradiance = lights.seen_from(torch.tensor(capture_info.centre))
    return float(irradiance.amax(-1).median())
