"""Real spherical harmonics of any degree, in gsplat's order and signs."""

import math

import torch
from jaxtyping import Float
from torch import Tensor


def sh_basis(directions: Float[Tensor, "*batch 3"], degree: int) -> Float[Tensor, "*batch functions"]:
    x, y, z = torch.nn.functional.normalize(directions, dim=-1).unbind(-1)
    functions: dict[int, Tensor] = {}
    cos, sin = torch.ones_like(x), torch.zeros_like(x)  # of (x + iy)^m
    diagonal = 1.0
    for m in range(degree + 1):
        # The associated Legendre functions of order m, without their factor sin^m.
        below, legendre = torch.zeros_like(z), torch.full_like(z, diagonal)
        for band in range(m, degree + 1):
            norm = math.sqrt((2 * band + 1) / (4 * math.pi) * math.factorial(band - m) / math.factorial(band + m))
            polar = legendre * (norm * math.sqrt(2) if m else norm)
            functions[band * (band + 1) - m] = polar * sin
            functions[band * (band + 1) + m] = polar * cos
            below, legendre = legendre, ((2 * band + 1) * z * legendre - (band + m) * below) / (band + 1 - m)
        cos, sin = x * cos - y * sin, x * sin + y * cos
        diagonal *= -(2 * m + 1)
    return torch.stack([functions[index] for index in sorted(functions)], -1)
