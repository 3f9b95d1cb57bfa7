"""Rotations."""

import torch
from jaxtyping import Float
from torch import Tensor


def rotation_matrices(wxyz: Float[Tensor, "N 4"]) -> Float[Tensor, "N 3 3"]:
    w, x, y, z = torch.nn.functional.normalize(wxyz, dim=-1).unbind(-1)
    zero = torch.zeros_like(w)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    return torch.eye(3, dtype=w.dtype, device=w.device) + 2 * w[:, None, None] * cross + 2 * cross @ cross
