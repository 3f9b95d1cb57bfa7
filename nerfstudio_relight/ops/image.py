"""Operations on whole images: the sRGB curve, expected depth and the photometric loss."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, cpu_kernels_for
from nerfstudio_relight.ops.reference import image as reference


def to_srgb(linear: Tensor, clip: bool = True) -> Tensor:
    """Encodes linear values of any shape as sRGB.

    Without `clip` the curve goes on past 1, so that a prediction that is too bright still has a gradient.
    """
    kernels = cpu_kernels_for(linear)
    if kernels is None:
        return reference.to_srgb(linear, clip)
    if linear.requires_grad and torch.is_grad_enabled():
        clipped = linear.clamp(0, 1) if clip else linear
        return _ToSrgb.apply(kernels, clipped.contiguous())
    encoded = linear.new_empty(linear.shape)
    kernels.srgb(linear.numel(), linear.contiguous(), clip, encoded, None)
    return encoded


def from_srgb(encoded: Tensor) -> Tensor:
    """Decodes sRGB values of any shape to linear ones."""
    is_dark = encoded <= 0.04045
    linear_segment = encoded / 12.92
    power_segment = ((encoded.clamp(min=0.04045) + 0.055) / 1.055) ** 2.4
    return torch.where(is_dark, linear_segment, power_segment)


def split_depth(image: Float[Tensor, "H W 4"], alpha: Float[Tensor, "H W 1"]) -> tuple[Tensor, Tensor]:
    """The colour [H, W, 3] and expected depth [H, W, 1] of a blended RGB+D image. They carry no gradient."""
    check_shapes(image=(image, "H W 4"), alpha=(alpha, "H W 1"))
    kernels = cpu_kernels_for(image)
    if kernels is None:
        colour = image.detach()[..., :3].contiguous()
        depth = image[..., 3:] / alpha.clamp(min=1e-10)
        return colour, depth.detach()
    colour = image.new_empty(*image.shape[:2], 3)
    depth = image.new_empty(alpha.shape)
    kernels.split_depth(alpha.numel(), *contiguous(image, alpha), colour, depth)
    return colour, depth


def photometric_loss(
    predicted: Float[Tensor, "H W 3"],
    target: Float[Tensor, "H W 3"],
    ssim_weight: float,
    white: float = 1.0,
    squared_weight: float = 0.0,
) -> Tensor:
    """(1 - ssim_weight) L1 + ssim_weight (1 - SSIM) + squared_weight L2, on sRGB values.

    Beyond an error of 1 the square goes on as a straight line (Huber), or it would drown all else. The target gets
    no gradient. Where it is `white` or more, it was clipped, and any brighter prediction is right.
    """
    check_shapes(predicted=(predicted, "H W 3"), target=(target, "H W 3"))
    fits_window = min(target.shape[:2]) >= reference.SSIM_WINDOW
    kernels = cpu_kernels_for(predicted) if fits_window else None
    if kernels is None:
        return reference.photometric_loss(predicted, target.detach(), ssim_weight, white, squared_weight)
    return _PhotometricLoss.apply(kernels, *contiguous(predicted, target), ssim_weight, white, squared_weight)


class _ToSrgb(torch.autograd.Function):
    """`to_srgb` on the kernel, which gives the curve's slopes along with its values."""

    @staticmethod
    def forward(ctx: Any, kernels: Kernels, linear: Tensor) -> Tensor:
        encoded = torch.empty_like(linear)
        ctx.slopes = torch.empty_like(linear)
        clip = False
        kernels.srgb(linear.numel(), linear, clip, encoded, ctx.slopes)
        return encoded

    @staticmethod
    def backward(ctx: Any, v_encoded: Tensor) -> tuple[Tensor | None, ...]:
        return None, v_encoded * ctx.slopes


class _PhotometricLoss(torch.autograd.Function):
    """`photometric_loss` on the kernel, which gives the gradient along with the loss."""

    @staticmethod
    def forward(ctx: Any, kernels: Kernels, predicted: Tensor, target: Tensor, *settings: float) -> Tensor:
        height, width, _ = predicted.shape
        row_losses = predicted.new_empty(height)
        ctx.gradient = torch.empty_like(predicted)
        kernels.photometric_loss(predicted, target, height, width, *settings, row_losses, ctx.gradient)
        return row_losses.sum()

    @staticmethod
    def backward(ctx: Any, v_loss: Tensor) -> tuple[Tensor | None, ...]:
        return None, v_loss * ctx.gradient, None, None, None, None
