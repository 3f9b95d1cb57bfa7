"""Captures whose light travels with the camera, and so never shows a shadow."""

import math

import torch
from scipy.special import logit
from torch import nn
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.dataparsers.extent import scene_extent
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.records import Highlight
from nerfstudio_relight.ops.sh import Y0

_WIDEST_OFFSET_RAD = math.radians(10)  # between a flash and its lens, as the object sees them
_SHADOW_LEAK = 0.02
_GRAZING_REFLECTANCE = 0.92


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


def constrain_for_flash(parameters: nn.ParameterDict, progress: float) -> None:
    """Holds the parameters that a flash cannot observe at plausible values, in place. `progress` goes from 0 to 1."""
    # T_dir is 0.5 + SH. Its constant part could as well be room light, so it goes to zero over the first fifth of the
    # run, which leaves a plain cosine.
    cancels_constant = -0.5 / Y0
    parameters["direct"].data[:, 0].clamp_(min=cancels_constant, max=cancels_constant * min(1, 5 * progress))
    # Left free, the light that leaks into shadows grows until nothing casts one.
    parameters["shadowing"].data.fill_(logit(_SHADOW_LEAK))
    # A flash never shows a highlight at a grazing angle, where every material is nearly a mirror.
    Highlight(parameters["highlight"].data).grazing.fill_(logit(_GRAZING_REFLECTANCE))
