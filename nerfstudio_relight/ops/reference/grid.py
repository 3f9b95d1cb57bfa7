"""Grids over the unit cube."""

import torch
from jaxtyping import Float, Int
from torch import Tensor


def interpolate(table: Float[Tensor, "X Y Z C"], points: Float[Tensor, "N 3"]) -> Float[Tensor, "N C"]:
    """Trilinear, with the first and last vertices at 0 and 1. The points carry no gradient."""
    places = (2 * points.detach().flip(-1) - 1)[None, None, None]
    return (
        torch.nn.functional.grid_sample(table.movedim(-1, 0)[None], places, padding_mode="border", align_corners=True)
        .flatten(2)[0]
        .T
    )


def march(
    occupied: Tensor, origins: Tensor, directions: Tensor, first: Tensor, steps: Tensor, step: float
) -> tuple[Int[Tensor, " S"], Float[Tensor, " S"]]:
    """Of the samples at first + k step, for k under each ray's `steps`, the ray and depth of those in occupied
    cells."""
    counts = torch.arange(int(steps.max()) if len(steps) else 0, device=first.device)
    depths, size = first[:, None] + counts.to(first.dtype) * step, first.new_tensor(occupied.shape)
    cells = ((origins[:, None] + depths[..., None] * directions[:, None]) * size).clamp(0 * size, size - 1).long()
    kept = (occupied[cells.unbind(-1)] != 0) & (counts < steps[:, None])
    return kept.nonzero()[:, 0], depths[kept]
