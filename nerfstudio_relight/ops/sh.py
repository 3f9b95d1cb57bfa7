"""The real spherical harmonics (SH) basis at many directions."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, kernels_for
from nerfstudio_relight.ops.reference import sh as reference

MAX_KERNEL_DEGREE = 4
Y0 = 0.28209479177387814  # the constant SH function, 1 / sqrt(4 pi)


def sh_basis(directions: Float[Tensor, "*batch 3"], degree: int) -> Float[Tensor, "*batch functions"]:
    """The (degree + 1)^2 real SH functions, in gsplat's order and signs. The directions need not have unit length."""
    flat = directions.reshape(-1, directions.shape[-1])
    check_shapes(directions=(flat, "N 3"))
    if degree < 0:
        raise ValueError(f"expected an SH degree of 0 or more, got {degree}")
    kernels = kernels_for(directions) if degree <= MAX_KERNEL_DEGREE else None
    if kernels is None:
        return reference.sh_basis(directions, degree)
    functions = (degree + 1) ** 2
    basis = _ShBasis.apply(kernels, flat.contiguous(), functions)
    return basis.view(*directions.shape[:-1], functions)


class _ShBasis(torch.autograd.Function):
    """`sh_basis` on the kernels."""

    @staticmethod
    def forward(ctx: Any, kernels: Kernels, directions: Tensor, functions: int) -> Tensor:
        basis = directions.new_empty(len(directions), functions)
        kernels.sh_basis(len(directions), directions, functions, basis)
        ctx.kernels = kernels
        ctx.save_for_backward(directions)
        return basis

    @staticmethod
    def backward(ctx: Any, v_basis: Tensor) -> tuple[Tensor | None, ...]:
        (directions,) = ctx.saved_tensors
        count, functions = v_basis.shape
        v_directions = torch.empty_like(directions)
        ctx.kernels.sh_basis_backward(count, directions, functions, v_basis.contiguous(), v_directions)
        return None, v_directions, None
