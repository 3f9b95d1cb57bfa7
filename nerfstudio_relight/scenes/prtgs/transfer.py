"""Precomputed radiance transfer: what each splat sees of the sky and of the others, as SH."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor
from torch.nn.functional import embedding_bag

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.glossy import octahedron_directions
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.surface import ggx_lobe, to_octahedron
from nerfstudio_relight.ops.tracing import Bvh
from nerfstudio_relight.scenes.splats.geometry import Splats

SLAB = 0.03  # in scene radii: how thick a surface made of splats may be
_CHUNK = 8192
_BOUNCE_FUNCTIONS = 9  # bounced light is smooth


@dataclass(frozen=True)
class TransferOptions:
    sh_degree: int = 5
    """The highest SH degree of the light and the transfer. The paper's order n is degree n - 1."""
    bounces: int = 3
    """How many times light goes from splat to splat."""
    directions: int = 256
    """Over the whole sphere, so each splat traces half of them."""
    glossy: Literal["prefiltered", "matrix"] = "prefiltered"
    """prefiltered blurs the map for each roughness, and a sun casts a sharp shadow. matrix is the paper's SH form."""
    occlusion: Literal["directional", "ambient"] = "directional"
    """ambient dims the light from all directions alike."""

    def __post_init__(self) -> None:
        limits = {"sh_degree": (1, 5 if self.glossy == "matrix" else 10), "bounces": (0, 32), "directions": (32, 2048)}
        for name, (low, high) in limits.items():
            if not isinstance(value := getattr(self, name), int) or not low <= value <= high:
                raise InputError(f"expected {name} to be a whole number from {low} to {high}, got {value!r}")
        if self.glossy not in ("prefiltered", "matrix") or self.occlusion not in ("directional", "ambient"):
            raise InputError("expected glossy to be prefiltered or matrix, and occlusion directional or ambient")


class VisibilityRays(NamedTuple):
    """What tracing found. It depends on the geometry and the normals alone."""

    directions: Float[Tensor, "D 3"]
    blocked: UInt8[Tensor, "N D"]
    """255 (1 - visibility), and 0 under the horizon."""
    sources: Int[Tensor, " hits"]
    """The paper's index matrix without its -1s, row after row."""
    weights: Float[Tensor, " hits"]
    """Each hit's solid angle, times its cosine and its blocked share."""
    starts: Int[Tensor, " N"]
    rows: Int[Tensor, " N"]
    """Which row is each splat's."""

    @classmethod
    def trace(cls, splats: Splats, normals: Tensor, blocks: Tensor, count: int) -> "VisibilityRays":
        """Only the splats for which `blocks` is set stop light or pass it on."""
        directions = fibonacci_directions(count).to(normals.device)
        bvh = Bvh(splats.means, splats.quats, splats.scales, splats.opacities * blocks, normals)
        blocked = normals.new_empty(len(normals), count, dtype=torch.uint8)
        sources, weights, counts = [], [], []
        for chosen in bvh.order.split(_CHUNK):
            visibility, indices = bvh.trace(splats.means[chosen], normals[chosen], directions, SLAB * splats.radius)
            blocked[chosen], hit = (255.5 - 255 * visibility).byte(), indices >= 0
            sources.append(indices[hit])
            weights.append((4 * math.pi / count * (1 - visibility) * (normals[chosen] @ directions.T))[hit])
            counts.append(hit.sum(-1))
        lengths = torch.cat(counts)
        return cls(
            directions,
            blocked,
            torch.cat(sources),
            torch.cat(weights),
            (lengths.cumsum(0) - lengths).int(),
            bvh.order.argsort(),
        )

    @classmethod
    def unblocked(cls, means: Tensor, count: int) -> "VisibilityRays":
        zeros = means.new_zeros(len(means), dtype=torch.int32)
        blocked = means.new_zeros(len(means), count, dtype=torch.uint8)
        return cls(fibonacci_directions(count).to(means.device), blocked, zeros[:0], means[:0, 0], zeros, zeros)

    def blocked_along(self, splats: Int[Tensor, " R"], directions: Float[Tensor, "R V 3"]) -> Float[Tensor, "R V"]:
        """From 0 to 1, in about the nearest direction that was traced."""
        across, down = ((to_octahedron(directions) + 1) * 16).round().long().clamp(0, 32).unbind(-1)
        nearest = (octahedron_directions(33).to(directions.device) @ self.directions.T).argmax(-1)
        return self.blocked[splats].gather(1, nearest[down * 33 + across]) / 255

    def gather(self, radiance: Float[Tensor, "N C"]) -> Float[Tensor, "N C"]:
        """The irradiance that the others give each splat when they send out `radiance`."""
        return embedding_bag(self.sources, radiance, self.starts, mode="sum", per_sample_weights=self.weights)[
            self.rows
        ]


class Transfer(NamedTuple):
    """A dot product with the light's SH gives irradiance."""

    direct: Float[Tensor, "N K"]
    blocked: Float[Tensor, "N 16"]
    """SH of 1 - visibility."""
    occlusion: Float[Tensor, "N 1"]
    """The share of a uniform sky's irradiance that is blocked."""

    @classmethod
    def of(cls, sight: VisibilityRays, normals: Tensor, options: TransferOptions) -> "Transfer":
        weighted = sh_basis(sight.directions, max(options.sh_degree, 3)) * (4 * math.pi / len(sight.directions))
        parts = []
        for facing, rows in zip(normals.split(_CHUNK), sight.blocked.split(_CHUNK)):
            cosines, blocked = (facing @ sight.directions.T).clamp(min=0), rows / 255
            occlusion = (cosines * blocked).sum(-1, keepdim=True) / cosines.sum(-1, keepdim=True).clamp(min=1e-12)
            if options.occlusion == "ambient":
                blocked = occlusion * (cosines > 0)
            parts.append(
                (
                    (cosines * (1 - blocked)) @ weighted[:, : (options.sh_degree + 1) ** 2],
                    blocked @ weighted[:, :16],
                    occlusion,
                )
            )
        return cls(*map(torch.cat, zip(*parts)))


def self_transfer(sight: VisibilityRays, direct: Tensor, albedo: Tensor, bounces: int) -> Float[Tensor, "N 3 K"]:
    """Irradiance by way of other splats. They reflect diffusely, and a metal with its specular colour."""
    arriving = direct[:, None, :_BOUNCE_FUNCTIONS].expand(-1, 3, -1)
    total = torch.zeros_like(arriving, memory_format=torch.contiguous_format)
    for _ in range(bounces):
        arriving = sight.gather((arriving * albedo[..., None] / math.pi).flatten(1)).view_as(total)
        total += arriving
    return total


def glossy_matrices(sight: VisibilityRays, surface: Surface, degree: int) -> Float[Tensor, "N 2 K K"]:
    """From SH of the light to SH of the view direction: a factor of the specular colour, and a constant."""
    incoming = sh_basis(sight.directions, degree) * (4 * math.pi / len(sight.directions))
    views = fibonacci_directions(3 * (degree + 1) ** 2 + 16).to(incoming.device)
    to_sh, turn = torch.linalg.pinv(sh_basis(views, degree)), views @ sight.directions.T
    spread = math.pi / len(sight.directions) / 2  # keeps a sharp lobe from falling between the directions
    parts = []
    for normals, roughness, blocked in zip(
        *(values.split(128) for values in (surface.normals, surface.roughness, sight.blocked))
    ):
        cos_in, cos_out = (normals @ sight.directions.T)[:, None], (normals @ views.T)[..., None]
        # Views from below are mirrored to above, or the fit would ring at the horizon.
        mirrored = turn - 2 * cos_out.clamp(max=0) * cos_in
        lobe, grazing = ggx_lobe(cos_in, cos_out.abs(), mirrored, roughness[..., None], spread)
        lobe = lobe * (cos_in.clamp(min=0) * (1 - blocked[:, None] / 255))
        parts.append(to_sh @ (torch.stack([lobe * (1 - grazing), lobe * grazing], 1) @ incoming))
    return torch.cat(parts)
