"""SH from sparse, irregular samples, and what is read off the coefficients. Everything is batched."""

import math
from typing import Literal

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.ops.sh import sh_basis


def bands_of(functions: int, device: torch.device | None = None) -> Int[Tensor, " functions"]:
    """The degree l of each function."""
    return torch.tensor([math.isqrt(index) for index in range(functions)], device=device)


def fit(
    directions: Float[Tensor, "*batch S 3"],
    values: Float[Tensor, "*batch S C"],
    weights: Float[Tensor, "*batch S"],
    degree: int,
    regularizer: Literal["none", "constant", "exponential"] = "exponential",
    strength: float = 1e-3,
) -> Float[Tensor, "*batch K C"]:
    """Weighted least squares. A penalty that grows as e^l fills the gaps between samples smoothly."""
    basis = sh_basis(directions, degree)
    if regularizer == "none":
        roots = weights.sqrt()[..., None]
        return torch.linalg.pinv(basis * roots) @ (values * roots)
    weighted, bands = (basis * weights[..., None]).mT, bands_of(basis.shape[-1], basis.device)
    gram = weighted @ basis
    gram.diagonal(dim1=-2, dim2=-1).add_(strength * (bands.exp() if regularizer == "exponential" else 1))
    return torch.cholesky_solve(weighted @ values, torch.linalg.cholesky_ex(gram)[0])


def power_spectrum(first: Float[Tensor, "*batch K C"], second: Tensor | None = None) -> Float[Tensor, "*batch bands C"]:
    """The sum of squares in each degree; or, with `second`, the sum of products."""
    products = first * (first if second is None else second)
    return torch.nn.functional.one_hot(bands_of(products.shape[-2], products.device)).T.to(products.dtype) @ products


def convolved(coefficients: Float[Tensor, "*batch K C"], alpha: Tensor | float) -> Float[Tensor, "*batch K C"]:
    """As a microfacet lobe of width `alpha`, a number or of shape [*batch], blurs it: by exp(-(alpha l)^2)."""
    widths = torch.as_tensor(alpha, device=coefficients.device)[..., None]
    return (
        coefficients * torch.exp(-(widths * bands_of(coefficients.shape[-2], coefficients.device)).square())[..., None]
    )
