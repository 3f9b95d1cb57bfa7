"""The built-in environment maps, which are computed and need no files."""

import functools
import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.lighting.patches import map_directions

_HEIGHT = 256  # in pixels

_Triple = tuple[float, float, float]


@functools.cache
def procedural_map(name: str) -> Float[Tensor, "H W 3"]:
    """The linear radiance of a built-in map: equirectangular, +z up. All callers share the one tensor."""
    directions = map_directions(_HEIGHT, 2 * _HEIGHT)
    if name == "sunny":
        sky = _sky(directions, zenith=(0.08, 0.17, 0.42), horizon=(0.4, 0.47, 0.55), ground=0.08)
        return sky + _lamp(directions, towards=(0.6, -0.6, 0.7), width_deg=1, irradiance=(3.0, 2.8, 2.4))
    if name == "dusk":
        sky = _sky(directions, zenith=(0.05, 0.07, 0.2), horizon=(0.5, 0.24, 0.16), ground=0.02)
        return sky + _lamp(directions, towards=(0.9, 0.4, 0.3), width_deg=1.5, irradiance=(3.4, 1.5, 0.45))
    if name == "softboxes":
        ambient = 0.02
        key = _lamp(directions, towards=(0.7, -0.7, 0.7), width_deg=10, irradiance=(2.4, 2.3, 2.1))
        fill = _lamp(directions, towards=(-0.8, -0.5, 0.3), width_deg=16, irradiance=(0.6, 0.7, 0.9))
        rim = _lamp(directions, towards=(-0.2, 0.9, 0.6), width_deg=7, irradiance=(1.2, 1.2, 1.2))
        return ambient + key + fill + rim
    return _sky(directions, zenith=(0.95, 0.97, 1.0), horizon=(0.45, 0.46, 0.5), ground=0.1)  # overcast


def _sky(directions: Tensor, *, zenith: _Triple, horizon: _Triple, ground: float) -> Tensor:
    """A gradient from the horizon to the zenith, over a grey ground."""
    z = directions[..., 2:]
    above = torch.lerp(torch.tensor(horizon), torch.tensor(zenith), z.clamp(min=0).sqrt())
    return torch.lerp(torch.full((3,), ground), above, torch.sigmoid(60 * z))


def _lamp(directions: Tensor, *, towards: _Triple, width_deg: float, irradiance: _Triple) -> Tensor:
    """A spherical Gaussian that integrates to `irradiance`, with a standard deviation of `width_deg`."""
    sharpness = 1 / math.radians(width_deg) ** 2
    cosines = directions @ normalize(torch.tensor(towards), dim=0)
    lobe = torch.exp(sharpness * (cosines[..., None] - 1)) * sharpness / (2 * math.pi)
    return lobe * torch.tensor(irradiance)
