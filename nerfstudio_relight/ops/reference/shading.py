"""BiGS shading. Both directions point away from the splat, and positions carry no gradient."""

import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.ops.records import Highlight, LightTable, Scattering
from nerfstudio_relight.ops.reference.sh import sh_basis

_ALPHA_OFFSET = 0.01  # GGX's alpha at a roughness of 0
_COSINE_OFFSET = 0.05  # keeps the highlight finite at grazing angles


def dot(a: Float[Tensor, "*batch K"], b: Float[Tensor, "*batch K"]) -> Float[Tensor, "*batch 1"]:
    """The dot product along the last axis, which is kept for broadcasting."""
    return (a * b).sum(-1, keepdim=True)


def ggx_distribution(cos_half: Tensor, alpha_squared: Tensor) -> Tensor:
    """GGX's distribution of normals, D, at this cosine between the normal and the half vector."""
    return alpha_squared / (math.pi * (cos_half**2 * (alpha_squared - 1) + 1) ** 2)


def incident_light(means: Tensor, lights: LightTable) -> tuple[Float[Tensor, "L N 3"], Float[Tensor, "L N 3"]]:
    """The unit direction towards each light from each point, and the irradiance there."""
    is_point = lights.is_point[:, None].detach()
    offsets = lights.vector[:, None] - is_point * means.detach()
    squared_distances = offsets.square().sum(-1, keepdim=True).clamp(min=1e-24)
    falloff = torch.where(is_point != 0, 1 / squared_distances, 1)
    return normalize(offsets, dim=-1), lights.colour[:, None] * falloff


def transfer(
    means: Tensor, direct: Tensor, direct_used: int, indirect: Tensor, indirect_used: int, lights: LightTable
) -> tuple[Float[Tensor, "L N"], Float[Tensor, "N 3"]]:
    """T_dir = 0.5 + SH for each light, not clamped; and the sum over lights of irradiance * max(T_ind, 0)."""
    to_light, irradiance = incident_light(means, lights)
    functions = max(direct_used, indirect_used, 1)
    basis = sh_basis(to_light, degree=math.isqrt(functions) - 1)
    t_direct = 0.5 + torch.einsum("nk,lnk->ln", direct[:, :direct_used], basis[..., :direct_used])
    t_indirect = torch.einsum("nck,lnk->lnc", indirect[..., :indirect_used], basis[..., :indirect_used])
    indirect_radiance = irradiance * torch.where(t_indirect >= 0, t_indirect, 0)
    return t_direct, indirect_radiance.sum(0)


def reflect_lobes(
    means: Tensor,
    albedo: Tensor,
    normals: Tensor,
    highlight: Highlight,
    scattering: Scattering,
    direct: Tensor,
    lights: LightTable,
    eye: Tensor,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """The sum over lights of irradiance * direct * (albedo / pi * max(1 + s, 0) + GGX), and of min(1 + s, 0)^2.

    s = sum_l phase_l P_l(in . out) + tint u(in) u(out), with l from 1 to 4 and u of SH bands 1 and 2. Every term is
    symmetric in the two directions and integrates to zero over either, so s is reciprocal and conserves energy.
    """
    to_light, irradiance = incident_light(means, lights)
    to_eye = normalize(eye - means, dim=-1).detach()
    normals = normalize(normals, dim=-1)
    cos_between = dot(to_light, to_eye)

    legendre = [
        cos_between,
        (3 * cos_between**2 - 1) / 2,
        (5 * cos_between**3 - 3 * cos_between) / 2,
        (35 * cos_between**4 - 30 * cos_between**2 + 3) / 8,
    ]
    u_in = dot(scattering.factor, sh_basis(to_light, degree=2)[..., 1:])
    u_out = dot(scattering.factor, sh_basis(to_eye, degree=2)[..., 1:])
    gain = 1 + dot(scattering.phase, torch.cat(legendre, -1)) + scattering.tint * u_in * u_out

    cos_in = dot(normals, to_light)
    cos_out = dot(normals, to_eye)
    half_length = (2 + 2 * cos_between).clamp(min=1e-4).sqrt()  # |in + out|
    cos_half = ((cos_in + cos_out) / half_length).clamp(0, 1)
    alpha = _ALPHA_OFFSET + highlight.roughness**2
    alpha_squared = alpha**2 + lights.spread[:, None].detach()
    distribution = ggx_distribution(cos_half, alpha_squared)
    cos_in = cos_in.abs() + _COSINE_OFFSET
    cos_out = cos_out.abs() + _COSINE_OFFSET
    visibility = 0.5 / torch.lerp(2 * cos_in * cos_out, cos_in + cos_out, alpha)  # Hammon's fit to Smith's term
    fresnel = highlight.colour + highlight.grazing * (1 - half_length / 2) ** 5

    reflectance = albedo / math.pi * gain.clamp(min=0) + distribution * visibility * fresnel
    radiance = (irradiance * direct[..., None] * reflectance).sum(0)
    penalties = gain.clamp(max=0).square().sum((0, 2))
    return radiance, penalties


def symmetric_matrices(triangles: Tensor, functions: int) -> Float[Tensor, "*batch functions functions"]:
    """Expands the leading part of lower triangles that are stored row by row."""
    index = torch.arange(functions, device=triangles.device)
    row = torch.maximum(index[:, None], index)
    column = torch.minimum(index[:, None], index)
    return triangles[..., row * (row + 1) // 2 + column]


def apply_triangle(triangles: Tensor, vectors: Tensor) -> Tensor:
    """Each symmetric matrix, stored as its lower triangle, times its vector."""
    matrices = symmetric_matrices(triangles, functions=vectors.shape[-1])
    return (matrices @ vectors[..., None])[..., 0]


def reflect_triangle(
    means: Tensor,
    albedo: Tensor,
    scattering: Tensor,
    degree: int,
    direct: Tensor,
    lights: LightTable,
    eye: Tensor,
    probes: Tensor | None,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """The sum over lights of irradiance * direct * max(albedo + s, 0), and the paper's penalties on s.

    The penalties are zero without `probes`, a pair of further directions for each splat. They are the squares of
    negative s, at the shaded and the probe pairs, and of the amount by which the integral of s leaves [0, 1].
    The lights carry no gradient.
    """
    to_light, irradiance = incident_light(means, LightTable(lights.packed.detach()))
    matrices = symmetric_matrices(scattering, (degree + 1) ** 2)
    outgoing = torch.einsum("ncjk,lnj->lnck", matrices, sh_basis(to_light, degree))
    s = (outgoing * sh_basis(eye - means, degree).detach()[:, None]).sum(-1)
    radiance = (irradiance * direct[..., None] * (albedo + s).clamp(min=0)).sum(0)
    if probes is None:
        return radiance, 0 * radiance[:, 0]
    energy = math.sqrt(4 * math.pi) * outgoing[..., 0]  # the integral of s over outgoing directions
    probe_in, probe_out = sh_basis(probes, degree)
    s_at_probes = torch.einsum("ncjk,nj,nk->nc", matrices, probe_in, probe_out)
    negative_penalty = s.clamp(max=0).square()
    energy_penalty = (energy - energy.clamp(0, 1)).square()
    probe_penalty = s_at_probes.clamp(max=0).square()
    return radiance, (negative_penalty + energy_penalty).sum((0, 2)) + probe_penalty.sum(-1)
