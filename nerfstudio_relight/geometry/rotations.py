"""Rotations, as matrices and as quaternions. A quaternion has its real part first (wxyz), as in gsplat."""

import itertools

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, one_hot


def rotation_matrices(wxyz: Float[Tensor, "N 4"]) -> Float[Tensor, "N 3 3"]:
    """The matrices that rotate column vectors as these quaternions do. The quaternions may have any length."""
    w, x, y, z = normalize(wxyz, dim=-1).unbind(-1)
    zero = torch.zeros_like(w)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    identity = torch.eye(3, dtype=w.dtype, device=w.device)
    return identity + 2 * w[:, None, None] * cross + 2 * cross @ cross


def quaternions_from_z_to(directions: Float[Tensor, "N 3"]) -> Float[Tensor, "N 4"]:
    """Unit quaternions for the shortest rotation from +z to each direction, which may have any length."""
    x, y, z = directions.unbind(-1)
    w = directions.norm(dim=-1) + z + 1e-4  # the small term makes the zero vector and -z give the identity
    return normalize(torch.stack([w, -y, x, torch.zeros_like(x)], -1), dim=-1)


def frame_around(axis: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """A right-handed orthonormal frame, as rows, whose last row is the unit vector `axis`."""
    least_aligned = one_hot(axis.abs().argmin(-1), 3).to(axis.dtype)
    tangent = normalize(torch.linalg.cross(least_aligned, axis), dim=-1)
    bitangent = torch.linalg.cross(axis, tangent)
    return torch.stack([tangent, bitangent, axis], -2)


def signed_permutations() -> list[Float[Tensor, "3 3"]]:
    """The 48 rotations and reflections that only swap and negate axes. The first is the identity."""
    return [
        torch.eye(3)[list(order)] * torch.tensor(signs)[:, None]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
