"""The sRGB curve and the photometric loss."""

import torch
from pytorch_msssim import ssim
from torch import Tensor

SSIM_WINDOW = 11  # in pixels


def to_srgb(linear: Tensor, clip: bool) -> Tensor:
    """The sRGB transfer function. `clip` first clamps the values to [0, 1]."""
    if clip:
        linear = linear.clamp(0, 1)
    is_dark = linear <= 0.0031308
    linear_segment = 12.92 * linear
    power_segment = 1.055 * linear.clamp(min=0.0031308) ** (1 / 2.4) - 0.055
    return torch.where(is_dark, linear_segment, power_segment)


def photometric_loss(
    predicted: Tensor, target: Tensor, ssim_weight: float, white: float, squared_weight: float
) -> Tensor:
    """L1 mixed with 1 - SSIM, plus a Huber term. Where the target is `white` or more, anything brighter is right."""
    predicted = torch.where((target >= white) & (predicted > target), target, predicted)
    l1 = (predicted - target).abs().mean()
    squared = 2 * squared_weight * torch.nn.functional.huber_loss(predicted, target)
    if min(target.shape[:2]) < SSIM_WINDOW:
        return l1 + squared
    similarity = ssim(predicted.permute(2, 0, 1)[None], target.permute(2, 0, 1)[None], data_range=1.0)
    return (1 - ssim_weight) * l1 + ssim_weight * (1 - similarity) + squared
