"""Captures whose light travels with the camera, and so never shows a shadow."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float
from scipy.special import logit
from torch import Tensor, nn
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.dataparsers.extent import scene_extent
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import Lamp, PointLight, light_table
from nerfstudio_relight.ops.records import Highlight
from nerfstudio_relight.ops.sh import Y0

_WIDEST_OFFSET_RAD = math.radians(10)  # between a flash and its lens, as the object sees them
_SHADOW_LEAK = 0.02
_GRAZING_REFLECTANCE = 0.92
_AT_LENS = 1e-3  # in scene radii
# The units of `Flash`'s parameter, chosen so that one learning rate suits them all.
_OFFSET_UNIT = 0.3  # in scene radii
_FALLOFF_UNITS = (5.0, 0.5)


def is_flash(frames: list[Frame], centre: tuple[float, ...]) -> bool:
    """Whether every frame's light is beside its camera, as seen from the world point `centre`."""
    point = torch.tensor(centre)
    eyes = torch.tensor([frame.camera_to_world[3::4] for frame in frames if frame.light])  # each pose's last column
    lights = light_table(frame.light for frame in frames if frame.light)
    to_eyes = normalize(eyes - point, dim=-1)
    to_lights, _ = lights.seen_from(point)
    cosines = (to_eyes * to_lights).sum(-1)
    return bool((cosines > math.cos(_WIDEST_OFFSET_RAD)).all())


def is_flash_capture(frames: list[Frame]) -> bool:
    """`is_flash` before there is a scene, as seen from where the cameras look."""
    centre = scene_extent(frames).centre
    return all(frame.light for frame in frames) and is_flash(frames, tuple(centre.tolist()))


def is_at_lens(light: Lamp | None, eye: Sequence[float], radius: float) -> bool:
    """Whether a light is at the camera's own position, as `on_camera` puts it, in a scene of that radius."""
    return isinstance(light, PointLight) and math.dist(light.position, eye) < _AT_LENS * radius


class Flash(nn.Module):
    """What a capture does not say of its flash: how far it is from the lens, and how it dims towards the corners."""

    def __init__(self) -> None:
        super().__init__()
        self.flash = nn.Parameter(torch.zeros(3, 2))
        """Rows: the offset along a landscape's x and y; that along a portrait's; the falloff's a and b."""

    def offset(self, view: View, radius: float) -> Float[Tensor, "3"]:
        """From the lens to the flash, in the world frame, for a scene of that radius."""
        is_portrait = view.height > view.width
        return view.rotation[:, :2] @ self.flash[int(is_portrait)] * (_OFFSET_UNIT * radius)

    def falloff(self, view: View) -> Float[Tensor, "H W 1"]:
        """exp(-a r^2 - b r^4) at each pixel, where r is 0 on the lens's axis and about 1 in the corners."""
        x = torch.arange(view.width).to(self.flash) + 0.5 - view.cx
        y = torch.arange(view.height).to(self.flash) + 0.5 - view.cy
        r2 = 4 * (x.square() + y.square()[:, None]) / (view.width**2 + view.height**2)
        a, b = self.flash[2] * self.flash.new_tensor(_FALLOFF_UNITS)
        return torch.exp(-r2 * (a + b * r2))[..., None]


def constrain_for_flash(parameters: nn.ParameterDict, progress: float) -> None:
    """Holds what a flash cannot show of per-splat shading at plausible values, in place. `progress` goes to 1."""
    # T_dir is 0.5 + SH. Its constant part could as well be room light, so it goes to zero over the first fifth of the
    # run, which leaves a plain cosine.
    cancels_constant = -0.5 / Y0
    parameters["direct"].data[:, 0].clamp_(min=cancels_constant, max=cancels_constant * min(1, 5 * progress))
    # Left free, the light that leaks into shadows grows until nothing casts one.
    parameters["shadowing"].data.fill_(logit(_SHADOW_LEAK))
    # A flash never shows a highlight at a grazing angle, where every material is nearly a mirror.
    Highlight(parameters["highlight"].data).grazing.fill_(logit(_GRAZING_REFLECTANCE))
