"""An environment map as a few dozen distant lights that keep all of its energy."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.records import LightTable

_BLOCK_ROWS = 32
_BLOCK_COLUMNS = 64
BLOCKS = (_BLOCK_ROWS, _BLOCK_COLUMNS)
"""The height and width of the grid of blocks that a map is summed into."""

_MIN_BLOCK_SIDE = 4  # in pixels
_SKY_PATCHES = 40
_MAX_SUNS = 3
_SUN_RADIUS = math.radians(6)
_MIN_SUN_SHARE = 0.04  # of the map's power
_NO_LABEL = -1
_K_MEANS_STEPS = 6


def map_directions(height: int, width: int) -> Float[Tensor, "height width 3"]:
    """The unit direction of each pixel of an equirectangular map: pi v from +z, and pi (1 - 2u) from +x towards +y."""
    polar, azimuth = _pixel_angles(height, width)
    sin_polar = polar.sin()[:, None]
    x = sin_polar * azimuth.cos()
    y = sin_polar * azimuth.sin()
    z = polar.cos()[:, None].expand(-1, width)
    return torch.stack([x, y, z], -1)


def map_coordinates(directions: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 2"]:
    """The (u, v) in [0, 1] of unit directions: the inverse of `map_directions`."""
    x, y, z = directions.unbind(-1)
    u = 0.5 - torch.atan2(y, x) / (2 * math.pi)
    v = torch.acos(z.clamp(-1, 1)) / math.pi
    return torch.stack([u, v], -1)


def row_solid_angles(height: int, width: int) -> Float[Tensor, " height"]:
    """The solid angle, in steradians, of one pixel in each row of an equirectangular map."""
    row_edges = torch.linspace(0, math.pi, height + 1, dtype=torch.float64)
    z_extents = -row_edges.cos().diff().float()
    return z_extents * (2 * math.pi / width)


def _pixel_angles(height: int, width: int) -> tuple[Float[Tensor, " height"], Float[Tensor, " width"]]:
    polar = math.pi * (torch.arange(height) + 0.5) / height
    azimuth = math.pi * (1 - 2 * (torch.arange(width) + 0.5) / width)
    return polar, azimuth


@dataclass(frozen=True)
class Patches:
    """A map summed into B blocks, and the blocks grouped into patches.

    The grouping is made in the map's own frame and rotates with it, so nothing flickers as the map rotates.
    """

    directions: Float[Tensor, "B 3"]
    """The unit direction of each block's centre of energy."""
    irradiance: Float[Tensor, "B 3"]
    """Each block's radiance, integrated over its solid angle."""
    labels: Int[Tensor, " B"]
    """The patch that each block belongs to."""
    count: int
    """The number of patches."""
    suns: int
    """The number of patches that are small and bright. They come first."""

    @classmethod
    def of(cls, radiance: Float[Tensor, "H W 3"]) -> "Patches":
        """Takes the suns out of an equirectangular map, brightest first, and clusters the rest."""
        directions, irradiance = _sum_into_blocks(radiance)
        power = irradiance.sum(-1)
        sky_power = power.clone()
        labels = torch.full((len(power),), _NO_LABEL)
        suns = 0
        while suns < _MAX_SUNS:
            brightest = directions[sky_power.argmax()]
            in_sun = (directions @ brightest > math.cos(_SUN_RADIUS)) & (labels == _NO_LABEL)
            if sky_power[in_sun].sum() <= _MIN_SUN_SHARE * power.sum():
                break
            labels[in_sun] = suns
            sky_power[in_sun] = 0
            suns += 1
        sky_labels = suns + group_directions(directions, sky_power, _SKY_PATCHES)
        labels = torch.where(labels == _NO_LABEL, sky_labels, labels)
        return cls(directions, irradiance, labels, count=suns + _SKY_PATCHES, suns=suns)

    def light_table(self) -> LightTable:
        """One distant light for each patch, at its centre of energy and with a spread that stands for its size."""
        power = self.irradiance.sum(-1, keepdim=True)
        sums = self._sum_by_patch(torch.cat([power * self.directions, self.irradiance], -1))
        moments, irradiance = sums.split(3, -1)
        mean_direction = moments / irradiance.sum(-1, keepdim=True).clamp(min=1e-30)
        # 1 - |mean| is the patch's variance along one axis; the half vector moves half as far as the light.
        spread = (0.5 * (1 - mean_direction.norm(dim=-1, keepdim=True))).clamp(min=0)
        return LightTable.pack(
            vector=normalize(mean_direction, dim=-1),
            is_point=torch.zeros_like(spread),
            colour=irradiance,
            spread=spread,
        )

    def shares(self, grid: Float[Tensor, "G 3"], spacing: float) -> Float[Tensor, "count G"]:
        """For each patch, the weights that average a sampled function over the patch's energy.

        Args:
            grid: The unit directions at which the function is sampled.
            spacing: The usual angle between neighbouring samples, in radians.
        """
        sharpness = 6 / spacing**2
        interpolation = torch.softmax((self.directions @ grid.T) * sharpness, -1)
        totals = self._sum_by_patch(interpolation * self.irradiance.sum(-1, keepdim=True))
        return totals / totals.sum(-1, keepdim=True).clamp(min=1e-30)

    def _sum_by_patch(self, values: Float[Tensor, "B C"]) -> Float[Tensor, "count C"]:
        return values.new_zeros(self.count, values.shape[1]).index_add(0, self.labels, values)


def group_directions(directions: Float[Tensor, "B 3"], weights: Float[Tensor, " B"], count: int) -> Int[Tensor, " B"]:
    """The cluster of each unit direction, out of `count`, by weighted k-means. It draws no random numbers."""
    weights = weights / weights.max().clamp(min=1e-30)
    centres = _initial_centres(directions, weights, count)
    for _ in range(_K_MEANS_STEPS):
        labels = (directions @ centres.T).argmax(-1)
        # A trace of the old centre keeps an empty cluster's direction.
        sums = (1e-9 * centres).index_add(0, labels, directions * weights[:, None])
        centres = normalize(sums, dim=-1)
    return labels


def _initial_centres(directions: Tensor, weights: Tensor, count: int) -> Float[Tensor, "count 3"]:
    """Picks the heaviest of some evenly spread candidates, suppresses those near it, and repeats."""
    candidates = fibonacci_directions(4 * count).to(directions.device)
    nearest = (directions @ candidates.T).argmax(-1)
    scores = weights.new_zeros(len(candidates)).index_add(0, nearest, weights).sqrt()
    centres = []
    for _ in range(count):
        centre = candidates[scores.argmax()]
        centres.append(centre)
        closeness = torch.exp((candidates @ centre - 1) * count / 4)
        scores = scores * (1 - closeness).clamp(min=0)
    return torch.stack(centres)


def _sum_into_blocks(radiance: Float[Tensor, "H W 3"]) -> tuple[Float[Tensor, "B 3"], Float[Tensor, "B 3"]]:
    """Each block's centre of energy and its irradiance. Every pixel counts, so no sun falls between samples."""
    for axis, blocks in enumerate(BLOCKS):
        min_pixels = _MIN_BLOCK_SIDE * blocks
        if radiance.shape[axis] < min_pixels:
            radiance = radiance.repeat_interleave(math.ceil(min_pixels / radiance.shape[axis]), axis)
    height, width = radiance.shape[:2]
    polar, azimuth = _pixel_angles(height, width)

    # The sum is separable. Rows are summed first, in one pass over the map.
    row_in_block = torch.arange(height) * _BLOCK_ROWS // height == torch.arange(_BLOCK_ROWS)[:, None]
    row_weights = row_in_block * row_solid_angles(height, width)
    all_row_weights = torch.cat([row_weights, row_weights * polar.sin(), row_weights * polar.cos()])
    row_sums = all_row_weights @ radiance.flatten(1)
    row_irradiance, horizontal, vertical = row_sums.view(3, _BLOCK_ROWS, width, 3)
    horizontal = horizontal.sum(-1)
    row_moments = torch.stack([horizontal * azimuth.cos(), horizontal * azimuth.sin(), vertical.sum(-1)], -1)

    column_in_block = (torch.arange(width)[:, None] * _BLOCK_COLUMNS // width == torch.arange(_BLOCK_COLUMNS)).float()
    moments = torch.einsum("rwc,wk->rkc", row_moments, column_in_block).flatten(0, 1)
    irradiance = torch.einsum("rwc,wk->rkc", row_irradiance, column_in_block).flatten(0, 1)

    is_lit = irradiance.sum(-1) > 1e-20
    block_centres = map_directions(*BLOCKS).flatten(0, 1)
    directions = normalize(moments, dim=-1, eps=1e-30).where(is_lit[:, None], block_centres)
    return directions, irradiance
