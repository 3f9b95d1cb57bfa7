"""From a render to an image for display: background, exposure and tone curve. The viewer and the commands share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, radiance_along
from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.ground import ground_of
from nerfstudio_relight.scenes.scene import Scene

ToneCurve = Literal["clip", "reinhard", "filmic"]

_NON_COLOUR_COMPONENTS = ("roughness", "metallic", "normal", "occlusion")  # shown without the sRGB curve
_NON_RADIANCE_COMPONENTS = ("albedo", "depth", *_NON_COLOUR_COMPONENTS)  # shown without exposure or tone curve


@dataclass(frozen=True)
class DisplaySettings:
    """What to show of a render, and how."""

    component: str = "relit"
    """One of `component_names`."""
    exposure: float = 0.0
    """In stops."""
    tone_curve: ToneCurve = "clip"
    show_map: bool = False
    """Whether environment maps are drawn behind the object."""
    background: Sequence[float] = (0.0, 0.0, 0.0)
    """An sRGB colour."""
    ground: bool = False
    """Whether a floor catches the object's shadow, which darkens the map or the background."""
    ground_offset: float = 0.0
    """The floor's height above the object's lowest point, in scene radii."""


def component_names(scene: Scene) -> tuple[str, ...]:
    """All that can be shown of a scene. "relit" is the shaded image."""
    return "relit", *scene.components, "depth"


def displayed(component: str, values: Float[Tensor, "H W 3"], coverage: Tensor) -> Float[Tensor, "H W 3"]:
    """A premultiplied component as pixel values from 0 to 1. Only colours get the sRGB curve."""
    if component not in _NON_COLOUR_COMPONENTS:
        return to_srgb(values)
    if component == "normal":
        values = (values + coverage) / 2
    return values.clamp(0, 1)


def develop(scene: Scene, view: View, lights: Sequence[Light] | None, settings: DisplaySettings) -> dict[str, Tensor]:
    """Renders the scene for display.

    Returns:
        The outputs of `Scene.render`, in which `linear` is the chosen component with the map and the exposure, and
        `rgb` has the tone curve and the background too. The floor's shadow is added to `accumulation`, as black.
    """
    component = settings.component
    extra_components = [] if component in ("relit", "depth") else [component]
    outputs = scene.render(view, lights, components=extra_components)
    coverage = outputs["accumulation"]
    if component == "relit":
        linear = outputs["linear"]
    elif component == "depth":
        linear = _depth_as_grey(outputs["depth"], view, scene.capture_info) * coverage
    else:
        linear = outputs[component]

    seen_behind = 1 - coverage
    if settings.ground and component == "relit":
        seen_behind = seen_behind * ground_of(scene, settings.ground_offset).unshadowed_share(view, lights)
        outputs["accumulation"] = 1 - seen_behind.mean(-1, keepdim=True)

    maps = []
    if component in _NON_COLOUR_COMPONENTS:
        shown = from_srgb(displayed(component, linear, coverage))  # cancels the sRGB curve below
    elif component in _NON_RADIANCE_COMPONENTS:
        shown = linear
    else:
        maps = _visible_maps(lights, settings)
        for environment in maps:
            map_radiance = radiance_along(environment, view.to(linear.device).rays())
            linear = torch.addcmul(linear, seen_behind, map_radiance)
        if settings.exposure:
            linear = linear * 2**settings.exposure
        shown = _tone_mapped(linear, settings.tone_curve)

    if any(settings.background) and not maps:
        background = from_srgb(shown.new_tensor(settings.background))
        shown = torch.addcmul(shown, seen_behind, background)
    # If no setting changed the image, the render has encoded it already.
    rgb = outputs["rgb"] if shown is outputs["linear"] else to_srgb(shown)
    return outputs | {"linear": linear, "rgb": rgb}


def _visible_maps(lights: Sequence[Light] | None, settings: DisplaySettings) -> list[EnvironmentLight]:
    if lights is None or not settings.show_map:
        return []
    return [light for light in lights if isinstance(light, EnvironmentLight)]


def _depth_as_grey(depth: Float[Tensor, "H W 1"], view: View, capture_info: CaptureInfo) -> Float[Tensor, "H W 3"]:
    """Linear values that display as a ramp, from white at the front of the bounding sphere to black at its back."""
    centre_distance = float((view.eye.cpu() - torch.tensor(capture_info.centre)).norm())
    farthest = centre_distance + capture_info.radius
    nearness = ((farthest - depth) / (2 * capture_info.radius)).clamp(0, 1)
    return from_srgb(nearness).expand(-1, -1, 3)


def _tone_mapped(linear: Tensor, curve: ToneCurve) -> Tensor:
    if curve == "reinhard":
        return linear / (1 + linear)
    if curve == "filmic":  # Narkowicz's fit to the ACES curve
        x = 0.6 * linear
        return x * (2.51 * x + 0.03) / (x * (2.43 * x + 0.59) + 0.14)
    return linear
