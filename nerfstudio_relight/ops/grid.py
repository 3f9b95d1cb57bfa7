"""Lookups in a grid, and samples along rays where it is occupied. The twins state the rules."""

from typing import Any

import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import grid as reference
from nerfstudio_relight.ops.sparse import RowGradient

_MOST_STEPS = 2**14


def interpolate(table: Float[Tensor, "X Y Z C"], points: Float[Tensor, "N 3"]) -> Float[Tensor, "N C"]:
    check_shapes(table=(table, "X Y Z C"), points=(points, "N 3"))
    if min(table.shape[:3]) < 2:
        raise ValueError(f"expected a grid of at least 2 vertices each way, got {list(table.shape[:3])}")
    if table.is_cuda or (kernels := kernels_for(table)) is None:
        return reference.interpolate(table, points)
    return _Interpolate.apply(kernels, *dense(table, points.detach()))


@torch.no_grad()
def march(
    occupied: UInt8[Tensor, "X Y Z"],
    box: Float[Tensor, "2 3"],
    origins: Tensor,
    directions: Tensor,
    step: float,
    jitter: bool,
) -> tuple[Int[Tensor, " S"], Float[Tensor, " S"]]:
    """The ray and the depth of each sample, in order. The grid's cells fill `box`. On CUDA this is nerfacc's
    sampler."""
    check_shapes(
        occupied=(occupied, "X Y Z"), box=(box, "2 3"), origins=(origins, "R 3"), directions=(directions, "R 3")
    )
    if not 0 < occupied.numel() < 2**31 or not step > 0:
        raise ValueError(f"expected 1 to 2^31 cells and a positive step, got {occupied.numel()} and {step}")
    if origins.is_cuda:
        return _march_with_nerfacc(occupied, box, origins, directions, step, jitter)
    origins, directions = (origins - box[0]) / (box[1] - box[0]), directions / (box[1] - box[0])
    inverse = 1 / directions.where(directions.abs() > 1e-20, 1e-20)
    ends = -origins * inverse, (1 - origins) * inverse
    near, far = torch.minimum(*ends).amax(-1).clamp(min=0), torch.maximum(*ends).amin(-1)
    first = near + step * (torch.rand_like(near) if jitter else 0.5)
    steps = ((far - first) / step).ceil().nan_to_num(0).clamp(0, _MOST_STEPS).int()
    if (kernels := kernels_for(origins)) is None:
        return reference.march(occupied, origins, directions, first, steps, step)
    counts = torch.empty(len(steps), dtype=torch.int64)
    arguments = occupied.contiguous(), *occupied.shape, len(steps), *dense(origins, directions), first, steps, step
    kernels.march(*arguments, counts, None, None)
    rays = counts.new_empty(int(counts.sum()))
    depths = first.new_empty(len(rays))
    if len(rays):
        kernels.march(*arguments, counts.cumsum(0), rays, depths)
    return rays, depths


def _march_with_nerfacc(
    occupied: Tensor, box: Tensor, origins: Tensor, directions: Tensor, step: float, jitter: bool
) -> tuple[Tensor, Tensor]:
    from nerfacc import traverse_grids

    near = step * torch.rand_like(origins[:, 0]) if jitter else torch.zeros_like(origins[:, 0])
    intervals, samples = traverse_grids(
        *dense(origins, directions), occupied[None] != 0, box.view(1, 6), near_planes=near, step_size=step
    )
    return samples.ray_indices, (intervals.vals[intervals.is_left] + intervals.vals[intervals.is_right]) / 2


class _Interpolate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, table: Tensor, points: Tensor) -> Tensor:
        out = table.new_empty(len(points), table.shape[-1])
        kernels.interpolate(table, *table.shape, len(points), points, out)
        ctx.kernels, ctx.table, ctx.points = kernels, table, points
        return out

    @staticmethod
    def backward(ctx: Any, v_out: Tensor) -> tuple[Tensor | None, ...]:
        rows, v_table = RowGradient.for_backward(ctx.table)
        ctx.kernels.interpolate_backward(
            *ctx.table.shape, len(ctx.points), ctx.points, v_out.contiguous(), rows.values, rows.touched
        )
        return None, v_table, None
