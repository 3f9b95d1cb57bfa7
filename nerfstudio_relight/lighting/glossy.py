"""The two tables behind glossy reflection of a map: the GGX lobe's energy, and the map blurred by the lobe."""

import functools
import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.ops.surface import MIN_ALPHA

_LEVELS, _SIDE, _RESPONSE_SIDE, _SAMPLES = 6, 33, 32, 1024


@functools.cache
def lobe_responses() -> Float[Tensor, "roughness cosine 2"]:
    """The integral of the lobe times the cosine, as a factor of the specular colour and a constant."""
    steps = torch.linspace(0, 1, _RESPONSE_SIDE)
    width, cos_out = steps.square().clamp(min=MIN_ALPHA).square()[:, None, None], steps.clamp(min=0.01)[:, None]
    # Half vectors are drawn from GGX's own distribution, which then cancels.
    share, azimuth = (torch.arange(_SAMPLES) + 0.5) / _SAMPLES, torch.arange(_SAMPLES) * math.pi * (3 - math.sqrt(5))
    cos_half = ((1 - share) / (1 + (width - 1) * share)).sqrt()
    turn = ((1 - cos_out**2) * (1 - cos_half**2)).clamp(min=0).sqrt() * azimuth.cos() + cos_out * cos_half
    cos_in = (2 * turn * cos_half - cos_out).clamp(min=0)
    masking_in, masking_out = (c + (width + (1 - width) * c * c).sqrt() for c in (cos_in, cos_out))
    weights, grazing = (
        4 * cos_in * turn.clamp(min=0) / (cos_half * masking_in * masking_out),
        (1 - turn.clamp(0, 1)) ** 5,
    )
    return torch.stack([(weights * (1 - grazing)).mean(-1), (weights * grazing).mean(-1)], -1)


def prefilter(irradiance: Float[Tensor, "H W 3"]) -> Float[Tensor, "levels side side 3"]:
    """From the irradiance of each pixel of a small map, its radiance as lobes of roughness 0 to 1 see it."""
    blur = _blur(*irradiance.shape[:2], irradiance.device)
    return (irradiance.flatten(0, 1).T @ blur).T.reshape(_LEVELS, _SIDE, _SIDE, 3)


def octahedron_directions(side: int) -> Float[Tensor, "entries 3"]:
    """Those of a square table on the unfolded octahedron, row by row."""
    flat = torch.cartesian_prod(*[torch.linspace(-1, 1, side)] * 2).flip(-1)
    up = 1 - flat.abs().sum(-1, keepdim=True)
    return normalize(torch.cat([flat.where(up >= 0, (1 - flat.abs().flip(-1)) * flat.sign()), up], -1), dim=-1)


@functools.cache
def _blur(height: int, width: int, device: torch.device) -> Tensor:
    cosines = map_directions(height, width).flatten(0, 1) @ octahedron_directions(_SIDE).T
    solid_angles = row_solid_angles(height, width).repeat_interleave(width)
    levels = []
    for level in range(_LEVELS):
        sharpness = (level / (_LEVELS - 1)) ** 4 + (0.4 * math.pi / height) ** 2  # no narrower than a pixel
        lobes = cosines.clamp(min=0) / ((1 + cosines) / 2 * (sharpness - 1) + 1).square()
        levels.append(lobes / (solid_angles @ lobes))
    return torch.cat(levels, 1).to(device)
