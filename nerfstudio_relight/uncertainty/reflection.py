"""What a surface of each roughness would reflect of the light: by convolution, or by summing the GGX lobe itself.

Convolution is fast enough to predict any view under any light, so planning uses it. But it takes the lobe for round
and ignores the horizon, which reads as a lower roughness, so the photographs are compared with the sum.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.sh_fitting import convolved
from nerfstudio_relight.lighting.brdf import SpecularTerms
from nerfstudio_relight.lighting.environment import EnvironmentLight, world_patches
from nerfstudio_relight.lighting.glossy import octahedron_directions
from nerfstudio_relight.ops.records import LightTable, Surface
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.surface import reflect_lamps, to_octahedron

# The candidate materials form a grid of roughness by specular strength, which is reflectance at normal incidence.
ROUGHNESS_LEVELS = 8
STRENGTH_BINS = 8
ROUGHNESSES = torch.linspace(0.2, 0.9, ROUGHNESS_LEVELS)
STRENGTH_EDGES = torch.logspace(math.log10(0.015), math.log10(1.2), STRENGTH_BINS + 1)

_GGX_TO_BECKMANN = 0.07  # the kernel of eq. 13 is Beckmann's, which matches GGX at a roughness this much higher
_LIGHT_SH_DEGREE = 20
_TABLE_SIDE = 96


class LightSh(NamedTuple):
    """An environment map's radiance as SH in the world frame."""

    coefficients: Float[Tensor, "K 3"]

    @classmethod
    def of(cls, light: EnvironmentLight) -> "LightSh":
        """Projects the map, with its rotation and scale (eq. 18)."""
        patches = world_patches(light, torch.device("cpu"))
        return cls(sh_basis(patches.directions, _LIGHT_SH_DEGREE).T @ patches.irradiance)

    def with_sun(self, direction: Float[Tensor, "3"]) -> "LightSh":
        """A light of the same energy, 70% of which comes from one world direction."""
        total_irradiance = self.coefficients[0] * math.sqrt(4 * math.pi)
        sun_basis = sh_basis(direction, _LIGHT_SH_DEGREE)[:, None]
        return LightSh(0.3 * self.coefficients + 0.7 * sun_basis * total_irradiance)


class ConvolvedLight:
    """The light convolved with the lobe of each roughness (eq. 13), as an octahedral map.

    It is blurred at least to the spacing of the views, which would otherwise miss a small lamp.
    """

    def __init__(self, light: LightSh, view_count: int) -> None:
        min_alpha = max(0.9 / math.sqrt(view_count), 2 / _LIGHT_SH_DEGREE)
        alphas = (ROUGHNESSES + _GGX_TO_BECKMANN).square().clamp(min=min_alpha)
        basis = sh_basis(octahedron_directions(_TABLE_SIDE), _LIGHT_SH_DEGREE)
        blurred = basis @ convolved(light.coefficients, alphas)
        self._table = blurred.clamp(min=0).movedim(0, 1).contiguous()  # [texels, roughness, 3]

    def along(self, directions: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch roughness 3"]:
        """The blurred radiance at the texel nearest to each world direction."""
        coordinates = (to_octahedron(directions) + 1) * ((_TABLE_SIDE - 1) / 2)
        columns, rows = coordinates.round().long().clamp(0, _TABLE_SIDE - 1).unbind(-1)
        texels = (rows * _TABLE_SIDE + columns).flatten()
        return self._table.index_select(0, texels).unflatten(0, directions.shape[:-1])


def summed_lobes(
    normals: Float[Tensor, "N 3"], to_eye: Float[Tensor, "N V 3"], lights: LightTable, shadows: Float[Tensor, "N L"]
) -> SpecularTerms:
    """The GGX reflection of distant lights, for each splat, view and roughness.

    Returns:
        Terms of shape [N, V, 3 * ROUGHNESS_LEVELS], ordered by roughness and then by channel.
    """
    # Each pair of a splat and a view becomes one point, placed so that an eye at the origin sees it from that view.
    splat_count, view_count = to_eye.shape[:2]
    eye = torch.zeros(3)
    points = -to_eye.flatten(0, 1)
    point_normals = normals.repeat_interleave(view_count, 0)
    point_shadows = shadows.T.repeat_interleave(view_count, 1)
    white = torch.ones(len(points), 3)
    metallic = white[:, :1]

    def reflect_from_metal(colour: Tensor) -> Tensor:
        """A metal has no diffuse term, and its colour is its specular strength."""
        levels = []
        for roughness in ROUGHNESSES:
            surface = Surface(points, point_normals, colour, roughness.expand(len(points), 1), metallic)
            levels.append(reflect_lamps(surface, lights, point_shadows, eye))
        return torch.cat(levels, -1).unflatten(0, (splat_count, view_count))

    constant = reflect_from_metal(torch.zeros_like(white))
    return SpecularTerms(factor=reflect_from_metal(white) - constant, constant=constant)
