"""The sRGB curve and the photometric loss."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import image as reference


def to_srgb(linear: Tensor, clip: bool = True) -> Tensor:
    """Without `clip` the curve goes on past 1, so that a prediction that is too bright still has a gradient."""
    if linear.is_cuda or (kernels := kernels_for(linear)) is None:
        return reference.to_srgb(linear, clip)
    if linear.requires_grad and torch.is_grad_enabled():
        return _ToSrgb.apply(kernels, (linear.clamp(0, 1) if clip else linear).contiguous())
    encoded = linear.new_empty(linear.shape)
    kernels.srgb(linear.numel(), linear.contiguous(), clip, encoded, None)
    return encoded


def from_srgb(encoded: Tensor) -> Tensor:
    return torch.where(encoded <= 0.04045, encoded / 12.92, ((encoded.clamp(min=0.04045) + 0.055) / 1.055) ** 2.4)


def split_depth(image: Float[Tensor, "H W 4"], alpha: Float[Tensor, "H W 1"]) -> tuple[Tensor, Tensor]:
    """The colour, and the fourth channel divided by coverage. It carries no gradient."""
    check_shapes(image=(image, "H W 4"), alpha=(alpha, "H W 1"))
    if image.is_cuda or (kernels := kernels_for(image)) is None:
        return image.detach()[..., :3].contiguous(), (image[..., 3:] / alpha.clamp(min=1e-10)).detach()
    colour, depth = image.new_empty(*image.shape[:2], 3), image.new_empty(alpha.shape)
    kernels.split_depth(alpha.numel(), *dense(image, alpha), colour, depth)
    return colour, depth


def photometric_loss(predicted: Float[Tensor, "H W 3"], target: Float[Tensor, "H W 3"], ssim_weight: float) -> Tensor:
    """L1 mixed with 1 - SSIM, on display values. The target gets no gradient."""
    check_shapes(predicted=(predicted, "H W 3"), target=(target, "H W 3"))
    if predicted.is_cuda or min(target.shape[:2]) < 11 or (kernels := kernels_for(predicted)) is None:
        return reference.photometric_loss(predicted, target.detach(), ssim_weight)
    return _PhotometricLoss.apply(kernels, *dense(predicted, target), ssim_weight)


class _ToSrgb(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, linear: Tensor) -> Tensor:
        encoded, ctx.slopes = torch.empty_like(linear), torch.empty_like(linear)
        kernels.srgb(linear.numel(), linear, False, encoded, ctx.slopes)
        return encoded

    @staticmethod
    def backward(ctx: Any, v_encoded: Tensor) -> tuple[Tensor | None, ...]:
        return None, v_encoded * ctx.slopes


class _PhotometricLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, predicted: Tensor, target: Tensor, ssim_weight: float) -> Tensor:
        row_losses, ctx.gradient = predicted.new_empty(len(predicted)), torch.empty_like(predicted)
        kernels.photometric_loss(predicted, target, *predicted.shape[:2], ssim_weight, row_losses, ctx.gradient)
        return row_losses.sum()

    @staticmethod
    def backward(ctx: Any, v_loss: Tensor) -> tuple[Tensor | None, ...]:
        return None, v_loss * ctx.gradient, None, None
