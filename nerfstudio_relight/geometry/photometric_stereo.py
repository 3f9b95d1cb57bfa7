"""Normals and heights from photographs of one view under several distant lights."""

import numpy as np
import scipy.fft
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

MIN_NORMAL_Z = 0.3
"""A slope is n_xy / n_z. Clamping n_z to this keeps slopes finite at silhouettes."""

_ITERATIONS = 4
_PRIOR_WEIGHT = 1e-2  # of the prior that a normal faces the camera
_OUTLIER_SCALE = 0.3  # the residual at which a sample's weight is halved, relative to its pixel's mean


def photometric_stereo(
    ratios: Float[Tensor, "L P 3"], directions: Float[Tensor, "L 3"], towards_eye: Float[Tensor, "3"]
) -> tuple[Float[Tensor, "P 3"], Float[Tensor, "P 3"]]:
    """Fits a Lambertian surface to each pixel by iteratively reweighted least squares.

    The weights are Cauchy's, so shadows and highlights count for little.

    Args:
        ratios: Each pixel's linear RGB under each light, divided by that light's irradiance.
        directions: Unit vectors towards the lights.
        towards_eye: The unit vector towards the camera, in the same frame. A black pixel gets it as its normal.

    Returns:
        Unit normals in that frame, and the RGB reflectance: radiance over irradiance at normal incidence.
    """
    grey = ratios.mean(-1).T
    pixel_means = grey.mean(-1, keepdim=True) + 1e-6 * grey.mean() + 1e-30
    weights = torch.ones_like(grey)
    grey = grey / pixel_means
    outer_products = (directions[:, :, None] * directions[:, None]).flatten(1)
    for _ in range(_ITERATIONS):
        gram = (weights @ outer_products).view(-1, 3, 3) + _PRIOR_WEIGHT * torch.eye(3)
        right_side = (weights * grey) @ directions + _PRIOR_WEIGHT * towards_eye
        scaled_normals = torch.linalg.solve(gram, right_side)
        residuals = scaled_normals @ directions.T - grey
        weights = 1 / (1 + (residuals / _OUTLIER_SCALE) ** 2)

    normals = normalize(scaled_normals, dim=-1)
    cosines = (normals @ directions.T).clamp(min=0)
    weighted_ratios = torch.einsum("pl,lpc->pc", weights, ratios)
    weighted_cosines = (weights * cosines).sum(-1, keepdim=True).clamp(min=1e-3)
    return normals, weighted_ratios / weighted_cosines


def integrate_slopes(across: Float[np.ndarray, "H W"], down: Float[np.ndarray, "H W"]) -> Float[Tensor, "H W"]:
    """The height field, in pixels and with mean 0, whose slopes to the right and downwards best match those given.

    This is Poisson's equation with Neumann boundaries, which the discrete cosine transform diagonalizes.
    """
    flux_x = np.pad((across[:, 1:] + across[:, :-1]) / 2, ((0, 0), (1, 1)))
    flux_y = np.pad((down[1:] + down[:-1]) / 2, ((1, 1), (0, 0)))
    divergence = np.diff(flux_x, axis=1) + np.diff(flux_y, axis=0)
    height, width = across.shape
    eigenvalues = _laplacian_eigenvalues(height)[:, None] + _laplacian_eigenvalues(width)
    eigenvalues[0, 0] = np.inf  # slopes do not determine the mean height
    spectrum = scipy.fft.dctn(divergence) / eigenvalues
    return torch.from_numpy(scipy.fft.idctn(spectrum)).float()


def _laplacian_eigenvalues(size: int) -> np.ndarray:
    return 2 * np.cos(np.pi * np.arange(size) / size) - 2


def lambertian_fit(
    grey: Float[Tensor, "L P"], directions: Float[Tensor, "L 3"], trust: Float[Tensor, "L P"]
) -> tuple[Float[Tensor, "3 P"], Float[Tensor, "L P"]]:
    """As `photometric_stereo`, for millions of pixels seen from +z, and with what is known of their shadows.

    Args:
        grey: Each pixel's linear value under each light of irradiance 1.
        directions: Unit vectors towards the lights.
        trust: A weight for each value, such as 0 where it is missing and nearly 0 in a shadow.

    Returns:
        Each normal times its reflectance, and the weights that gave them.
    """
    pixel_means = (grey * trust).sum(0) / (trust.sum(0) + 1e-6) + 1e-5
    grey = grey / pixel_means
    weights = trust / (0.3 + grey)  # noise and highlights both grow with brightness
    scaled_normals = _weighted_solve(grey, directions, weights)
    for _ in range(2):
        predicted = (directions @ scaled_normals).clamp_(min=0)
        misfit = (predicted - grey).div_(0.1 + 0.25 * predicted)
        weights = (trust * predicted.sign()).div_(misfit.square_().add_(1).mul_(0.3 + predicted))
        scaled_normals = _weighted_solve(grey, directions, weights)
    return scaled_normals * pixel_means, weights


def _weighted_solve(grey: Tensor, directions: Tensor, weights: Tensor) -> Float[Tensor, "3 P"]:
    """The 3 x 3 normal equations by their adjugate, which is many times quicker than a batch of LAPACK calls."""
    x, y, z = directions.T
    xx, yy, zz, xy, xz, yz = torch.stack([x * x, y * y, z * z, x * y, x * z, y * z]) @ weights
    for diagonal in (xx, yy, zz):
        diagonal += _PRIOR_WEIGHT
    right_side = directions.T @ (weights * grey)
    right_side[2] += _PRIOR_WEIGHT
    first = torch.stack([yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy])
    second = torch.stack([first[1], xx * zz - xz * xz, xy * xz - xx * yz])
    third = torch.stack([first[2], second[2], xx * yy - xy * xy])
    determinant = xx * first[0] + xy * first[1] + xz * first[2]
    return (first * right_side[0] + second * right_side[1] + third * right_side[2]) / determinant.clamp(min=1e-12)


def slopes_of(normals: Float[Tensor, "3 *batch"]) -> Float[Tensor, "2 *batch"]:
    """The rise to the right and downwards of a surface whose unit normals have y up."""
    return torch.stack([-normals[0], normals[1]]) / normals[2].clamp(min=MIN_NORMAL_Z)
