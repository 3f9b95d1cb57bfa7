"""Transmittance to each splat's centre, in the light's view. The twin states the rule."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import shadows as reference

_SPLATS_A_CELL = 48


def transmittance(
    means2d: Tensor,
    conics: Tensor,
    opacities: Tensor,
    radii: Tensor,
    cast_depths: Tensor,
    fade_lengths: Tensor,
    receive_depths: Tensor,
    size: int,
) -> Float[Tensor, " N"]:
    check_shapes(
        means2d=(means2d, "N 2"),
        conics=(conics, "N 3"),
        opacities=(opacities, "N"),
        radii=(radii, "N"),
        cast_depths=(cast_depths, "N"),
        fade_lengths=(fade_lengths, "N"),
        receive_depths=(receive_depths, "N"),
    )
    if size <= 0:
        raise ValueError(f"expected a positive size for the light's view, got {size}")
    inputs = means2d, conics, opacities, radii, cast_depths, fade_lengths, receive_depths
    if (kernels := kernels_for(means2d)) is not None:
        return (_InCells if kernels.has("shadow_cells") else _Transmittance).apply(kernels, size, *dense(*inputs))
    if means2d.is_cuda:  # the twin meets every pair, which costs more than two copies
        on_cpu: list[Any] = [*(tensor.cpu() for tensor in inputs), size]
        return transmittance(*on_cpu).to(means2d.device)
    return reference.transmittance(*inputs, size)


class _Transmittance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, size: int, *inputs: Tensor) -> Tensor:
        result = torch.empty_like(inputs[2])
        kernels.shadow(len(result), *inputs, size, result)
        ctx.kernels, ctx.size = kernels, size
        ctx.save_for_backward(*inputs, result)
        return result

    @staticmethod
    def backward(ctx: Any, v_result: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, result = ctx.saved_tensors
        count, parts = len(result), torch.get_num_threads()
        gradients = [torch.empty_like(tensor) for tensor in inputs[:3]]
        moments = result.new_empty(parts, count, 6)
        ctx.kernels.shadow_backward(count, *inputs, ctx.size, result, v_result.contiguous(), parts, moments, *gradients)
        return None, None, *gradients, None, None, None, None


def _cell_lists(size: int, means2d: Tensor, conics: Tensor, opacities: Tensor, radii: Tensor) -> tuple[Any, ...]:
    """The number of cells; then, for receivers and for casters, where each cell's run starts, and the runs."""
    side = min(max(math.isqrt(len(radii) // _SPLATS_A_CELL), 1), 1024)

    def cell_of(places: Tensor) -> Tensor:
        return (places * (side / size)).nan_to_num(0).clamp(0, side - 1).long()

    def runs(xy: Tensor, splats: Tensor) -> tuple[Tensor, Tensor]:
        cells, order = (xy[:, 1] * side + xy[:, 0]).sort(stable=True)
        return torch.searchsorted(cells, torch.arange(side * side + 1, device=cells.device)), splats[order]

    receivers = ((radii > 0) & ((means2d >= 0) & (means2d <= size)).all(-1)).nonzero()[:, 0]
    casters = ((radii > 0) & (opacities >= 1 / 255)).nonzero()[:, 0]
    xx, xy, yy = conics[casters].unbind(-1)
    room = 2.004 * (255 * opacities[casters]).log() / (xx * yy - xy * xy).clamp(min=1e-30)
    reach = (room[:, None] * torch.stack([yy, xx], -1)).sqrt()
    low = cell_of(means2d[casters] - reach)
    extent = (cell_of(means2d[casters] + reach) + 1 - low).clamp(min=1)
    counts = extent[:, 0] * extent[:, 1]
    owners = torch.repeat_interleave(counts)
    places = torch.arange(len(owners), device=owners.device) - (counts.cumsum(0) - counts)[owners]
    reached = low[owners] + torch.stack([places % extent[owners, 0], places // extent[owners, 0]], -1)
    return side * side, *runs(cell_of(means2d[receivers]), receivers), *runs(reached, casters[owners])


class _InCells(torch.autograd.Function):
    """For the CUDA kernels, which leave sorting to torch."""

    @staticmethod
    def forward(ctx: Any, kernels: Any, size: int, *inputs: Tensor) -> Tensor:
        result, ctx.cells, ctx.kernels = torch.ones_like(inputs[2]), _cell_lists(size, *inputs[:4]), kernels
        kernels.shadow_cells(*ctx.cells, *inputs[:3], *inputs[4:], result)
        ctx.save_for_backward(*inputs[:3], *inputs[4:], result)
        return result

    @staticmethod
    def backward(ctx: Any, v_result: Tensor) -> tuple[Tensor | None, ...]:
        gradients, count = [torch.zeros_like(tensor) for tensor in ctx.saved_tensors[:3]], len(v_result)
        moments = v_result.new_zeros(count, 6)
        ctx.kernels.shadow_cells_backward(
            *ctx.cells, *ctx.saved_tensors, v_result.contiguous(), count, moments, *gradients
        )
        return None, None, *gradients, None, None, None, None
