"""What a surface of each roughness would show of the light: by convolution, or by summing the GGX lobe itself.

Convolution is quick enough to imagine any view under any light. But it takes the lobe for round and ignores the
horizon, which reads as a lower roughness, so the photographs are judged by the sum.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.sh_fitting import convolved
from nerfstudio_relight.lighting.environment import EnvironmentLight, world_patches
from nerfstudio_relight.lighting.glossy import octahedron_directions
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.surface import Surface, reflect_lamps, to_octahedron

ROUGHNESSES = torch.linspace(0.2, 0.9, 8)
STRENGTH_EDGES = torch.logspace(math.log10(0.015), math.log10(1.2), 9)
"""Of the eight ranges of specular strength, which is reflectance at normal incidence."""
_GGX_TO_BECKMANN = 0.07  # the kernel is Beckmann's, which matches GGX at a roughness this much higher
_DEGREE, _SIDE = 20, 96


class LightSh(NamedTuple):
    coefficients: Float[Tensor, "K 3"]

    @classmethod
    def of(cls, light: EnvironmentLight) -> "LightSh":
        patches = world_patches(light, torch.device("cpu"))
        return cls(sh_basis(patches.directions, _DEGREE).T @ patches.irradiance)

    def with_a_sun(self, direction: Float[Tensor, "3"]) -> "LightSh":
        """The same energy, most of it from one point."""
        total = self.coefficients[0] * math.sqrt(4 * math.pi)
        return LightSh(0.3 * self.coefficients + 0.7 * sh_basis(direction, _DEGREE)[:, None] * total)


class Reflections:
    """The light blurred for each roughness, and no less than to the spacing of the views, which would miss a small
    lamp."""

    def __init__(self, light: LightSh, views: int) -> None:
        widths = (ROUGHNESSES + _GGX_TO_BECKMANN).square().clamp(min=max(0.9 / math.sqrt(views), 2 / _DEGREE))
        blurred = sh_basis(octahedron_directions(_SIDE), _DEGREE) @ convolved(light.coefficients, widths)
        self._table = blurred.clamp(min=0).movedim(0, 1).contiguous()

    def light_along(self, mirrors: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 8 3"]:
        across, down = ((to_octahedron(mirrors) + 1) * ((_SIDE - 1) / 2)).round().long().clamp(0, _SIDE - 1).unbind(-1)
        return self._table.index_select(0, (down * _SIDE + across).flatten()).unflatten(0, mirrors.shape[:-1])


def fresnel_and_masking(
    cosines: Float[Tensor, "*batch"],
) -> tuple[Float[Tensor, "*batch 8 1"], Float[Tensor, "*batch 8 1"]]:
    """What multiplies the blurred light: a factor of the specular strength, and a constant.

    Shadowing is taken at the lobe's axis, where it equals masking, so that it can stand outside the convolution.
    """
    cosines, width = cosines[..., None, None].clamp(1e-3, 1), ROUGHNESSES[:, None] ** 4
    masking, grazing = 2 * cosines / (cosines + (width + (1 - width) * cosines**2).sqrt()), (1 - cosines) ** 5
    return masking**2 * (1 - grazing), masking**2 * grazing


def summed_lobes(
    normals: Float[Tensor, "N 3"],
    to_eye: Float[Tensor, "N V 3"],
    lights: Float[Tensor, "L 8"],
    shadows: Float[Tensor, "N L"],
) -> Float[Tensor, "N V 2 24"]:
    """For distant lights, a factor of the specular strength and a constant, by roughness and then channel."""
    count, views = to_eye.shape[:2]
    places, ones = -to_eye.flatten(0, 1), torch.ones(count * views, 3)  # as seen by an eye at the origin
    normals, shadows = normals.repeat_interleave(views, 0), shadows.T.repeat_interleave(views, 1)

    def metal(colour: Tensor) -> Tensor:
        surfaces = (
            Surface(places, normals, colour, roughness.expand(len(ones), 1), ones[:, :1]) for roughness in ROUGHNESSES
        )
        return torch.cat([reflect_lamps(surface, lights, shadows, torch.zeros(3)) for surface in surfaces], -1)

    constant = metal(0 * ones)
    return torch.stack([metal(ones) - constant, constant], 1).view(count, views, 2, 24)


def principled(
    diffuse: Float[Tensor, "N 3"], strength: Float[Tensor, "N 3"]
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """Base colour b and metallic m, from diffuse = (1 - m) b and strength = 0.04 + (b - 0.04) m."""
    total = diffuse + strength - 0.04  # which is b - 0.04 m
    metallic = torch.zeros(len(diffuse))
    for _ in range(8):
        base = (total + 0.04 * metallic[:, None]).clamp(0.001, 1)
        metallic = (1 - diffuse.sum(-1) / base.sum(-1)).clamp(0, 1)
    return base, metallic
