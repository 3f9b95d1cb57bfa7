"""Precomputed radiance transfer: how the light's SH reach each splat, directly and by way of the other splats.

Equation numbers are those of the PRTGS paper. Directions are unit vectors in the world frame.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor
from torch.nn.functional import embedding_bag

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.brdf import ggx_lobe
from nerfstudio_relight.lighting.glossy import octahedron_directions
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.surface import to_octahedron
from nerfstudio_relight.ops.tracing import Bvh
from nerfstudio_relight.scenes.splats.geometry import Splats

SURFACE_THICKNESS = 0.03  # in scene radii: how thick a surface made of splats may be
MAX_MATRIX_DEGREE = 5
_SPLATS_PER_CHUNK = 8192
_MATRICES_PER_CHUNK = 128
BOUNCE_FUNCTIONS = 9  # SH up to degree 2, since bounced light is smooth
_BLOCKED_DEGREE = 3  # of the SH of 1 - visibility, which `reflect_sky` reads
_LOOKUP_SIDE = 33  # of the octahedral table that finds the nearest traced direction


@dataclass(frozen=True)
class TransferOptions:
    """How finely a PRTGS scene computes its light transport."""

    sh_degree: int = 5
    """The highest SH degree of the light and the transfer. The paper's order n is degree n - 1."""
    bounces: int = 3
    """How many times light goes from splat to splat."""
    directions: int = 256
    """How many directions cover the whole sphere. Each splat traces the half above its horizon."""
    glossy: Literal["prefiltered", "matrix"] = "prefiltered"
    """prefiltered blurs the map for each roughness, and a sun casts a sharp shadow. matrix is the paper's SH form."""
    occlusion: Literal["directional", "ambient"] = "directional"
    """ambient dims the light from all directions alike."""

    def __post_init__(self) -> None:
        max_degree = MAX_MATRIX_DEGREE if self.glossy == "matrix" else 10
        limits = {"sh_degree": (1, max_degree), "bounces": (0, 32), "directions": (32, 2048)}
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if not isinstance(value, int) or not low <= value <= high:
                raise InputError(f"expected {name} to be a whole number from {low} to {high}, got {value!r}")
        if self.glossy not in ("prefiltered", "matrix") or self.occlusion not in ("directional", "ambient"):
            raise InputError("expected glossy to be prefiltered or matrix, and occlusion directional or ambient")


class VisibilityRays(NamedTuple):
    """The result of tracing D rays from each of N splats. It depends on the geometry and the normals alone.

    The hits form a sparse matrix, stored row after row, that takes the splats' radiance to their irradiance.
    """

    directions: Float[Tensor, "D 3"]
    blocked: UInt8[Tensor, "N D"]
    """255 (1 - visibility), and 0 under the horizon."""
    hit_splats: Int[Tensor, " hits"]
    """The splat that each ray hit: the paper's index matrix, without the -1 of each miss."""
    hit_weights: Float[Tensor, " hits"]
    """Each hit's solid angle, times its cosine and its blocked share."""
    row_starts: Int[Tensor, " N"]
    """Where each row begins among the hits. Rows are in the BVH's order."""
    row_of_splat: Int[Tensor, " N"]

    @classmethod
    def trace(
        cls, splats: Splats, normals: Float[Tensor, "N 3"], blocks: Bool[Tensor, " N"], count: int
    ) -> "VisibilityRays":
        """Traces `count` directions from each splat. Only splats for which `blocks` is set stop or reflect light."""
        directions = fibonacci_directions(count).to(normals.device)
        solid_angle = 4 * math.pi / count
        bvh = Bvh(splats.means, splats.quats, splats.scales, splats.opacities * blocks, normals)
        blocked = normals.new_empty(len(normals), count, dtype=torch.uint8)
        hit_splats = []
        hit_weights = []
        hit_counts = []
        for chunk in bvh.order.split(_SPLATS_PER_CHUNK):
            visibility, indices = bvh.trace(
                splats.means[chunk], normals[chunk], directions, SURFACE_THICKNESS * splats.radius
            )
            blocked[chunk] = (255.5 - 255 * visibility).byte()  # the half rounds to nearest
            cosines = normals[chunk] @ directions.T
            weights = solid_angle * (1 - visibility) * cosines
            is_hit = indices >= 0
            hit_splats.append(indices[is_hit])
            hit_weights.append(weights[is_hit])
            hit_counts.append(is_hit.sum(-1))
        row_lengths = torch.cat(hit_counts)
        return cls(
            directions=directions,
            blocked=blocked,
            hit_splats=torch.cat(hit_splats),
            hit_weights=torch.cat(hit_weights),
            row_starts=(row_lengths.cumsum(0) - row_lengths).int(),
            row_of_splat=bvh.order.argsort(),
        )

    @classmethod
    def unblocked(cls, means: Float[Tensor, "N 3"], count: int) -> "VisibilityRays":
        """What `trace` would give if no ray hit anything."""
        zeros = means.new_zeros(len(means), dtype=torch.int32)
        return cls(
            directions=fibonacci_directions(count).to(means.device),
            blocked=means.new_zeros(len(means), count, dtype=torch.uint8),
            hit_splats=zeros[:0],
            hit_weights=means[:0, 0],
            row_starts=zeros,
            row_of_splat=zeros,
        )

    def blocked_along(self, splats: Int[Tensor, " R"], directions: Float[Tensor, "R V 3"]) -> Float[Tensor, "R V"]:
        """1 - visibility from each of `splats` along its V `directions`, read from about the nearest traced ray."""
        table_directions = octahedron_directions(_LOOKUP_SIDE).to(directions.device)
        nearest_ray = (table_directions @ self.directions.T).argmax(-1)
        last_cell = _LOOKUP_SIDE - 1
        cells = (to_octahedron(directions) + 1) * (last_cell // 2)
        column, row = cells.round().long().clamp(0, last_cell).unbind(-1)
        return self.blocked[splats].gather(1, nearest_ray[row * _LOOKUP_SIDE + column]) / 255

    def gather(self, radiance: Float[Tensor, "N C"]) -> Float[Tensor, "N C"]:
        """The irradiance that the others give each splat when they send out `radiance`."""
        rows = embedding_bag(
            self.hit_splats, radiance, self.row_starts, mode="sum", per_sample_weights=self.hit_weights
        )
        return rows[self.row_of_splat]


class Transfer(NamedTuple):
    """Each splat's visibility of the sky, in the forms that shading reads."""

    direct: Float[Tensor, "N K"]
    """SH of cosine times visibility (eq. 29 without the BRDF). Its dot product with the light's SH is irradiance."""
    blocked: Float[Tensor, "N 16"]
    """SH of 1 - visibility."""
    occlusion: Float[Tensor, "N 1"]
    """The share of a uniform sky's irradiance that is blocked."""

    @classmethod
    def of(cls, rays: VisibilityRays, normals: Float[Tensor, "N 3"], options: TransferOptions) -> "Transfer":
        """Projects the traced visibility onto SH."""
        projection = _sh_projection(rays.directions, max(options.sh_degree, _BLOCKED_DEGREE))
        direct_projection = projection[:, : (options.sh_degree + 1) ** 2]
        blocked_projection = projection[:, : (_BLOCKED_DEGREE + 1) ** 2]
        chunks = []
        for chunk_normals, chunk_bytes in zip(normals.split(_SPLATS_PER_CHUNK), rays.blocked.split(_SPLATS_PER_CHUNK)):
            cosines = (chunk_normals @ rays.directions.T).clamp(min=0)
            blocked = chunk_bytes / 255
            occlusion = (cosines * blocked).sum(-1, keepdim=True) / cosines.sum(-1, keepdim=True).clamp(min=1e-12)
            if options.occlusion == "ambient":
                blocked = occlusion * (cosines > 0)
            direct = (cosines * (1 - blocked)) @ direct_projection
            chunks.append(cls(direct=direct, blocked=blocked @ blocked_projection, occlusion=occlusion))
        return cls(
            direct=torch.cat([chunk.direct for chunk in chunks]),
            blocked=torch.cat([chunk.blocked for chunk in chunks]),
            occlusion=torch.cat([chunk.occlusion for chunk in chunks]),
        )


def self_transfer(
    rays: VisibilityRays, direct: Float[Tensor, "N K"], albedo: Float[Tensor, "N 3"], bounces: int
) -> Float[Tensor, "N 3 B"]:
    """The transfer from the light's SH to the irradiance that arrives by way of other splats (eqs. 33 to 35).

    Every bounce is diffuse. A metal bounces its albedo too, which is its specular colour.

    Args:
        rays: Which splats each splat sees.
        direct: `Transfer.direct`.
        albedo: Linear RGB.
        bounces: How many bounces are summed.

    Returns:
        For each colour channel, the first B coefficients, where B is at most 9.
    """
    arriving = direct[:, None, :BOUNCE_FUNCTIONS].expand(-1, 3, -1)
    total = torch.zeros_like(arriving, memory_format=torch.contiguous_format)
    for _ in range(bounces):
        leaving = arriving * albedo[..., None] / math.pi
        arriving = rays.gather(leaving.flatten(1)).view_as(total)
        total += arriving
    return total


def glossy_matrices(rays: VisibilityRays, surface: Surface, degree: int) -> Float[Tensor, "N 2 K K"]:
    """The transfer matrices from SH of the light to SH of the view direction (eqs. 36 to 40), for the highlight.

    Schlick's Fresnel term is linear in the specular colour, so each splat has two matrices: the first is multiplied
    by that colour, and the second is added.
    """
    light_projection = _sh_projection(rays.directions, degree)
    view_directions = fibonacci_directions(3 * (degree + 1) ** 2 + 16).to(light_projection.device)
    view_fit = torch.linalg.pinv(sh_basis(view_directions, degree))
    cos_between = view_directions @ rays.directions.T
    spread = math.pi / len(rays.directions) / 2  # keeps a sharp lobe from falling between the directions
    chunks = zip(
        surface.normals.split(_MATRICES_PER_CHUNK),
        surface.roughness.split(_MATRICES_PER_CHUNK),
        rays.blocked.split(_MATRICES_PER_CHUNK),
    )
    matrices = []
    for normals, roughness, blocked in chunks:
        cos_in = (normals @ rays.directions.T)[:, None]
        cos_out = (normals @ view_directions.T)[..., None]
        # Views from below are mirrored to above, or the fit would ring at the horizon.
        mirrored_cos_between = cos_between - 2 * cos_out.clamp(max=0) * cos_in
        lobe, grazing = ggx_lobe(cos_in, cos_out.abs(), mirrored_cos_between, roughness[..., None], spread)
        visibility = 1 - blocked[:, None] / 255
        lobe = lobe * (cos_in.clamp(min=0) * visibility)
        fresnel_terms = torch.stack([lobe * (1 - grazing), lobe * grazing], 1)
        matrices.append(view_fit @ (fresnel_terms @ light_projection))
    return torch.cat(matrices)


def _sh_projection(directions: Float[Tensor, "D 3"], degree: int) -> Float[Tensor, "D K"]:
    """Takes a function's values at evenly spread `directions` to its SH coefficients."""
    solid_angle = 4 * math.pi / len(directions)
    return sh_basis(directions, degree) * solid_angle
