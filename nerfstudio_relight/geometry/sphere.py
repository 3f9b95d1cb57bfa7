"""Sets of directions."""

import math

import torch
from jaxtyping import Float
from torch import Tensor


def fibonacci_directions(count: int, lowest: float = -1.0) -> Float[Tensor, "count 3"]:
    """Unit vectors spread evenly over the part of the sphere with z above `lowest`."""
    index = torch.arange(count, dtype=torch.float64)
    z = 1 - (index + 0.5) / count * (1 - lowest)
    azimuth = index * math.pi * (3 - math.sqrt(5))
    ring = (1 - z * z).sqrt()
    return torch.stack([ring * azimuth.cos(), ring * azimuth.sin(), z], -1).float()


def frame_around(axis: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """A right-handed orthonormal frame, as rows, whose last row is the unit vector `axis`."""
    helper = torch.nn.functional.one_hot(axis.abs().argmin(-1), 3).to(axis.dtype)
    first = torch.nn.functional.normalize(torch.linalg.cross(helper, axis), dim=-1)
    return torch.stack([first, torch.linalg.cross(axis, first), axis], -2)
