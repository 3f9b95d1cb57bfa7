"""Volume rendering of a sparse octree, with all the rays advancing together, one cell at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.ops.reference.sh import sh_basis


class LeafHits(NamedTuple):
    """The rays that cross a leaf in one step: their indices, the leaves', the rendering weights and the mid depths."""

    rays: Int[Tensor, " H"]
    leaves: Int[Tensor, " H"]
    weights: Float[Tensor, " H"]
    depths: Float[Tensor, " H"]


def locate(nodes: Int[Tensor, "M 8"], points: Float[Tensor, "R 3"]) -> tuple[Tensor, Tensor, Tensor]:
    """Descends to the cell that holds each point of the unit cube.

    Returns:
        The cell's entry, which is 0 for empty or ~index for a leaf [R], its lowest corner [R, 3] and its side [R, 1].
    """
    entries = nodes.new_zeros(len(points))
    corners = torch.zeros_like(points)
    sides = points.new_ones(len(points), 1)
    descending = torch.ones_like(entries, dtype=torch.bool)
    while descending.any():
        sides = torch.where(descending[:, None], sides / 2, sides)
        in_upper_half = (points >= corners + sides) & descending[:, None]
        corners = corners + in_upper_half * sides
        octants = (in_upper_half * in_upper_half.new_tensor([4, 2, 1], dtype=torch.int64)).sum(-1)
        children = nodes[entries.clamp(min=0), octants]
        entries = children.where(descending, entries)
        descending = entries > 0
    return entries, corners, sides


def weighted_leaves(
    nodes: Tensor, leaves: Tensor, origins: Tensor, directions: Tensor, to_tree: Tensor, stop: float
) -> Iterator[LeafHits]:
    """Yields the leaves that the rays cross, from front to back. A ray ends at a transmittance of `stop` or less."""
    # Positions are in the unit cube from here on. Depths stay in world units.
    scale, offset = to_tree
    origins = (origins * scale + offset).double()
    directions = (directions * scale).double()
    directions = directions.where(directions.abs() > 1e-20, 1e-20)
    to_low_faces = -origins / directions
    to_high_faces = (1 - origins) / directions
    depths = torch.minimum(to_low_faces, to_high_faces).amax(-1).clamp(min=0)
    far = torch.maximum(to_low_faces, to_high_faces).amin(-1)
    epsilon = 1e-9 / directions.abs().amax(-1)  # takes a point on a face into the next cell
    transmittance = leaves.new_ones(len(origins))
    while True:
        is_active = (depths + epsilon < far) & (transmittance > stop)
        rays = is_active.nonzero()[:, 0]
        if not len(rays):
            return
        start = depths[rays]
        just_inside = start + epsilon[rays]
        entries, corners, sides = locate(nodes, origins[rays] + just_inside[:, None] * directions[rays])
        exit_faces = corners + sides * (directions[rays] > 0)
        end = ((exit_faces - origins[rays]) / directions[rays]).amin(-1).maximum(just_inside)
        depths[rays] = end

        in_leaf = entries < 0
        rays = rays[in_leaf]
        leaf_ids = ~entries[in_leaf].long()
        lengths = (end - start)[in_leaf].to(leaves.dtype)
        midpoints = ((start + end) / 2)[in_leaf].to(leaves.dtype)
        densities = leaves[leaf_ids, -1].relu()
        transmittance_after = transmittance[rays] * torch.exp(-densities * lengths)
        yield LeafHits(rays, leaf_ids, weights=transmittance[rays] - transmittance_after, depths=midpoints)
        transmittance = transmittance.index_put((rays,), transmittance_after)


def render(
    nodes: Tensor, leaves: Tensor, origins: Tensor, directions: Tensor, to_tree: Tensor, stop: float, used: int
) -> Float[Tensor, "R 5"]:
    """Red, green, blue, alpha and the weighted sum of depths.

    A leaf is all R coefficients, then G, then B, then density, and its colour is the sigmoid of its first `used` SH
    functions along the ray. `to_tree` is a scale and an offset.
    """
    basis = sh_basis(directions, degree=math.isqrt(used) - 1)
    # The empty sum ties the result to `leaves` in autograd's graph, even if no ray hits one.
    rendered = leaves.new_zeros(len(origins), 5) + 0 * leaves[:0].sum()
    for hits in weighted_leaves(nodes, leaves, origins, directions, to_tree, stop):
        coefficients = leaves[hits.leaves, :-1].unflatten(1, (3, -1))[..., :used]
        colours = (coefficients * basis[hits.rays, None]).sum(-1).sigmoid()
        depths = hits.depths[:, None]
        values = torch.cat([colours, torch.ones_like(depths), depths], -1)
        rendered = rendered.index_add(0, hits.rays, hits.weights[:, None] * values)
    return rendered
