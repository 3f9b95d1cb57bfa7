"""Grids over the unit cube."""

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import grid_sample


def interpolate(table: Float[Tensor, "X Y Z C"], points: Float[Tensor, "N 3"]) -> Float[Tensor, "N C"]:
    """Trilinear, with the first and last vertices at 0 and 1. The points carry no gradient."""
    coordinates = 2 * points.detach().flip(-1) - 1  # grid_sample takes the last axis first, from -1 to 1
    volume = table.movedim(-1, 0)[None]
    samples = grid_sample(volume, coordinates[None, None, None], padding_mode="border", align_corners=True)
    return samples.flatten(2)[0].T


def march(
    occupied: Tensor, origins: Tensor, directions: Tensor, first_depths: Tensor, step_counts: Tensor, step: float
) -> tuple[Int[Tensor, " S"], Float[Tensor, " S"]]:
    """The ray and the depth of each sample that falls in an occupied cell.

    A ray's samples are at its first depth + k * step, for each k under its step count.
    """
    longest = int(step_counts.max()) if len(step_counts) else 0
    steps = torch.arange(longest, device=first_depths.device)
    depths = first_depths[:, None] + steps.to(first_depths.dtype) * step
    points = origins[:, None] + depths[..., None] * directions[:, None]
    resolution = first_depths.new_tensor(occupied.shape)
    cells = (points * resolution).clamp(torch.zeros_like(resolution), resolution - 1).long()
    kept = (occupied[cells.unbind(-1)] != 0) & (steps < step_counts[:, None])
    return kept.nonzero()[:, 0], depths[kept]
