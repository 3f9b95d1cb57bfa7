"""The prefiltered environment map of the split-sum approximation: the map blurred by the GGX lobe of each roughness."""

import functools
import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles

_ROUGHNESS_LEVELS = 6
_TABLE_SIDE = 33


def prefilter(irradiance: Float[Tensor, "H W 3"]) -> Float[Tensor, "levels side side 3"]:
    """A map's radiance, blurred for roughnesses from 0 to 1, as octahedral maps in the map's own frame.

    `irradiance` is a small equirectangular map, each pixel multiplied by its solid angle.
    """
    height, width = irradiance.shape[:2]
    blurred = irradiance.flatten(0, 1).T @ _blur_matrix(height, width, irradiance.device)
    return blurred.T.reshape(_ROUGHNESS_LEVELS, _TABLE_SIDE, _TABLE_SIDE, 3)


def octahedron_directions(side: int) -> Float[Tensor, "entries 3"]:
    """The unit direction of each texel of an octahedral map, row by row: the inverse of `to_octahedron`."""
    steps = torch.linspace(-1, 1, side)
    xy = torch.cartesian_prod(steps, steps).flip(-1)
    z = 1 - xy.abs().sum(-1, keepdim=True)
    folded_xy = (1 - xy.abs().flip(-1)) * xy.sign()
    return normalize(torch.cat([xy.where(z >= 0, folded_xy), z], -1), dim=-1)


@functools.cache
def _blur_matrix(height: int, width: int, device: torch.device) -> Float[Tensor, "pixels texels"]:
    """The weight of each pixel of the map in each texel of each level."""
    cosines = map_directions(height, width).flatten(0, 1) @ octahedron_directions(_TABLE_SIDE).T
    solid_angles = row_solid_angles(height, width).repeat_interleave(width)
    pixel_spread = (0.4 * math.pi / height) ** 2  # keeps every lobe as wide as a pixel
    cos_half_squared = (1 + cosines) / 2
    levels = []
    for level in range(_ROUGHNESS_LEVELS):
        roughness = level / (_ROUGHNESS_LEVELS - 1)
        alpha_squared = roughness**4 + pixel_spread
        lobes = cosines.clamp(min=0) / (cos_half_squared * (alpha_squared - 1) + 1).square()
        levels.append(lobes / (solid_angles @ lobes))
    return torch.cat(levels, 1).to(device)
