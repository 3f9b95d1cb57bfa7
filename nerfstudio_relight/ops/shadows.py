"""Transmittance through splats to any points, in the light's view. ops/reference/shadows.py states the rule."""

import math
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.reference import shadows as reference

_CPU_SPLATS_PER_CELL = 5
_CUDA_SPLATS_PER_CELL = 48
_MAX_CELLS_PER_SIDE = 1024


class _Casters(NamedTuple):
    """The splats in the light's view. `ShadowCasters` describes the fields."""

    means2d: Tensor
    conics: Tensor
    opacities: Tensor
    radii: Tensor
    cast_depths: Tensor
    fade_lengths: Tensor
    size: int


class _CellLists(NamedTuple):
    """What lies in each cell of a grid over the light's view. Cell c has `entries[starts[c] : starts[c + 1]]`."""

    starts: Int[Tensor, " cells+1"]
    entries: Int[Tensor, " E"]

    def side(self) -> int:
        return math.isqrt(len(self.starts) - 1)


class ShadowCasters:
    """Splats in a light's view, sorted into cells once, whose shadow can then be found at any number of points.

    Depths are along the light's axis, in world units.

    Args:
        means2d: The centres in the light's view, in pixels. [N, 2]
        conics: The inverse 2D covariances. [N, 3]
        opacities: From 0 to 1. [N]
        radii: In pixels. A splat with radius 0 is culled, and casts no shadow. [N]
        cast_depths: Where each splat's shadow starts. [N]
        fade_lengths: How much further on the shadow reaches its full strength. [N]
        size: The side of the light's square view, in pixels.
        dark: A transmittance under this may come out as any value under it, which saves time in deep shadow.
    """

    def __init__(
        self,
        means2d: Tensor,
        conics: Tensor,
        opacities: Tensor,
        radii: Tensor,
        cast_depths: Tensor,
        fade_lengths: Tensor,
        size: int,
        dark: float = 1e-5,
    ) -> None:
        check_shapes(
            means2d=(means2d, "N 2"),
            conics=(conics, "N 3"),
            opacities=(opacities, "N"),
            radii=(radii, "N"),
            cast_depths=(cast_depths, "N"),
            fade_lengths=(fade_lengths, "N"),
        )
        if size <= 0:
            raise ValueError(f"expected a positive size for the light's view, got {size}")
        inputs = contiguous(means2d, conics, opacities, radii, cast_depths, fade_lengths)
        if means2d.is_cuda and kernels_for(means2d) is None:
            # The twin tests every pair, which costs more than copying to the CPU and back.
            inputs = [tensor.cpu() for tensor in inputs]
        self._casters = _Casters._make([*inputs, size])
        self._kernels = kernels_for(self._casters.means2d)
        self._dark = dark
        self._packed: Tensor | None = None
        self._cells: _CellLists | None = None
        if self._kernels is not None and self._kernels.has("shadow_cells"):
            self._cells = _list_casters_with_torch(self._casters)
        elif self._kernels is not None:
            self._packed, self._cells = _list_casters_on_cpu(self._kernels, self._casters)

    def transmittance(
        self, points: Float[Tensor, "R 2"], depths: Float[Tensor, " R"], reach: float = math.inf
    ) -> Float[Tensor, " R"]:
        """The share of the light that reaches each point of its view. One at a depth of 0 or less is fully lit.

        It is differentiable in `points`, and in the casters' `means2d`, `conics` and `opacities`.
        With a `reach`, each shadow ends that far behind its start, and there is no gradient.
        """
        check_shapes(points=(points, "R 2"), depths=(depths, "R"))
        if not reach > 0:
            raise ValueError(f"expected a positive reach, got {reach}")
        casters = self._casters
        device = casters.means2d.device
        receivers = contiguous(points.to(device), depths.detach().to(device))
        differentiable = (casters.means2d, casters.conics, casters.opacities)
        if self._kernels is None:
            result = reference.transmittance(*casters, receivers[0], receivers[1], reach)
        elif self._packed is None:
            result = _CudaTransmittance.apply(self._kernels, casters, self._cells, reach, *differentiable, *receivers)
        else:
            lists = (self._packed, self._cells, casters.size, self._dark, reach)
            result = _CpuTransmittance.apply(self._kernels, *lists, *differentiable, *receivers)
        return result.to(points.device) if math.isinf(reach) else result.detach().to(points.device)


@torch.no_grad()
def sweep_slices(
    opacities: Float[Tensor, "L S S"], at_casters: Int[Tensor, "L K 2"], at_receivers: Int[Tensor, "L K 2"]
) -> Float[Tensor, "L S S"]:
    """The mean transmittance from K points of a light to each cell of L layers, through slices of opacity.

    Args:
        opacities: The slices of the light's view, nearest first. Layer l lies behind slices 0 to l.
        at_casters: How far the rays from each point have moved in x and y at each slice, in cells.
        at_receivers: The same at each layer.
    """
    sizes = check_shapes(
        opacities=(opacities, "L S S"), at_casters=(at_casters, "L K 2"), at_receivers=(at_receivers, "L K 2")
    )
    if not all(sizes.values()):
        raise ValueError(f"expected at least one slice, cell and point of the light, got {sizes}")
    kernels = kernels_for(opacities)
    if kernels is None:
        return reference.sweep_slices(opacities, at_casters, at_receivers)
    spare = -sizes["S"] % kernels.sweep_side_multiple()
    padded = pad(opacities, (0, spare, 0, spare)) if spare else opacities.contiguous()
    side = sizes["S"] + spare
    margin = int(torch.cat([at_casters, at_receivers]).abs().max())
    pitch = side + 2 * margin
    family_starts = pitch * pitch * torch.arange(sizes["K"], device=opacities.device)

    def offsets(shifts: Tensor) -> Tensor:
        left, top = (margin - shifts.long()).unbind(-1)
        return family_starts + top * pitch + left

    rays = opacities.new_ones(sizes["K"], pitch, pitch)
    result = torch.empty_like(padded)
    kernels.sweep_slices(
        sizes["L"], sizes["K"], side, pitch, padded, offsets(at_casters), offsets(at_receivers), rays, result
    )
    return result[:, : sizes["S"], : sizes["S"]].contiguous()


def _cells_per_side(count: int, splats_per_cell: int) -> int:
    return min(max(math.isqrt(count // splats_per_cell), 1), _MAX_CELLS_PER_SIDE)


def _list_casters_on_cpu(kernels: Kernels, casters: _Casters) -> tuple[Tensor, _CellLists]:
    """The casters in the kernels' own layout, and those of each cell, nearest first."""
    count = len(casters.means2d)
    side = _cells_per_side(count, _CPU_SPLATS_PER_CELL)
    parts = torch.get_num_threads()
    packed = casters.means2d.new_empty(count, kernels.caster_width())
    ranges = torch.empty(count, dtype=torch.int64)
    order = torch.empty(count, dtype=torch.int32)
    cursors = torch.empty(parts, side * side, dtype=torch.int64)
    starts = torch.empty(side * side + 1, dtype=torch.int64)
    kernels.count_casters(count, *casters, side, parts, packed, ranges, order, cursors, starts)
    entries = torch.empty(int(starts[-1]), dtype=torch.int32)
    kernels.list_casters(count, ranges, order, side, parts, cursors, entries)
    return packed, _CellLists(starts, entries)


class _CpuTransmittance(torch.autograd.Function):
    """`ShadowCasters.transmittance` on the CPU kernels, which list the receivers themselves."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        packed: Tensor,
        cells: _CellLists,
        size: int,
        dark: float,
        reach: float,
        _means2d: Tensor,
        conics: Tensor,
        opacities: Tensor,
        points: Tensor,
        depths: Tensor,
    ) -> Tensor:
        result = torch.empty_like(depths)
        receivers = _CellLists(torch.empty_like(cells.starts), torch.empty(len(points), dtype=torch.int32))
        kernels.shadow(
            packed, *cells, size, cells.side(), dark, 1 / reach, len(points), points, depths, *receivers, result
        )
        ctx.kernels = kernels
        ctx.lists = (packed, cells, receivers)
        ctx.save_for_backward(conics, opacities, points, depths, result)
        return result

    @staticmethod
    def backward(ctx: Any, v_result: Tensor) -> tuple[Tensor | None, ...]:
        conics, opacities, points, depths, result = ctx.saved_tensors
        packed, cells, receivers = ctx.lists
        count = len(opacities)
        threads = torch.get_num_threads()
        moments = result.new_empty(threads, count, ctx.kernels.shadow_backward_scratch_width())
        gradients = [conics.new_empty(count, 2), *(torch.empty_like(tensor) for tensor in (conics, opacities, points))]
        forward = (packed, *cells, cells.side(), len(points), points, depths, *receivers, result)
        ctx.kernels.shadow_backward(
            *forward, v_result.contiguous(), count, conics, opacities, threads, moments, *gradients
        )
        return None, None, None, None, None, None, *gradients, None


def _cell_of(pixels: Float[Tensor, "N 2"], size: int, side: int) -> Int[Tensor, "N 2"]:
    return (pixels * (side / size)).nan_to_num(0).clamp(0, side - 1).long()


def _sort_by_cell(cells: Int[Tensor, "E 2"], entries: Int[Tensor, " E"], side: int) -> _CellLists:
    column, row = cells.unbind(-1)
    cell_ids, order = (row * side + column).sort(stable=True)
    starts = torch.searchsorted(cell_ids, torch.arange(side * side + 1, device=cells.device))
    return _CellLists(starts, entries[order])


@torch.no_grad()
def _list_casters_with_torch(casters: _Casters) -> _CellLists:
    """Lists each caster in every cell that its bounding box overlaps."""
    side = _cells_per_side(len(casters.radii), _CUDA_SPLATS_PER_CELL)
    ids = ((casters.radii > 0) & (casters.opacities >= 1 / 255)).nonzero()[:, 0]

    # The box of the ellipse on which a caster's alpha falls to 1/255. The factor is 2, with a margin for rounding.
    xx, xy, yy = casters.conics[ids].unbind(-1)
    squared_deviations = 2.004 * (255 * casters.opacities[ids]).log()
    determinants = (xx * yy - xy * xy).clamp(min=1e-30)
    half_sizes = ((squared_deviations / determinants)[:, None] * torch.stack([yy, xx], -1)).sqrt()
    first_cells = _cell_of(casters.means2d[ids] - half_sizes, casters.size, side)
    last_cells = _cell_of(casters.means2d[ids] + half_sizes, casters.size, side)
    columns, rows = (last_cells + 1 - first_cells).clamp(min=1).unbind(-1)

    # One entry for each pair of a caster and a cell of its box.
    counts = columns * rows
    owners = torch.repeat_interleave(counts)
    first_entries = counts.cumsum(0) - counts
    index_in_box = torch.arange(len(owners), device=owners.device) - first_entries[owners]
    offsets = torch.stack([index_in_box % columns[owners], index_in_box // columns[owners]], -1)
    return _sort_by_cell(first_cells[owners] + offsets, ids[owners], side)


class _CudaTransmittance(torch.autograd.Function):
    """`ShadowCasters.transmittance` on the CUDA kernels, which leave binning and sorting to torch."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        casters: _Casters,
        cells: _CellLists,
        reach: float,
        means2d: Tensor,
        conics: Tensor,
        opacities: Tensor,
        points: Tensor,
        depths: Tensor,
    ) -> Tensor:
        side = cells.side()
        in_view = ((points >= 0) & (points <= casters.size)).all(-1)
        ids = ((depths > 0) & in_view).nonzero()[:, 0]
        receivers = _sort_by_cell(_cell_of(points[ids], casters.size, side), ids, side)
        result = torch.ones_like(depths)
        inputs = (means2d, conics, opacities, casters.cast_depths, casters.fade_lengths, points, depths)
        ctx.kernels = kernels
        ctx.lists = (side * side, *receivers, *cells)
        kernels.shadow_cells(*ctx.lists, *inputs, 1 / reach, result)
        ctx.save_for_backward(*inputs, result)
        return result

    @staticmethod
    def backward(ctx: Any, v_result: Tensor) -> tuple[Tensor | None, ...]:
        means2d, conics, opacities, _cast_depths, _fade_lengths, points, _depths, _result = ctx.saved_tensors
        count = len(opacities)
        moments = v_result.new_zeros(count, ctx.kernels.shadow_backward_scratch_width())
        gradients = [torch.zeros_like(tensor) for tensor in (means2d, conics, opacities, points)]
        ctx.kernels.shadow_cells_backward(
            *ctx.lists, *ctx.saved_tensors, v_result.contiguous(), count, moments, *gradients
        )
        return None, None, None, None, *gradients, None
