"""Shading of splats that have a normal and a Disney material: the part of PRTGS that depends on the viewer."""

import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from nerfstudio_relight.ops.records import LightTable, Surface
from nerfstudio_relight.ops.reference.sh import sh_basis
from nerfstudio_relight.ops.reference.shading import dot, ggx_distribution, incident_light

MIN_ALPHA = 0.004  # the floor on GGX's alpha, which is roughness^2


def ggx_lobe(
    cos_in: Tensor, cos_out: Tensor, cos_between: Tensor, roughness: Tensor, spread: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """The GGX microfacet BRDF in two factors. The arguments broadcast against each other.

    Args:
        cos_in: The cosine between the normal and the direction to the light.
        cos_out: The cosine between the normal and the direction to the eye.
        cos_between: The cosine between those two directions.
        roughness: Perceptual roughness, the square root of alpha.
        spread: What the light's angular size adds to alpha^2.

    Returns:
        D G / (4 cos_in cos_out) with Smith's separable G, and Schlick's weight w, for which F = F0 (1 - w) + w.
    """
    alpha_squared = roughness.square().clamp(min=MIN_ALPHA).square() + spread
    half_length = (2 + 2 * cos_between).clamp(min=1e-6).sqrt()  # |in + out|
    cos_half = ((cos_in + cos_out) / half_length).clamp(0, 1)
    distribution = ggx_distribution(cos_half, alpha_squared)
    cos_in = cos_in.clamp(min=0)
    cos_out = cos_out.clamp(min=0)
    masking_in = _smith_denominator(cos_in, alpha_squared)
    masking_out = _smith_denominator(cos_out, alpha_squared)
    lobe = distribution / (masking_in * masking_out)
    schlick_weight = (1 - half_length / 2) ** 5
    return lobe, schlick_weight


def _smith_denominator(cosine: Tensor, alpha_squared: Tensor) -> Tensor:
    """2 cosine / G1."""
    return cosine + (alpha_squared + (1 - alpha_squared) * cosine * cosine).sqrt()


def burley_factor(cos_in: Tensor, cos_out: Tensor, cos_between: Tensor, roughness: Tensor) -> Tensor:
    """Burley's diffuse term over Lambert's (Burley 2015, eq. 4). The arguments are those of `ggx_lobe`.

    At grazing angles a smooth surface is darker than Lambert's, and a rough one sends light back to where it came from.
    """
    grazing_in = (1 - cos_in.clamp(0, 1)) ** 5
    grazing_out = (1 - cos_out.clamp(0, 1)) ** 5
    retro = roughness * (1 + cos_between)
    smooth = (1 - grazing_in / 2) * (1 - grazing_out / 2)
    return smooth + retro * (grazing_in + grazing_out + grazing_in * grazing_out * (retro - 1))


def reflect_lamps(
    surface: Surface, lights: LightTable, shadows: Float[Tensor, "L N"], eye: Tensor, burley: bool = False
) -> Float[Tensor, "N 3"]:
    """The sum over lights of irradiance * shadow * cosine * BRDF."""
    to_light, irradiance = incident_light(surface.means, lights)
    to_eye = normalize(eye - surface.means, dim=-1)
    cos_in = dot(surface.normals, to_light)
    cos_out = dot(surface.normals, to_eye)
    cos_between = dot(to_light, to_eye)
    lobe, schlick_weight = ggx_lobe(cos_in, cos_out, cos_between, surface.roughness, lights.spread[:, None])
    diffuse = surface.diffuse_colour() / math.pi
    if burley:
        diffuse = diffuse * burley_factor(cos_in, cos_out, cos_between, surface.roughness)
    fresnel = surface.specular_colour() * (1 - schlick_weight) + schlick_weight
    brdf = diffuse + lobe * fresnel
    return (irradiance * shadows[..., None] * cos_in.clamp(min=0) * brdf).sum(0)


def to_octahedron(directions: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 2"]:
    """The octahedral map: unfolds the sphere onto [-1, 1]^2, with +z in the middle and -z at the corners."""
    on_octahedron = directions / directions.abs().sum(-1, keepdim=True).clamp(min=1e-12)
    xy, z = on_octahedron.split([2, 1], -1)
    folded = (1 - xy.abs().flip(-1)) * torch.where(xy >= 0, 1, -1)
    return xy.where(z >= 0, folded)


def reflect_sky(
    surface: Surface,
    blocked: Float[Tensor, "N 16"],
    bounced: Float[Tensor, "N 3"],
    prefiltered: Float[Tensor, "levels side side 3"],
    map_to_world: Float[Tensor, "3 3"],
    responses: Float[Tensor, "size size 2"],
    eye: Tensor,
) -> Float[Tensor, "N 3"]:
    """The glossy reflection of a map as a split sum: the lobe's directional albedo times the mean light within it.

    The occluded share of the lobe sees the radiance `bounced` in place of the map.
    """
    axis, cos_out = _lobe_axis(surface, eye)
    map_radiance = _map_radiance(prefiltered, axis @ map_to_world, surface.roughness)
    occlusion = _lobe_occlusion(blocked, axis, surface.roughness.square(), surface.normals)
    return _directional_albedo(surface, cos_out, responses) * torch.lerp(map_radiance, bounced, occlusion)


def reflect_map(
    surface: Surface, prefiltered: Tensor, map_to_world: Tensor, responses: Tensor, eye: Tensor
) -> Float[Tensor, "N 3"]:
    """`reflect_sky` where nothing is in the way."""
    axis, cos_out = _lobe_axis(surface, eye)
    map_radiance = _map_radiance(prefiltered, axis @ map_to_world, surface.roughness)
    return _directional_albedo(surface, cos_out, responses) * map_radiance


def lobe_shares(surface: Surface, blocked: Tensor, responses: Tensor, eye: Tensor) -> Float[Tensor, "N 3"]:
    """The blocked share of the glossy lobe, and then the scale on F0 and the bias that give its directional albedo."""
    axis, cos_out = _lobe_axis(surface, eye)
    occlusion = _lobe_occlusion(blocked, axis, surface.roughness.square(), surface.normals)
    return torch.cat([occlusion, _lobe_response(responses, cos_out, surface.roughness)], -1)


def _lobe_axis(surface: Surface, eye: Tensor) -> tuple[Float[Tensor, "N 3"], Float[Tensor, "N 1"]]:
    """The lobe's dominant direction, which leans towards the normal as it roughens; and the view's cosine."""
    to_eye = normalize(eye - surface.means, dim=-1)
    cos_out = dot(surface.normals, to_eye).abs()
    alpha = surface.roughness.square()
    mirror_weight = (1 - alpha) * ((1 - alpha).clamp(min=1e-6).sqrt() + alpha)
    mirror = 2 * cos_out * surface.normals - to_eye
    return normalize(torch.lerp(surface.normals, mirror, mirror_weight), dim=-1), cos_out


def _map_radiance(prefiltered: Tensor, directions: Tensor, roughness: Tensor) -> Float[Tensor, "N 3"]:
    return _interpolate(prefiltered, torch.cat([to_octahedron(directions), 2 * roughness - 1], -1))


def _lobe_response(responses: Tensor, cos_out: Tensor, roughness: Tensor) -> Float[Tensor, "N 2"]:
    return _interpolate(responses, 2 * torch.cat([cos_out, roughness], -1) - 1)


def _directional_albedo(surface: Surface, cos_out: Tensor, responses: Tensor) -> Float[Tensor, "N 3"]:
    scale, bias = _lobe_response(responses, cos_out, surface.roughness).split(1, -1)
    return surface.specular_colour() * scale + bias


def _lobe_occlusion(blocked: Tensor, axis: Tensor, alpha: Tensor, normals: Tensor) -> Float[Tensor, "N 1"]:
    """The lobe's blocked share, over its share above the horizon. Both are SH of degree 3, blurred by the lobe."""
    damping: list[Tensor | int] = [1, *(torch.exp(-alpha * alpha * band**2) for band in (1, 2, 3))]
    bands = (blocked * sh_basis(axis, degree=3)).split([1, 3, 5, 7], -1)
    blocked_share = sum(band.sum(-1, keepdim=True) * factor for band, factor in zip(bands, damping))
    # The Legendre series of the upper hemisphere, which has no band 2.
    cos_axis = dot(axis, normals)
    above_horizon = 0.5 + 0.75 * damping[1] * cos_axis - 7 / 32 * damping[3] * (5 * cos_axis**3 - 3 * cos_axis)
    return (blocked_share / above_horizon.clamp(min=0.1)).clamp(0, 1)


def _interpolate(table: Tensor, coordinates: Tensor) -> Tensor:
    """Linear interpolation in a 2D or 3D table whose corners are at -1 and 1. Coordinates give the last axis first."""
    leading_ones = [1] * (table.dim() - 1)
    grid = coordinates.view(*leading_ones, *coordinates.shape)
    samples = grid_sample(table.movedim(-1, 0)[None], grid, padding_mode="border", align_corners=True)
    return samples.flatten(2)[0].T
