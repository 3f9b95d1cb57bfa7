"""Volume rendering of a sparse octree, with every ray a step at a time."""

import math
from collections.abc import Iterator

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.ops.reference.sh import sh_basis


def locate(nodes: Int[Tensor, "M 8"], points: Float[Tensor, "R 3"]) -> tuple[Tensor, Tensor, Tensor]:
    """For points in the unit cube: the entry that holds each (0 for empty, or ~leaf), its lowest corner and its
    side."""
    entries, corners, sides = nodes.new_zeros(len(points)), torch.zeros_like(points), points.new_ones(len(points), 1)
    inner = torch.ones_like(entries, dtype=torch.bool)
    while inner.any():
        sides = torch.where(inner[:, None], sides / 2, sides)
        upper = (points >= corners + sides) & inner[:, None]
        corners = corners + upper * sides
        entries = nodes[entries.clamp(min=0), (upper * upper.new_tensor([4, 2, 1], dtype=torch.int64)).sum(-1)].where(
            inner, entries
        )
        inner = entries > 0
    return entries, corners, sides


def weighted_leaves(
    nodes: Tensor, leaves: Tensor, origins: Tensor, directions: Tensor, to_tree: Tensor, stop: float
) -> Iterator[tuple[Tensor, ...]]:
    """Yields (rays, leaves, weights, depths) from front to back. A ray ends once its transmittance is `stop` or
    less."""
    origins, rates = (origins * to_tree[0] + to_tree[1]).double(), (directions * to_tree[0]).double()
    rates = rates.where(rates.abs() > 1e-20, 1e-20)
    ends = -origins / rates, (1 - origins) / rates
    depths, far = torch.minimum(*ends).amax(-1).clamp(min=0), torch.maximum(*ends).amin(-1)
    nudge, transmittance = 1e-9 / rates.abs().amax(-1), leaves.new_ones(len(origins))
    while len(rays := ((depths + nudge < far) & (transmittance > stop)).nonzero()[:, 0]):
        start = depths[rays]
        entries, corners, sides = locate(nodes, origins[rays] + (start + nudge[rays])[:, None] * rates[rays])
        end = (
            ((corners + sides * (rates[rays] > 0) - origins[rays]) / rates[rays]).amin(-1).maximum(start + nudge[rays])
        )
        depths[rays], filled = end, entries < 0
        rays, found, start, end = rays[filled], ~entries[filled].long(), start[filled], end[filled]
        after = transmittance[rays] * torch.exp(-leaves[found, -1].relu() * (end - start).to(leaves.dtype))
        yield rays, found, transmittance[rays] - after, ((start + end) / 2).to(leaves.dtype)
        transmittance = transmittance.index_put((rays,), after)


def render(
    nodes: Tensor, leaves: Tensor, origins: Tensor, directions: Tensor, to_tree: Tensor, stop: float, used: int
) -> Float[Tensor, "R 5"]:
    """Red, green, blue, alpha and the weighted sum of depths.

    A leaf is all R coefficients, then G, then B, then density, and its colour is the sigmoid of its first `used` SH
    functions along the ray. `to_tree` is a scale and an offset.
    """
    basis, out = sh_basis(directions, math.isqrt(used) - 1), leaves.new_zeros(len(origins), 5) + 0 * leaves[:0].sum()
    for rays, found, weights, depths in weighted_leaves(nodes, leaves, origins, directions, to_tree, stop):
        colours = (leaves[found, :-1].unflatten(1, (3, -1))[..., :used] * basis[rays, None]).sum(-1).sigmoid()
        out = out.index_add(
            0, rays, weights[:, None] * torch.cat([colours, torch.ones_like(depths)[:, None], depths[:, None]], -1)
        )
    return out
