"""Cast shadows on a height field. ops/reference/horizon.py states the rule.

Lengths are in cells: x is the column, y the row, and z the height.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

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


class Horizon(NamedTuple):
    """What each cell sees of the height field, looking towards a light."""

    slopes: Float[Tensor, "H W"]
    """The horizon's rise over its distance. A cell is in shadow where this is steeper than the light."""
    distances: Float[Tensor, "H W"]


def find_horizon(heights: Float[Tensor, "H W"], light: Sequence[float], *, is_point: bool = False) -> Horizon:
    """The horizons towards a distant light, given by its direction, or a point light. They carry no gradient."""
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

    reaches = [2**power for power in range(math.ceil(math.log2(max(heights.shape))))]
    kernels = kernels_for(heights)
    if kernels is None:
        excess, distances = reference.horizon_passes(heights, (x, y, z), is_point, reaches)
    else:
        excess, distances = _kernel_passes(kernels, heights, (x, y, z), is_point, reaches)
    return Horizon(excess.add_(light_slope).clamp_(min=_LOWEST_HORIZON), distances)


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
