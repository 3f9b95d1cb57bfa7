"""Ray tracing of Gaussians over a bounding volume hierarchy. The twin states the rule."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import tracing as reference
from nerfstudio_relight.ops.reference.projection import rotation_matrices

_LEAF_SIZE = 6
_FLATTEST = 0.02  # of a splat's longest axis; thinner ones would lose their hits to rounding


def split_at_medians(points: Float[Tensor, "N 3"]) -> Int[Tensor, "leaves size"]:
    """The leaves of a balanced k-d tree, in order. A few points stand twice, to fill it."""
    leaves = 2 ** max(0, math.ceil(math.log2(len(points) / _LEAF_SIZE)))
    places = leaves * math.ceil(len(points) / leaves)
    groups = (torch.arange(places, device=points.device) * len(points) // places)[None]
    while len(groups) < leaves:
        members = points[groups]
        longest = (members.amax(1) - members.amin(1)).argmax(-1)
        keys = members.gather(2, longest[:, None, None].expand(-1, groups.shape[1], 1))[..., 0]
        groups = groups.gather(1, keys.argsort(dim=1, stable=True)).view(2 * len(groups), -1)
    return groups


class Bvh:
    """One or more Gaussians, with activated scales and opacities and unit normals, ready to be traced."""

    @torch.no_grad()
    def __init__(self, means: Tensor, quats: Tensor, scales: Tensor, opacities: Tensor, normals: Tensor) -> None:
        shapes = {"quats": (quats, "N 4"), "scales": (scales, "N 3"), "normals": (normals, "N 3")}
        count = check_shapes(means=(means, "N 3"), opacities=(opacities, "N"), **shapes)["N"]
        if not 0 < count < 2**30:
            raise ValueError(f"expected from 1 to 2^30 Gaussians, got {count}")
        leaves = split_at_medians(means)
        self._ids, self._shape = leaves.flatten().int(), tuple(leaves.shape)
        places = torch.arange(leaves.numel(), device=means.device)
        is_first = (
            places.new_zeros(count).scatter_reduce(0, leaves.flatten(), places, "amin", include_self=False)[self._ids]
            == places
        )
        self.order = leaves.flatten()[is_first]
        """The Gaussians with neighbours together. Rays from origins in such an order are several times quicker."""

        rotations, scales = (
            rotation_matrices(quats),
            scales.maximum(_FLATTEST * scales.amax(-1, keepdim=True)).clamp(min=1e-12),
        )
        rows = torch.cat([means, (rotations / scales[:, None]).mT.flatten(1), normals, opacities[:, None]], -1)
        self._splats = rows[self._ids]
        self._splats[:, -1] *= is_first
        deviations = (2 * (opacities / reference.MIN_ALPHA).clamp(min=1).log()).sqrt()
        reach = 1.001 * deviations[:, None] * (rotations * scales[:, None]).norm(dim=-1)
        levels = [torch.stack([(means - reach)[leaves].amin(1), (means + reach)[leaves].amax(1)], 1)]
        while len(levels[0]) > 1:
            pairs = levels[0].unflatten(0, (-1, 2))
            levels.insert(0, torch.stack([pairs[:, :, 0].amin(1), pairs[:, :, 1].amax(1)], 1))
        self._boxes = torch.cat([levels[0], *levels])  # node 0 is not used

    @torch.no_grad()
    def trace(
        self, origins: Tensor, normals: Tensor, directions: Tensor, slab: float
    ) -> tuple[Float[Tensor, "R D"], Int[Tensor, "R D"]]:
        """The visibility from each origin in each unit direction, and the Gaussian that sends light back, or -1."""
        sizes = check_shapes(origins=(origins, "R 3"), normals=(normals, "R 3"), directions=(directions, "D 3"))
        if (kernels := kernels_for(origins)) is None:
            visibility, places = reference.trace(self._splats, origins, normals, directions, slab)
            return visibility, self._ids[places].where(places >= 0, -1)
        visibility = origins.new_empty(sizes["R"], sizes["D"])
        indices = torch.empty_like(visibility, dtype=torch.int32)
        rays = sizes["R"], *dense(origins, normals), sizes["D"], directions.contiguous()
        kernels.trace(self._boxes, self._splats, self._ids, *self._shape, *rays, slab, visibility, indices)
        return visibility, indices
