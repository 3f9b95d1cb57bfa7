"""An environment map as a few dozen distant lights that keep all of its energy."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sphere import fibonacci_directions

BLOCKS = _ROWS, _COLUMNS = 32, 64
_PATCHES = 40
_MAX_SUNS, _SUN_RADIUS, _SUN_SHARE = 3, math.radians(6), 0.04


def map_directions(height: int, width: int) -> Float[Tensor, "height width 3"]:
    """Where each pixel of an equirectangular map lies: pi v from +z, and pi (1 - 2u) from +x towards +y."""
    polar, azimuth = _pixel_angles(height, width)
    ring = polar.sin()[:, None]
    return torch.stack([ring * azimuth.cos(), ring * azimuth.sin(), polar.cos()[:, None].expand(-1, width)], -1)


def map_coordinates(directions: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 2"]:
    """The (u, v) of unit directions: the inverse of `map_directions`."""
    x, y, z = directions.unbind(-1)
    return torch.stack([0.5 - torch.atan2(y, x) / (2 * math.pi), torch.acos(z.clamp(-1, 1)) / math.pi], -1)


def row_solid_angles(height: int, width: int) -> Float[Tensor, " height"]:
    """The solid angle of one pixel in each row."""
    return -torch.linspace(0, math.pi, height + 1, dtype=torch.float64).cos().diff().float() * (2 * math.pi / width)


def _pixel_angles(height: int, width: int) -> tuple[Tensor, Tensor]:
    return math.pi * (torch.arange(height) + 0.5) / height, math.pi * (1 - 2 * (torch.arange(width) + 0.5) / width)


@dataclass(frozen=True)
class Patches:
    """A map summed into blocks, and the blocks grouped into patches. The first `suns` patches are small and bright.

    The grouping is made in the map's own frame and turns with it, so nothing flickers as the map turns.
    """

    directions: Float[Tensor, "B 3"]
    irradiance: Float[Tensor, "B 3"]
    labels: Int[Tensor, " B"]
    count: int
    suns: int

    @classmethod
    def of(cls, radiance: Float[Tensor, "H W 3"]) -> "Patches":
        directions, irradiance = _sum_into_blocks(radiance)
        power = irradiance.sum(-1)
        left, labels, suns = power.clone(), torch.full((len(power),), -1), 0
        while suns < _MAX_SUNS:
            near = (directions @ directions[left.argmax()] > math.cos(_SUN_RADIUS)) & (labels < 0)
            if left[near].sum() <= _SUN_SHARE * power.sum():
                break
            labels[near], left[near], suns = suns, 0, suns + 1
        labels = torch.where(labels < 0, suns + group_directions(directions, left, _PATCHES), labels)
        return cls(directions, irradiance, labels, suns + _PATCHES, suns)

    def light_table(self) -> Float[Tensor, "count 8"]:
        """One distant light for each patch, at its centre of energy."""
        power = self.irradiance.sum(-1, keepdim=True)
        sums = power.new_zeros(self.count, 6).index_add(
            0, self.labels, torch.cat([power * self.directions, self.irradiance], -1)
        )
        mean = sums[:, :3] / sums[:, 3:].sum(-1, keepdim=True).clamp(min=1e-30)
        # 1 - |mean| is the patch's variance along one axis; the half vector moves half as far as the light.
        spread = (0.5 * (1 - mean.norm(dim=-1, keepdim=True))).clamp(min=0)
        return torch.cat([normalize(mean, dim=-1), torch.zeros_like(spread), sums[:, 3:], spread], -1)

    def shares(self, grid: Float[Tensor, "G 3"], spacing: float) -> Float[Tensor, "count G"]:
        """For each patch, weights that average a function sampled at `grid` over the patch's energy."""
        nearness = torch.softmax((self.directions @ grid.T) * (6 / spacing**2), -1) * self.irradiance.sum(
            -1, keepdim=True
        )
        totals = nearness.new_zeros(self.count, len(grid)).index_add(0, self.labels, nearness)
        return totals / totals.sum(-1, keepdim=True).clamp(min=1e-30)


def group_directions(directions: Float[Tensor, "B 3"], weights: Float[Tensor, " B"], count: int) -> Int[Tensor, " B"]:
    """Weighted k-means on the sphere, with the same answer every time."""
    weights = weights / weights.max().clamp(min=1e-30)
    # Starting from a spiral spreads the first centres over both angles.
    spiral = fibonacci_directions(4 * count).to(directions.device)
    cells = (directions @ spiral.T).argmax(-1)
    need = weights.new_zeros(len(spiral)).index_add(0, cells, weights).sqrt()
    centres = []
    for _ in range(count):
        centres.append(spiral[need.argmax()])
        need = need * (1 - torch.exp((spiral @ centres[-1] - 1) * count / 4)).clamp(min=0)
    means = torch.stack(centres)
    for _ in range(6):
        labels = (directions @ means.T).argmax(-1)
        means = normalize((1e-9 * means).index_add(0, labels, directions * weights[:, None]), dim=-1)
    return labels


def _sum_into_blocks(radiance: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's centre of energy and its irradiance. Every pixel counts, so no sun falls between samples."""
    for axis, least in enumerate((4 * _ROWS, 4 * _COLUMNS)):
        if radiance.shape[axis] < least:
            radiance = radiance.repeat_interleave(math.ceil(least / radiance.shape[axis]), axis)
    height, width = radiance.shape[:2]
    polar, azimuth = _pixel_angles(height, width)
    down = (torch.arange(height) * _ROWS // height == torch.arange(_ROWS)[:, None]) * row_solid_angles(height, width)
    across = (torch.arange(width)[:, None] * _COLUMNS // width == torch.arange(_COLUMNS)).float()
    flat, ring, up = (torch.cat([down, down * polar.sin(), down * polar.cos()]) @ radiance.flatten(1)).view(
        3, _ROWS, width, 3
    )
    ring, up = ring.sum(-1), up.sum(-1)
    moments = torch.stack([ring * azimuth.cos(), ring * azimuth.sin(), up], -1)
    moments, irradiance = (torch.einsum("rwc,wk->rkc", values, across).flatten(0, 1) for values in (moments, flat))
    lit = irradiance.sum(-1) > 1e-20
    return normalize(moments, dim=-1, eps=1e-30).where(
        lit[:, None], map_directions(_ROWS, _COLUMNS).flatten(0, 1)
    ), irradiance
