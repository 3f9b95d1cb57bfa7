"""Volume rendering of an octree whose leaves are interpolated, from samples at even steps along each ray.

The leaves' centres are the vertices of a lattice. A cell whose eight vertices are all leaves is solid, and the values
inside it are trilinear. All other space is empty.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.ops.reference.sh import sh_basis

# As in include/smooth_octree.h.
BRICK_CELLS = 4
FAINTEST = 1e-3
"""Is taken off each sample's optical depth, so that a fainter one is empty."""
_MAX_LOG_DENSITY = 30
_MAX_STEPS = 2**23

CORNERS = [[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)]


class Bricks(NamedTuple):
    """The lattice, in bricks of 4 x 4 x 4 cells. Positions are in cells, from the first vertex of the first brick."""

    grid: Int[Tensor, "X Y Z"]
    """A brick's index, or minus the distance in bricks to the nearest one."""
    vertices: Int[Tensor, "B 5 5 5"]
    """A leaf's index, or -1."""
    solid: Int[Tensor, "B 2"]
    """Bit 16 x + 4 y + z of the 64 says whether that cell is solid."""
    places: Int[Tensor, "B 3"]
    """Where each brick is in the grid."""
    to_lattice: Float[Tensor, "2 3"]
    """The scale and the offset that take a world position into the lattice."""
    step: float
    """Between samples, in world units."""


class Samples(NamedTuple):
    """The samples in solid cells, ray after ray and from near to far."""

    rays: Int[Tensor, " S"]
    depths: Float[Tensor, " S"]
    leaves: Int[Tensor, "S 8"]
    """At the vertices of each sample's cell."""
    shares: Float[Tensor, "S 8"]
    """Their trilinear weights."""


def find_samples(bricks: Bricks, origins: Tensor, directions: Tensor) -> Samples:
    """The points at whole numbers of steps from the rays' origins that are in solid cells."""
    scale, offset = bricks.to_lattice.to(origins.dtype)
    starts = origins * scale + offset
    speeds = directions * scale * bricks.step
    size = BRICK_CELLS * starts.new_tensor(bricks.grid.shape)
    inverse_speeds = 1 / speeds.where(speeds.abs() > 1e-20, 1e-20)
    to_faces = torch.stack([-starts, size - starts]) * inverse_speeds
    first = to_faces.amin(0).amax(-1).clamp(min=0).ceil()
    end = to_faces.amax(0).amin(-1).clamp(max=_MAX_STEPS)
    counts = ((end - first).ceil() * speeds.any(-1)).nan_to_num(0, 0, 0).clamp(min=0).long()

    rays = torch.arange(len(origins), device=origins.device).repeat_interleave(counts)
    times = torch.arange(len(rays), device=origins.device) - (counts.cumsum(0) - counts)[rays] + first[rays]
    positions = starts[rays] + times[:, None] * speeds[rays]
    cells = positions.clamp(min=0).minimum(size - 1).long()
    entries = bricks.grid[(cells // BRICK_CELLS).unbind(-1)]
    in_brick = (entries >= 0).nonzero()[:, 0]
    corners = cells.new_tensor(CORNERS)
    vertices = cells[in_brick, None] % BRICK_CELLS + corners
    leaves = bricks.vertices[(entries[in_brick, None].long(), *vertices.unbind(-1))].long()
    is_solid = (leaves >= 0).all(-1)

    kept = in_brick[is_solid]
    fractions = (positions[kept] - cells[kept])[:, None]
    shares = torch.where(corners == 1, fractions, 1 - fractions).prod(-1)
    return Samples(rays[kept], times[kept] * bricks.step, leaves[is_solid], shares)


def sample_weights(samples: Samples, leaves: Tensor, step: float, stop: float) -> Float[Tensor, " S"]:
    """Transmittance times alpha. A ray ends at a transmittance of `stop` or less."""
    log_densities = (leaves[:, -1][samples.leaves] * samples.shares).sum(-1)
    optical_depths = (log_densities.clamp(max=_MAX_LOG_DENSITY).exp() * step - FAINTEST).relu()
    # The limit changes no weight, and keeps the running sum precise.
    transmittance = torch.exp(-_sum_in_front(optical_depths.clamp(max=100), samples.rays))
    return transmittance * -torch.expm1(-optical_depths) * (transmittance > stop)


def render(
    bricks: Bricks, leaves: Tensor, origins: Tensor, directions: Tensor, stop: float, used: int
) -> Float[Tensor, "R 6"]:
    """Red, green, blue, alpha, the weighted sum of depths, and the spread.

    A leaf is all R coefficients, then G, then B, then the logarithm of its density. A sample's colour is the sigmoid of
    its first `used` SH functions along the ray. The spread is the sum of weight x weight x distance over all ordered
    pairs of a ray's samples.
    """
    samples = find_samples(bricks, origins, directions)
    weights = sample_weights(samples, leaves, bricks.step, stop)
    is_seen = weights > 0
    samples = Samples(*(values[is_seen] for values in samples))
    weights = weights[is_seen]

    coefficients = (leaves[samples.leaves, :-1] * samples.shares[..., None]).sum(1).unflatten(1, (3, -1))
    basis = sh_basis(directions, degree=math.isqrt(used) - 1)
    colours = (coefficients[..., :used] * basis[samples.rays, None]).sum(-1).sigmoid()
    weight_in_front = _sum_in_front(weights, samples.rays)
    depth_in_front = _sum_in_front(weights * samples.depths, samples.rays)
    spreads = 2 * (samples.depths * weight_in_front - depth_in_front)
    values = torch.cat([colours, torch.stack([torch.ones_like(weights), samples.depths, spreads], -1)], -1)
    return leaves.new_zeros(len(origins), 6).index_add(0, samples.rays, weights[:, None] * values)


def _sum_in_front(values: Float[Tensor, " S"], rays: Int[Tensor, " S"]) -> Float[Tensor, " S"]:
    """For each sample, the sum of the values of the earlier samples on its ray."""
    running_sum = values.double().cumsum(0) - values  # one sum serves all rays, so it needs double precision
    first_on_ray = torch.searchsorted(rays, rays)
    return (running_sum - running_sum[first_on_ray]).to(values.dtype)
