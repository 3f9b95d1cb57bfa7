"""Cast shadows on a height field. ops/reference/horizon.py states the rule.

Lengths are in cells: x is the column, y the row, and z the height.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, kernels_for
from nerfstudio_relight.ops.reference import horizon as reference
from nerfstudio_relight.ops.reference.horizon import cell_coordinates as cell_coordinates
from nerfstudio_relight.ops.reference.horizon import sample_grid as sample_grid

MAX_CELLS = 2**22
"""The kernels work out a cell's row in float32, which is exact up to here."""
SPARE_FLOATS = 2
"""How far a kernel may read past the end of a grid."""

_STEEPEST_LIGHT = 20.0  # as a slope; a steeper one would cost precision, and casts next to no shadow
_LOWEST_HORIZON = -1.0  # as a slope
_INTERPOLATION_MARGIN = 12  # in cells; each pass can stray by one


class Horizon(NamedTuple):
    """What each cell sees of the height field, looking towards a light."""

    slopes: Float[Tensor, "H W"]
    """The horizon's rise over its distance. A cell is in shadow where this is steeper than the light."""
    distances: Float[Tensor, "H W"]


def find_horizon(
    heights: Float[Tensor, "H W"], light: Sequence[float], *, is_point: bool = False, farthest: int | None = None
) -> Horizon:
    """The horizons towards a distant light, given by its direction, or a point light. They carry no gradient.

    Casters are looked for up to `farthest`, rounded up to a power of two. By default that is the field's longer side.
    """
    check_shapes(heights=(heights, "H W"))
    if min(heights.shape) < 2 or heights.numel() > MAX_CELLS:
        raise ValueError(f"expected heights of 2 x 2 to {MAX_CELLS} cells, got {list(heights.shape)}")
    heights = heights.detach().contiguous()
    x, y, z = light
    light_slope: Tensor | float
    if is_point:
        columns, rows = cell_coordinates(heights)
        light_slope = (z - heights) / torch.hypot(x - columns, y - rows).clamp(min=1)
    else:
        run = math.hypot(x, y)
        x = x / run if run else 1.0
        y = y / run if run else 0.0
        z = light_slope = max(-_STEEPEST_LIGHT, min(z / max(run, 1e-9), _STEEPEST_LIGHT))

    reaches = [2**power for power in range(math.ceil(math.log2(farthest or max(heights.shape))))]
    kernels = kernels_for(heights)
    if kernels is None:
        excess, distances = reference.horizon_passes(heights, (x, y, z), is_point, reaches)
    else:
        excess, distances = _kernel_passes(kernels, heights, (x, y, z), is_point, reaches)
    return Horizon(excess.add_(light_slope).clamp_(min=_LOWEST_HORIZON), distances)


def horizon_slopes_in(
    heights: Float[Tensor, "H W"], rows: slice, columns: slice, light: Sequence[float], *, is_point: bool
) -> Float[Tensor, "H W"]:
    """The slopes of `find_horizon`, right only in a rectangle. It searches just the part that faces the light."""
    x, y, z = light
    height, width = heights.shape
    rows = _towards_light(rows, height, y, is_point)
    columns = _towards_light(columns, width, x, is_point)
    if is_point:
        light = (x - columns.start, y - rows.start, z)
    slopes = find_horizon(heights[rows, columns], light, is_point=is_point, farthest=max(height, width)).slopes
    if slopes.shape == heights.shape:
        return slopes
    return pad(slopes, (columns.start, width - columns.stop, rows.start, height - rows.stop))


def _towards_light(span: slice, length: int, light: float, is_point: bool) -> slice:
    """The rows or columns that the rays from `span` to the light cross, and those that interpolation reaches."""
    end = light if is_point else math.copysign(length, light)
    start = math.floor(min(span.start, end)) - _INTERPOLATION_MARGIN
    stop = math.ceil(max(span.stop, end)) + _INTERPOLATION_MARGIN
    return slice(max(start, 0), min(stop, length))


def _kernel_passes(
    kernels: Kernels, heights: Tensor, light: tuple[float, float, float], is_point: bool, reaches: list[int]
) -> tuple[Tensor, Tensor]:
    shadows = heights.new_zeros(2, heights.numel() + SPARE_FLOATS)  # their tops, and the distances to their casters
    shadows[0, :-SPARE_FLOATS] = heights.flatten()
    next_shadows = torch.zeros_like(shadows)
    excess = torch.full_like(heights, reference.NO_HORIZON)
    distances = torch.ones_like(heights)
    for reach in reaches:
        kernels.horizon_pass(
            *heights.shape, heights, *shadows, reach, *light, is_point, *next_shadows, excess, distances
        )
        shadows, next_shadows = next_shadows, shadows
    return excess, distances
