"""Ray tracing of Gaussians over a bounding volume hierarchy. ops/reference/tracing.py states the rule."""

import math

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.reference import tracing as reference
from nerfstudio_relight.ops.reference.projection import rotation_matrices

_MAX_LEAF_SIZE = 6
_MIN_AXIS_RATIO = 0.02  # of a splat's longest axis; thinner splats would lose their hits to rounding
_BOX_MARGIN = 1.001  # a factor on each bounding box, against rounding


def split_at_medians(points: Float[Tensor, "N 3"]) -> Int[Tensor, "leaves size"]:
    """The indices of the points in each leaf of a balanced k-d tree. A few points appear twice, to fill the leaves."""
    depth = max(0, math.ceil(math.log2(len(points) / _MAX_LEAF_SIZE)))
    leaf_count = 2**depth
    slot_count = leaf_count * math.ceil(len(points) / leaf_count)
    groups = (torch.arange(slot_count, device=points.device) * len(points) // slot_count)[None]
    for _ in range(depth):
        members = points[groups]
        longest_axes = (members.amax(1) - members.amin(1)).argmax(-1)
        axis_of_member = longest_axes[:, None, None].expand(-1, groups.shape[1], 1)
        coordinates = members.gather(2, axis_of_member)[..., 0]
        sorted_groups = groups.gather(1, coordinates.argsort(dim=1, stable=True))
        groups = sorted_groups.view(2 * len(groups), -1)
    return groups


class Bvh:
    """A bounding volume hierarchy over one or more Gaussians, in the world frame.

    Args:
        means: The centres. [N, 3]
        quats: The rotations, as wxyz of any length. [N, 4]
        scales: The standard deviations, not their logarithms. [N, 3]
        opacities: From 0 to 1. [N]
        normals: Of unit length. [N, 3]
    """

    @torch.no_grad()
    def __init__(self, means: Tensor, quats: Tensor, scales: Tensor, opacities: Tensor, normals: Tensor) -> None:
        sizes = check_shapes(
            means=(means, "N 3"),
            opacities=(opacities, "N"),
            quats=(quats, "N 4"),
            scales=(scales, "N 3"),
            normals=(normals, "N 3"),
        )
        count = sizes["N"]
        if not 0 < count < 2**30:
            raise ValueError(f"expected from 1 to 2^30 Gaussians, got {count}")
        leaves = split_at_medians(means)
        self._leaf_count, self._leaf_size = leaves.shape
        ids = leaves.flatten()
        self._ids = ids.int()
        is_first = _is_first_occurrence(ids, count)
        self.order = ids[is_first]
        """The Gaussians' indices, neighbours together. Rays from origins in this order trace several times faster."""

        rotations = rotation_matrices(quats)
        scales = scales.maximum(_MIN_AXIS_RATIO * scales.amax(-1, keepdim=True)).clamp(min=1e-12)
        whitening = (rotations / scales[:, None]).mT
        # The layout of `Ellipsoid` in include/trace.h.
        ellipsoids = torch.cat([means, whitening.flatten(1), normals, opacities[:, None]], -1)
        self._ellipsoids = ellipsoids[self._ids]
        slot_opacities = self._ellipsoids[:, -1]
        slot_opacities *= is_first  # a Gaussian that appears twice must be hit only once

        # Each box reaches as many standard deviations as it takes for alpha to fall to the tracer's threshold.
        deviations = (2 * (opacities / reference.MIN_ALPHA).clamp(min=1).log()).sqrt()
        half_sizes = _BOX_MARGIN * deviations[:, None] * (rotations * scales[:, None]).norm(dim=-1)
        self._boxes = _node_boxes(lows=(means - half_sizes)[leaves], highs=(means + half_sizes)[leaves])

    @torch.no_grad()
    def trace(
        self, origins: Tensor, normals: Tensor, directions: Tensor, slab: float
    ) -> tuple[Float[Tensor, "R D"], Int[Tensor, "R D"]]:
        """Traces a ray from every origin in every direction.

        Args:
            origins: Points on the surface. [R, 3]
            normals: The unit normals there. [R, 3]
            directions: Of unit length. [D, 3]
            slab: The height above an origin's tangent plane within which its own surface is ignored, in world units.

        Returns:
            Each ray's visibility [R, D], and the index of the Gaussian that sends most light back, or -1 [R, D].
        """
        sizes = check_shapes(origins=(origins, "R 3"), normals=(normals, "R 3"), directions=(directions, "D 3"))
        kernels = kernels_for(origins)
        if kernels is None:
            visibility, slots = reference.trace(self._ellipsoids, origins, normals, directions, slab)
            return visibility, self._ids[slots].where(slots >= 0, -1)
        visibility = origins.new_empty(sizes["R"], sizes["D"])
        indices = torch.empty_like(visibility, dtype=torch.int32)
        tree = (self._boxes, self._ellipsoids, self._ids, self._leaf_count, self._leaf_size)
        rays = contiguous(sizes["R"], origins, normals, sizes["D"], directions)
        kernels.trace(*tree, *rays, slab, visibility, indices)
        return visibility, indices


def _is_first_occurrence(ids: Int[Tensor, " S"], id_count: int) -> Bool[Tensor, " S"]:
    slots = torch.arange(len(ids), device=ids.device)
    first_slots = slots.new_zeros(id_count).scatter_reduce(0, ids, slots, "amin", include_self=False)
    return first_slots[ids] == slots


def _node_boxes(
    lows: Float[Tensor, "leaves size 3"], highs: Float[Tensor, "leaves size 3"]
) -> Float[Tensor, "nodes 2 3"]:
    """Every node's two corners, in heap order: node 1 is the root, and node n's children are 2n and 2n + 1."""
    levels = [torch.stack([lows.amin(1), highs.amax(1)], 1)]
    while len(levels[0]) > 1:
        child_lows, child_highs = levels[0].unflatten(0, (-1, 2)).unbind(2)
        levels.insert(0, torch.stack([child_lows.amin(1), child_highs.amax(1)], 1))
    unused_node = levels[0]
    return torch.cat([unused_node, *levels])
