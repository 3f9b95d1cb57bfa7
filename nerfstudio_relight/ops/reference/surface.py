"""Shading of splats that have a normal and a Disney material: the part of PRTGS that depends on the viewer."""

import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.ops.reference.sh import sh_basis
from nerfstudio_relight.ops.reference.shading import arrivals

MIN_ALPHA = 0.004


def ggx_lobe(
    cos_in: Tensor, cos_out: Tensor, turn: Tensor, roughness: Tensor, spread: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """D G / (4 cos_in cos_out) with Smith's G, and Schlick's weight. `turn` is the cosine between the directions."""
    width = roughness.square().clamp(min=MIN_ALPHA).square() + spread
    half_length = (2 + 2 * turn).clamp(min=1e-6).sqrt()
    peak = ((cos_in + cos_out) / half_length).clamp(0, 1)
    distribution = width / (math.pi * (peak**2 * (width - 1) + 1) ** 2)
    masking_in, masking_out = (
        c + (width + (1 - width) * c * c).sqrt() for c in (cos_in.clamp(min=0), cos_out.clamp(min=0))
    )
    return distribution / (masking_in * masking_out), (1 - half_length / 2) ** 5


def reflect_lamps(
    surface: Surface, lights: Float[Tensor, "L 8"], shadows: Float[Tensor, "L N"], eye: Tensor
) -> Float[Tensor, "N 3"]:
    """The sum over lights of irradiance * shadow * cosine * BRDF."""
    to_light, irradiance = arrivals(surface.means, lights)
    to_eye = normalize(eye - surface.means, dim=-1)
    cos_in, cos_out, turn = (
        (a * b).sum(-1, keepdim=True)
        for a, b in ((surface.normals, to_light), (surface.normals, to_eye), (to_light, to_eye))
    )
    lobe, grazing = ggx_lobe(cos_in, cos_out, turn, surface.roughness, lights[:, None, 7:])
    brdf = surface.diffuse_colour() / math.pi + lobe * (surface.specular_colour() * (1 - grazing) + grazing)
    return (irradiance * shadows[..., None] * cos_in.clamp(min=0) * brdf).sum(0)


def to_octahedron(directions: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 2"]:
    """Unfolds the sphere onto [-1, 1]^2, with +z in the middle."""
    flat, height = (directions / directions.abs().sum(-1, keepdim=True).clamp(min=1e-12)).split([2, 1], -1)
    return flat.where(height >= 0, (1 - flat.abs().flip(-1)) * torch.where(flat >= 0, 1, -1))


def reflect_sky(
    surface: Surface,
    blocked: Float[Tensor, "N 16"],
    bounced: Float[Tensor, "N 3"],
    prefiltered: Float[Tensor, "levels side side 3"],
    to_map: Float[Tensor, "3 3"],
    responses: Float[Tensor, "size size 2"],
    eye: Tensor,
) -> Float[Tensor, "N 3"]:
    """The glossy reflection of a map, as the product of the lobe's energy and the light within the lobe.

    `responses`, by roughness and cosine, gives that energy as a factor of the specular colour and a constant.
    `prefiltered` is the map blurred for each roughness, on the octahedron. `blocked` is SH of the share of light that
    other splats stop; they send the radiance `bounced` in its place.
    """
    to_eye = normalize(eye - surface.means, dim=-1)
    cos_out = (surface.normals * to_eye).sum(-1, keepdim=True)
    alpha = surface.roughness.square()
    # A rough lobe leans from the mirror direction towards the normal.
    lean = (1 - alpha) * ((1 - alpha).clamp(min=1e-6).sqrt() + alpha)
    axis = normalize(torch.lerp(surface.normals, 2 * cos_out.abs() * surface.normals - to_eye, lean), dim=-1)
    level = 2 * surface.roughness - 1
    light = _looked_up(prefiltered, torch.cat([to_octahedron(axis @ to_map), level], -1))
    scale, constant = _looked_up(responses, torch.cat([2 * cos_out.abs() - 1, level], -1)).split(1, -1)

    # The lobe's blocked share, over the share of it that is above the horizon, both blurred alike.
    first, second, third = (torch.exp(-alpha * alpha * band**2) for band in (1, 2, 3))
    terms = (blocked * sh_basis(axis, 3)).split([1, 3, 5, 7], -1)
    stopped = sum(term.sum(-1, keepdim=True) * fade for term, fade in zip(terms, (1, first, second, third)))
    rise = (axis * surface.normals).sum(-1, keepdim=True)
    above = 0.5 + 0.75 * first * rise - 7 / 32 * third * (5 * rise**3 - 3 * rise)
    share = (stopped / above.clamp(min=0.1)).clamp(0, 1)
    return (surface.specular_colour() * scale + constant) * torch.lerp(light, bounced, share)


def _looked_up(table: Tensor, places: Tensor) -> Tensor:
    """Linear interpolation in a 2D or 3D table whose corners are at -1 and 1; places give the last axis first."""
    grid = places.view(1, *[1] * (table.dim() - 2), *places.shape)
    return grid_sample(table.movedim(-1, 0)[None], grid, padding_mode="border", align_corners=True).flatten(2)[0].T
