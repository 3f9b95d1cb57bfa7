"""From a scene to a picture for people: a backdrop, exposure and a tone curve. The viewer and the commands share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, radiance_along, turn_about
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight, seen_from
from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.scene import Scene

ToneCurve = Literal["clip", "reinhard", "filmic"]
_NUMBERS = ("roughness", "metallic", "normal", "occlusion")
_NOT_LIGHT = ("albedo", "depth", *_NUMBERS)  # shown as they are, with no exposure or tone curve


@dataclass(frozen=True)
class DisplaySettings:
    component: str = "relit"
    exposure: float = 0.0
    """In stops."""
    tone_curve: ToneCurve = "clip"
    show_map: bool = False
    background: Sequence[float] = (0.0, 0.0, 0.0)


def component_names(scene: Scene) -> tuple[str, ...]:
    return "relit", *scene.components, "depth"


def displayed(component: str, values: Tensor, coverage: Tensor) -> Tensor:
    """Colours get the sRGB curve, and numbers are shown in proportion."""
    if component not in _NUMBERS:
        return to_srgb(values)
    return ((values + coverage) / 2 if component == "normal" else values).clamp(0, 1)


def develop(scene: Scene, view: View, lights: Sequence[Light] | None, look: DisplaySettings) -> dict[str, Tensor]:
    """The outputs of `render`, with `linear` and `rgb` as `look` asks. `linear` has exposure and no tone curve."""
    outputs = scene.render(view, lights, components=[] if look.component in ("relit", "depth") else [look.component])
    coverage = outputs["accumulation"]
    if look.component == "depth":
        farthest = float((view.eye.cpu() - torch.tensor(scene.capture_info.centre)).norm()) + scene.capture_info.radius
        linear = (
            from_srgb(((farthest - outputs["depth"]) / (2 * scene.capture_info.radius)).clamp(0, 1)).expand(-1, -1, 3)
            * coverage
        )
    else:
        linear = outputs["linear" if look.component == "relit" else look.component]
    shown = linear
    if look.component in _NUMBERS:
        shown = from_srgb(displayed(look.component, linear, coverage))
    if look.component not in _NOT_LIGHT:
        for light in lights or ():
            if look.show_map and isinstance(light, EnvironmentLight):
                linear = torch.addcmul(linear, 1 - coverage, radiance_along(light, view.to(linear.device).rays()))
                outputs["accumulation"] = torch.ones_like(coverage)
        linear = linear * 2**look.exposure if look.exposure else linear
        shown = _compressed(linear, look.tone_curve)
    if any(look.background):
        shown = torch.addcmul(shown, 1 - outputs["accumulation"], from_srgb(shown.new_tensor(look.background)))
    rgb = outputs["rgb"] if shown is outputs["linear"] else to_srgb(shown)
    return outputs | {"linear": linear, "rgb": rgb, "accumulation": coverage}


def _compressed(linear: Tensor, curve: ToneCurve) -> Tensor:
    if curve == "reinhard":
        return linear / (1 + linear)
    if curve == "filmic":  # Narkowicz's fit to the ACES curve
        x = 0.6 * linear
        return x * (2.51 * x + 0.03) / (x * (2.43 * x + 0.59) + 0.14)
    return linear


def turned_light(light: Light, capture_info: CaptureInfo, degrees: float) -> Light:
    """The light after an orbit about the scene's up axis; a map turns about its own."""
    if isinstance(light, EnvironmentLight):
        return EnvironmentLight(light.radiance, light.rotation_deg + degrees, light.scale, light.up, light.source)
    rotation = turn_about(capture_info.up, degrees).double()
    if isinstance(light, DirectionalLight):
        return DirectionalLight((rotation @ rotation.new_tensor(light.direction)).tolist(), light.irradiance)
    centre = rotation.new_tensor(capture_info.centre)
    return PointLight((centre + rotation @ (rotation.new_tensor(light.position) - centre)).tolist(), light.intensity)


def key_light(capture_info: CaptureInfo) -> PointLight:
    """A lamp above and to the right of the home view, bright enough to fill the range of a picture."""
    centre, pose = torch.tensor(capture_info.centre), capture_info.home_view().camera_to_world
    direction = pose[:, :3] @ torch.tensor([0.58, 0.45, 0.68])
    distance = 1.6 * capture_info.radius
    return PointLight((centre + distance * direction).tolist(), [white_irradiance(capture_info) * distance**2] * 3)


def white_irradiance(capture_info: CaptureInfo) -> float:
    """About as much light as the capture had."""
    if not capture_info.lights:
        return 3.0
    table = torch.tensor(capture_info.lights)
    return float(seen_from(torch.tensor(capture_info.centre), table)[1].amax(-1).median())
