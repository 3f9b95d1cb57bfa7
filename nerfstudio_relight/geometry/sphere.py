"""Evenly spread directions and points."""

import math

import torch
from jaxtyping import Float
from torch import Tensor


def fibonacci_directions(count: int, lowest: float = -1.0) -> Float[Tensor, "count 3"]:
    """Unit vectors spread evenly over the part of the sphere with z above `lowest`, from the top down."""
    index = torch.arange(count, dtype=torch.float64)
    z = 1 - (index + 0.5) / count * (1 - lowest)
    azimuth = index * math.pi * (3 - math.sqrt(5))  # steps of the golden angle
    ring_radius = (1 - z * z).sqrt()
    return torch.stack([ring_radius * azimuth.cos(), ring_radius * azimuth.sin(), z], -1).float()


def disc_points(count: int) -> Float[Tensor, "count 2"]:
    """Points spread evenly over the unit disc, on Vogel's spiral, with a mean of zero."""
    index = torch.arange(count, dtype=torch.float64)
    azimuth = index * math.pi * (3 - math.sqrt(5))
    points = ((index + 0.5) / count).sqrt()[:, None] * torch.stack([azimuth.cos(), azimuth.sin()], -1)
    return (points - points.mean(0)).float()
