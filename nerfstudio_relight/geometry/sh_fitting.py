"""Fitting spherical harmonics (SH) to sparse, irregular samples, and working with the coefficients, in batches."""

import math
from typing import Literal

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import one_hot

from nerfstudio_relight.ops.sh import sh_basis


def degrees_of(functions: int, device: torch.device | None = None) -> Int[Tensor, " functions"]:
    """The degree l of each of the first SH basis functions: 0, 1, 1, 1, 2, ..."""
    return torch.tensor([math.isqrt(index) for index in range(functions)], device=device)


def fit(
    directions: Float[Tensor, "*batch S 3"],
    values: Float[Tensor, "*batch S C"],
    weights: Float[Tensor, "*batch S"],
    degree: int,
    regularizer: Literal["none", "constant", "exponential"] = "exponential",
    strength: float = 1e-3,
) -> Float[Tensor, "*batch K C"]:
    """Fits SH to samples on the sphere by weighted least squares.

    Args:
        directions: Where the samples lie.
        values: The C channels of each sample.
        weights: The weight of each sample's squared error.
        degree: The highest l.
        regularizer: The penalty on each squared coefficient. "exponential" grows as e^l, which fills the gaps between
            samples smoothly. "none" gives the solution of least norm.
        strength: Multiplies the penalty.

    Returns:
        The K = (degree + 1)^2 coefficients of each channel.
    """
    basis = sh_basis(directions, degree)
    if regularizer == "none":
        root_weights = weights.sqrt()[..., None]
        return torch.linalg.pinv(basis * root_weights) @ (values * root_weights)
    weighted_basis = (basis * weights[..., None]).mT
    degrees = degrees_of(basis.shape[-1], basis.device)
    penalty = degrees.exp() if regularizer == "exponential" else 1
    gram = weighted_basis @ basis
    gram.diagonal(dim1=-2, dim2=-1).add_(strength * penalty)
    return torch.cholesky_solve(weighted_basis @ values, torch.linalg.cholesky_ex(gram).L)


def power_spectrum(
    first: Float[Tensor, "*batch K C"], second: Float[Tensor, "*batch K C"] | None = None
) -> Float[Tensor, "*batch degrees C"]:
    """The sum of squared coefficients in each degree; or, with `second`, the sum of products (the cross spectrum)."""
    products = first * (first if second is None else second)
    degrees = degrees_of(products.shape[-2], products.device)
    sum_by_degree = one_hot(degrees).T.to(products.dtype)
    return sum_by_degree @ products


def convolved(coefficients: Float[Tensor, "*batch K C"], alpha: Tensor | float) -> Float[Tensor, "*batch K C"]:
    """The function blurred by a microfacet lobe, which scales degree l by exp(-(alpha l)^2).

    The lobe's width `alpha` is a number or has shape [*batch].
    """
    widths = torch.as_tensor(alpha, device=coefficients.device)[..., None]
    degrees = degrees_of(coefficients.shape[-2], coefficients.device)
    attenuation = torch.exp(-(widths * degrees).square())
    return coefficients * attenuation[..., None]
