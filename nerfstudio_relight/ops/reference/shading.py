"""BiGS shading. Both directions point away from the primitive, and positions carry no gradient.

A light is a row of eight numbers: its position or direction, 1 for a point light or 0, its RGB intensity or
irradiance, and a spread that is added to a highlight's alpha^2.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.ops.reference.sh import sh_basis


def arrivals(means: Tensor, lights: Tensor) -> tuple[Float[Tensor, "L N 3"], Float[Tensor, "L N 3"]]:
    """The direction towards each light from each point, and the irradiance there."""
    is_point = lights[:, None, 3:4].detach()
    offsets = lights[:, None, :3] - is_point * means.detach()
    falloff = torch.where(is_point != 0, 1 / offsets.square().sum(-1, keepdim=True).clamp(min=1e-24), 1)
    return normalize(offsets, dim=-1), lights[:, None, 4:7] * falloff


def transfer(
    means: Tensor, direct: Tensor, direct_used: int, indirect: Tensor, indirect_used: int, lights: Tensor
) -> tuple[Float[Tensor, "L N"], Float[Tensor, "N 3"]]:
    """T_dir = 0.5 + SH for each light, not clamped; and the sum over lights of irradiance * max(T_ind, 0)."""
    to_light, irradiance = arrivals(means, lights)
    basis = sh_basis(to_light, math.isqrt(max(direct_used, indirect_used, 1)) - 1)
    shares = 0.5 + torch.einsum("nk,lnk->ln", direct[:, :direct_used], basis[..., :direct_used])
    bounced = torch.einsum("nck,lnk->lnc", indirect[..., :indirect_used], basis[..., :indirect_used])
    return shares, (irradiance * torch.where(bounced >= 0, bounced, 0)).sum(0)


def reflect_lobes(
    means: Tensor,
    albedo: Tensor,
    normals: Tensor,
    highlight: Tensor,
    scattering: Tensor,
    direct: Tensor,
    lights: Tensor,
    eye: Tensor,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """The sum over lights of irradiance * direct * (albedo / pi * max(1 + s, 0) + GGX), and of min(1 + s, 0)^2.

    s = sum_l a_l P_l(in . out) + rgb u(in) u(out), with l from 1 to 4 and u of SH bands 1 and 2. Every term is
    symmetric in the two directions and integrates to zero over either, so s moves light about and makes none.
    `scattering` is (a, u, rgb), and `highlight` is (rgb, strength at grazing angles, roughness).
    """
    to_light, irradiance = arrivals(means, lights)
    to_eye, normals = normalize(eye - means, dim=-1).detach(), normalize(normals, dim=-1)
    phase, factor, tint = scattering.split([4, 8, 3], -1)
    turn = (to_light * to_eye).sum(-1, keepdim=True)
    legendre = [turn, (3 * turn**2 - 1) / 2, (5 * turn**3 - 3 * turn) / 2, (35 * turn**4 - 30 * turn**2 + 3) / 8]
    u_in, u_out = ((factor * sh_basis(d, 2)[..., 1:]).sum(-1, keepdim=True) for d in (to_light, to_eye))
    gain = 1 + (phase * torch.cat(legendre, -1)).sum(-1, keepdim=True) + tint * u_in * u_out

    colour, grazing, roughness = highlight.split([3, 1, 1], -1)
    cos_in, cos_out = ((normals * d).sum(-1, keepdim=True) for d in (to_light, to_eye))
    half_length = (2 + 2 * turn).clamp(min=1e-4).sqrt()
    peak = ((cos_in + cos_out) / half_length).clamp(0, 1)
    alpha = 0.01 + roughness**2
    width = alpha**2 + lights[:, None, 7:].detach()
    distribution = width / (math.pi * (peak**2 * (width - 1) + 1) ** 2)
    cos_in, cos_out = cos_in.abs() + 0.05, cos_out.abs() + 0.05
    visibility = 0.5 / torch.lerp(2 * cos_in * cos_out, cos_in + cos_out, alpha)  # Hammon's fit to Smith's term
    fresnel = colour + grazing * (1 - half_length / 2) ** 5
    reflectance = albedo / math.pi * gain.clamp(min=0) + distribution * visibility * fresnel
    return (irradiance * direct[..., None] * reflectance).sum(0), gain.clamp(max=0).square().sum((0, 2))


def symmetric_matrices(triangles: Tensor, functions: int) -> Float[Tensor, "*batch functions functions"]:
    """Expands the leading part of lower triangles that are stored row by row."""
    index = torch.arange(functions, device=triangles.device)
    row, column = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return triangles[..., row * (row + 1) // 2 + column]


def apply_triangle(triangles: Tensor, vectors: Tensor) -> Tensor:
    return (symmetric_matrices(triangles, vectors.shape[-1]) @ vectors[..., None])[..., 0]


def reflect_triangle(
    means: Tensor,
    albedo: Tensor,
    scattering: Tensor,
    degree: int,
    direct: Tensor,
    lights: Tensor,
    eye: Tensor,
    probes: Tensor | None,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """The sum over lights of irradiance * direct * max(albedo + s, 0), and the paper's penalties on s.

    The penalties are zero without `probes`, a pair of further directions for each primitive. They are the squares of
    negative s, at the seen and the probe pairs, and of the amount by which the integral of s leaves [0, 1].
    The lights carry no gradient.
    """
    to_light, irradiance = arrivals(means, lights.detach())
    matrices = symmetric_matrices(scattering, (degree + 1) ** 2)
    outgoing = torch.einsum("ncjk,lnj->lnck", matrices, sh_basis(to_light, degree))
    s = (outgoing * sh_basis(eye - means, degree).detach()[:, None]).sum(-1)
    radiance = (irradiance * direct[..., None] * (albedo + s).clamp(min=0)).sum(0)
    if probes is None:
        return radiance, 0 * radiance[:, 0]
    energy = math.sqrt(4 * math.pi) * outgoing[..., 0]
    probed = torch.einsum("ncjk,nj,nk->nc", matrices, *sh_basis(probes, degree))
    seen = s.clamp(max=0).square() + (energy - energy.clamp(0, 1)).square()
    return radiance, seen.sum((0, 2)) + probed.clamp(max=0).square().sum(-1)
