"""Captures whose light travels with the camera, and so never shows a shadow."""

import math

import torch
from scipy.special import logit
from torch import nn
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.lighting.lights import light_table, seen_from
from nerfstudio_relight.ops.sh import Y0

_WIDEST_OFFSET = math.radians(10)  # between a flash and its lens, as the object sees them
_LEAK, _GRAZING = 0.02, 0.92


def is_flash(frames: list[Frame], centre: tuple[float, ...]) -> bool:
    middle, lit = torch.tensor(centre), [(frame.camera_to_world[3::4], frame.light) for frame in frames if frame.light]
    to_eyes = normalize(torch.tensor([eye for eye, _ in lit]) - middle, dim=-1)
    to_lights = seen_from(middle, light_table(light for _, light in lit))[0]
    return bool(((to_eyes * to_lights).sum(-1) > math.cos(_WIDEST_OFFSET)).all())


def hold_what_is_unseen(parameters: nn.ParameterDict, done: float) -> None:
    # Towards a plain cosine, since any constant could as well be the room's.
    parameters["direct"].data[:, 0].clamp_(-0.5 / Y0, -0.5 / Y0 * min(1, 5 * done))
    # Left free, the leak grows until nothing casts a shadow.
    parameters["shadowing"].data.fill_(logit(_LEAK))
    # A flash never grazes, and there every material is nearly a mirror.
    parameters["highlight"].data[:, 3].fill_(logit(_GRAZING))
