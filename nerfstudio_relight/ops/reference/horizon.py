"""The twin of include/rows/horizon.h: the horizon of a height field towards a light, by doubling.

Each cell keeps the top of the shadow that the cells within some reach cast over it, and the distance to the cell that
casts it. At first that is its own height, at distance 0. A pass reads both at the point one reach towards the light,
and lowers that top along the light's ray. That brings in the casters from one reach to two, so a field of n cells a
side takes log2(n) passes, and no caster is stepped over.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import grid_sample

NO_HORIZON = -1e4
"""The excess of a cell that has nothing between it and the light."""


def sample_grid(grid: Float[Tensor, "H W"], x: Tensor, y: Tensor) -> Tensor:
    """Interpolates bilinearly at points of any shape. Cell centres are at whole numbers, and the edges extend."""
    height, width = grid.shape
    points = torch.stack([2 * x / (width - 1) - 1, 2 * y / (height - 1) - 1], -1)
    values = grid_sample(grid[None, None], points.view(1, 1, -1, 2), padding_mode="border", align_corners=True)
    return values.view(x.shape)


def cell_coordinates(grid: Float[Tensor, "H W"]) -> tuple[Float[Tensor, "H W"], Float[Tensor, "H W"]]:
    """The column and the row of each cell."""
    rows, columns = (torch.arange(side, dtype=grid.dtype, device=grid.device) for side in grid.shape)
    x, y = torch.meshgrid(columns, rows, indexing="xy")
    return x, y


def horizon_passes(
    heights: Float[Tensor, "H W"], light: tuple[float, float, float], is_point: bool, reaches: list[int]
) -> tuple[Float[Tensor, "H W"], Float[Tensor, "H W"]]:
    """By how much each cell's horizon is steeper than its light, and how far away that horizon is."""
    height, width = heights.shape
    light_x, light_y, light_z = light
    x, y = cell_coordinates(heights)
    light_range = torch.hypot(light_x - x, light_y - y).clamp(min=1)
    towards_x = (light_x - x) / light_range if is_point else light_x
    towards_y = (light_y - y) / light_range if is_point else light_y

    tops = heights
    casters = torch.zeros_like(heights)
    excess = torch.full_like(heights, NO_HORIZON)
    distance = torch.ones_like(heights)
    for reach in reaches:
        far_x = x + reach * towards_x
        far_y = y + reach * towards_y
        counts = (far_x >= 0) & (far_x <= width - 1) & (far_y >= 0) & (far_y <= height - 1)
        far_top = sample_grid(tops, far_x, far_y)
        if is_point:
            far_range = light_range - reach
            counts &= far_range > 0.5
            top = far_top - reach * (light_z - far_top) / far_range.clamp(min=0.5)
        else:
            top = far_top - reach * light_z
        caster = sample_grid(casters, far_x, far_y) + reach

        is_higher = counts & (top > tops)
        tops = top.where(is_higher, tops)
        casters = caster.where(is_higher, casters)
        new_excess = (top - heights) / caster
        is_horizon = counts & (new_excess > excess)
        excess = new_excess.where(is_horizon, excess)
        distance = caster.where(is_horizon, distance)
    return excess, distance
