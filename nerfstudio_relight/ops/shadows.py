"""Transmittance to each splat's centre, in the light's view. ops/reference/shadows.py states the rule."""

import math
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.reference import shadows as reference

_SPLATS_PER_CELL = 48
_MAX_CELLS_PER_SIDE = 1024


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
    """The share of a light that passes the other splats and reaches each splat's centre.

    It is differentiable in `means2d`, `conics` and `opacities`. Depths are along the light's axis, in world units.

    Args:
        means2d: The centres in the light's view, in pixels. [N, 2]
        conics: The inverse 2D covariances. [N, 3]
        opacities: From 0 to 1. [N]
        radii: In pixels. A splat with radius 0 is culled: it casts no shadow and is fully lit. [N]
        cast_depths: Where each splat's shadow starts. [N]
        fade_lengths: How much further on the shadow reaches its full strength. [N]
        receive_depths: Where each splat is tested against the others' shadows. [N]
        size: The side of the light's square view, in pixels.
    """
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
    inputs = (means2d, conics, opacities, radii, cast_depths, fade_lengths, receive_depths)
    kernels = kernels_for(means2d)
    if kernels is not None:
        function = _CudaTransmittance if kernels.has("shadow_cells") else _CpuTransmittance
        return function.apply(kernels, size, *contiguous(*inputs))
    if means2d.is_cuda:
        # The twin tests every pair of splats, which costs more than copying to the CPU and back.
        cpu_arguments: list[Any] = [*(tensor.cpu() for tensor in inputs), size]
        return transmittance(*cpu_arguments).to(means2d.device)
    return reference.transmittance(*inputs, size)


class _CpuTransmittance(torch.autograd.Function):
    """`transmittance` on the CPU kernels, which bin the splats themselves."""

    @staticmethod
    def forward(
        ctx: Any, kernels: Kernels, size: int, means2d: Tensor, conics: Tensor, opacities: Tensor, *rest: Tensor
    ) -> Tensor:
        result = torch.empty_like(opacities)
        kernels.shadow(len(result), means2d, conics, opacities, *rest, size, result)
        ctx.kernels = kernels
        ctx.size = size
        ctx.save_for_backward(means2d, conics, opacities, *rest, result)
        return result

    @staticmethod
    def backward(ctx: Any, v_result: Tensor) -> tuple[Tensor | None, ...]:
        means2d, conics, opacities, *rest, result = ctx.saved_tensors
        count = len(result)
        threads = torch.get_num_threads()
        moments = result.new_empty(threads, count, ctx.kernels.shadow_backward_scratch_width())
        gradients = [torch.empty_like(tensor) for tensor in (means2d, conics, opacities)]
        inputs = (count, means2d, conics, opacities, *rest, ctx.size)
        ctx.kernels.shadow_backward(*inputs, result, v_result.contiguous(), threads, moments, *gradients)
        return None, None, *gradients, None, None, None, None


class _CellLists(NamedTuple):
    """The splats in each cell of a grid over the light's view. Cell c's are `splats[starts[c] : starts[c + 1]]`."""

    cell_count: int
    receiver_starts: Int[Tensor, " cells+1"]
    receivers: Int[Tensor, " R"]
    caster_starts: Int[Tensor, " cells+1"]
    casters: Int[Tensor, " C"]


def _bin_into_cells(size: int, means2d: Tensor, conics: Tensor, opacities: Tensor, radii: Tensor) -> _CellLists:
    """Lists each receiver in the cell of its centre, and each caster in every cell that its bounding box overlaps."""
    side = min(max(math.isqrt(len(radii) // _SPLATS_PER_CELL), 1), _MAX_CELLS_PER_SIDE)
    cell_count = side * side

    def cell_of(pixels: Tensor) -> Tensor:
        return (pixels * (side / size)).nan_to_num(0).clamp(0, side - 1).long()

    def sort_by_cell(cells: Tensor, splats: Tensor) -> tuple[Tensor, Tensor]:
        column, row = cells.unbind(-1)
        cell_ids, order = (row * side + column).sort(stable=True)
        starts = torch.searchsorted(cell_ids, torch.arange(cell_count + 1, device=cells.device))
        return starts, splats[order]

    in_view = ((means2d >= 0) & (means2d <= size)).all(-1)
    receivers = ((radii > 0) & in_view).nonzero()[:, 0]
    casters = ((radii > 0) & (opacities >= 1 / 255)).nonzero()[:, 0]

    # The box of the ellipse on which a caster's alpha falls to 1/255. The factor is 2, with a margin for rounding.
    xx, xy, yy = conics[casters].unbind(-1)
    squared_deviations = 2.004 * (255 * opacities[casters]).log()
    determinants = (xx * yy - xy * xy).clamp(min=1e-30)
    half_sizes = ((squared_deviations / determinants)[:, None] * torch.stack([yy, xx], -1)).sqrt()
    first_cells = cell_of(means2d[casters] - half_sizes)
    last_cells = cell_of(means2d[casters] + half_sizes)
    columns, rows = (last_cells + 1 - first_cells).clamp(min=1).unbind(-1)

    # One entry for each pair of a caster and a cell of its box.
    counts = columns * rows
    owners = torch.repeat_interleave(counts)
    first_entries = counts.cumsum(0) - counts
    index_in_box = torch.arange(len(owners), device=owners.device) - first_entries[owners]
    offsets = torch.stack([index_in_box % columns[owners], index_in_box // columns[owners]], -1)

    receiver_list = sort_by_cell(cell_of(means2d[receivers]), receivers)
    caster_list = sort_by_cell(first_cells[owners] + offsets, casters[owners])
    return _CellLists(cell_count, *receiver_list, *caster_list)


class _CudaTransmittance(torch.autograd.Function):
    """`transmittance` on the CUDA kernels, which leave binning and sorting to torch."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        size: int,
        means2d: Tensor,
        conics: Tensor,
        opacities: Tensor,
        radii: Tensor,
        *depths: Tensor,
    ) -> Tensor:
        result = torch.ones_like(opacities)
        cells = _bin_into_cells(size, means2d, conics, opacities, radii)
        kernels.shadow_cells(*cells, means2d, conics, opacities, *depths, result)
        ctx.kernels = kernels
        ctx.cells = cells
        ctx.save_for_backward(means2d, conics, opacities, *depths, result)
        return result

    @staticmethod
    def backward(ctx: Any, v_result: Tensor) -> tuple[Tensor | None, ...]:
        means2d, conics, opacities, *depths, result = ctx.saved_tensors
        count = len(result)
        moments = v_result.new_zeros(count, ctx.kernels.shadow_backward_scratch_width())
        gradients = [torch.zeros_like(tensor) for tensor in (means2d, conics, opacities)]
        inputs = (*ctx.cells, means2d, conics, opacities, *depths)
        ctx.kernels.shadow_cells_backward(*inputs, result, v_result.contiguous(), count, moments, *gradients)
        return None, None, *gradients, None, None, None, None
