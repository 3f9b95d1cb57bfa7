"""Real spherical harmonics of any degree, in gsplat's order and signs."""

import math

import torch
from jaxtyping import Float
from torch import Tensor


def sh_basis(directions: Float[Tensor, "*batch 3"], degree: int) -> Float[Tensor, "*batch functions"]:
    """The (degree + 1)^2 functions, by recurrence. That of band l and order m has the index l (l + 1) + m."""
    x, y, z = torch.nn.functional.normalize(directions, dim=-1).unbind(-1)
    functions: dict[int, Tensor] = {}
    # The real and imaginary parts of (x + iy)^m.
    cos = torch.ones_like(x)
    sin = torch.zeros_like(x)
    diagonal = 1.0  # P_m^m
    for m in range(degree + 1):
        # The associated Legendre functions of order m, without their factor sin^m, which `cos` and `sin` carry.
        previous = torch.zeros_like(z)
        legendre = torch.full_like(z, diagonal)
        for band in range(m, degree + 1):
            norm = math.sqrt((2 * band + 1) / (4 * math.pi) * math.factorial(band - m) / math.factorial(band + m))
            polar = legendre * (norm * math.sqrt(2) if m else norm)
            functions[band * (band + 1) - m] = polar * sin
            functions[band * (band + 1) + m] = polar * cos  # for m = 0 this replaces the line above
            following = ((2 * band + 1) * z * legendre - (band + m) * previous) / (band + 1 - m)
            previous = legendre
            legendre = following
        next_cos = x * cos - y * sin
        sin = x * sin + y * cos
        cos = next_cos
        diagonal *= -(2 * m + 1)
    return torch.stack([functions[index] for index in sorted(functions)], -1)
