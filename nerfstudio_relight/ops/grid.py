"""Lookups in a grid, and samples along rays where it is occupied. ops/reference/grid.py states the rules."""

from typing import Any

import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, cpu_kernels_for
from nerfstudio_relight.ops.reference import grid as reference
from nerfstudio_relight.ops.sparse import RowGradient

_MAX_STEPS_PER_RAY = 2**14


def interpolate(table: Float[Tensor, "X Y Z C"], points: Float[Tensor, "N 3"]) -> Float[Tensor, "N C"]:
    """Trilinear interpolation in a grid whose vertices span the unit cube. Only the table gets a gradient."""
    check_shapes(table=(table, "X Y Z C"), points=(points, "N 3"))
    if min(table.shape[:3]) < 2:
        raise ValueError(f"expected a grid of at least 2 vertices each way, got {list(table.shape[:3])}")
    kernels = cpu_kernels_for(table)
    if kernels is None:
        return reference.interpolate(table, points)
    return _Interpolate.apply(kernels, *contiguous(table, points.detach()))


@torch.no_grad()
def march(
    occupied: UInt8[Tensor, "X Y Z"],
    box: Float[Tensor, "2 3"],
    origins: Tensor,
    directions: Tensor,
    step: float,
    jitter: bool,
) -> tuple[Int[Tensor, " S"], Float[Tensor, " S"]]:
    """Evenly spaced samples along rays, kept only in occupied cells.

    Args:
        occupied: The occupancy grid, whose cells fill `box`. [X, Y, Z]
        box: The lowest and the highest corner, in the world frame. [2, 3]
        origins: In the world frame. [R, 3]
        directions: Of unit length. [R, 3]
        step: The distance between samples, in world units.
        jitter: Whether to shift each ray's samples by a random part of a step.

    Returns:
        Each sample's ray [S] and its distance along that ray [S], sorted by ray and then by distance.
    """
    check_shapes(
        occupied=(occupied, "X Y Z"), box=(box, "2 3"), origins=(origins, "R 3"), directions=(directions, "R 3")
    )
    if not 0 < occupied.numel() < 2**31 or not step > 0:
        raise ValueError(f"expected 1 to 2^31 cells and a positive step, got {occupied.numel()} and {step}")

    # From here on the box is the unit cube. Distances along the rays stay in world units.
    box_size = box[1] - box[0]
    origins = (origins - box[0]) / box_size
    directions = directions / box_size
    near, far = _intersect_unit_cube(origins, directions)
    offsets = torch.rand_like(near) if jitter else 0.5
    first_depths = near + step * offsets
    step_counts = ((far - first_depths) / step).ceil().nan_to_num(0).clamp(0, _MAX_STEPS_PER_RAY).int()
    kernels = cpu_kernels_for(origins)
    if kernels is None:
        return reference.march(occupied, origins, directions, first_depths, step_counts, step)

    # The kernel runs twice: to count each ray's samples, and then to write them.
    grid = (occupied.contiguous(), *occupied.shape)
    rays = (len(origins), *contiguous(origins, directions), first_depths, step_counts, step)
    sample_counts = torch.empty(len(origins), dtype=torch.int64)
    kernels.march(*grid, *rays, sample_counts, None, None)
    ray_indices = sample_counts.new_empty(int(sample_counts.sum()))
    depths = first_depths.new_empty(len(ray_indices))
    if len(ray_indices):
        kernels.march(*grid, *rays, sample_counts.cumsum(0), ray_indices, depths)
    return ray_indices, depths


def _intersect_unit_cube(origins: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Where each ray enters and leaves the cube, by the slab test."""
    inverse = 1 / directions.where(directions.abs() > 1e-20, 1e-20)
    to_low_faces = -origins * inverse
    to_high_faces = (1 - origins) * inverse
    near = torch.minimum(to_low_faces, to_high_faces).amax(-1).clamp(min=0)
    far = torch.maximum(to_low_faces, to_high_faces).amin(-1)
    return near, far


class _Interpolate(torch.autograd.Function):
    """`interpolate` on the kernels. The gradient goes through `RowGradient`."""

    @staticmethod
    def forward(ctx: Any, kernels: Kernels, table: Tensor, points: Tensor) -> Tensor:
        values = table.new_empty(len(points), table.shape[-1])
        kernels.interpolate(table, *table.shape, len(points), points, values)
        ctx.kernels = kernels
        ctx.table = table
        ctx.points = points
        return values

    @staticmethod
    def backward(ctx: Any, v_values: Tensor) -> tuple[Tensor | None, ...]:
        rows, v_table = RowGradient.for_backward(ctx.table)
        ctx.kernels.interpolate_backward(
            *ctx.table.shape, len(ctx.points), ctx.points, v_values.contiguous(), rows.values, rows.touched
        )
        return None, v_table, None
