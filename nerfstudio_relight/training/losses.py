"""The losses between a rendered image and a photograph."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.dataparsers.photograph import WHOLLY
from nerfstudio_relight.ops.image import photometric_loss

_SOLID_WEIGHT = 0.05  # over black, a see-through splat looks like a dark one; inside a mask, opaque is the better guess
_NEARLY_WHITE = 0.999  # resampling and float16 move a clipped value a little; 254 of 255 is below this


def counted_pixels(batch: dict[str, Any], device: torch.device) -> Bool[Tensor, "H W 1"] | None:
    """The pixels of a batch that are trained on and scored, or None if all are. A partly hidden one is not."""
    return batch["valid"].to(device) > WHOLLY if "valid" in batch else None


def image_losses(
    rgb: Float[Tensor, "H W 3"],
    coverage: Float[Tensor, "H W 1"],
    batch: dict[str, Any],
    ssim_weight: float,
    mask_weight: float,
) -> dict[str, Tensor]:
    """The weighted losses: L1 and SSIM in sRGB, and coverage against the alpha or the mask.

    `batch` is what `decode_targets` gives, on any device.
    """
    photograph = batch["image"].to(rgb.device)
    if "clipped" in batch:
        is_bright_enough = (batch["clipped"].to(rgb.device) > 0.5) & (rgb > photograph)
        rgb = torch.where(is_bright_enough, photograph, rgb)
    counted = counted_pixels(batch, rgb.device)
    if counted is not None:  # black in both, they have no error and get no gradient
        rgb = rgb * counted
        photograph = photograph * counted

    def mean_of_counted(errors: Tensor) -> Tensor:
        return (errors if counted is None else errors * counted).mean()

    white = _NEARLY_WHITE * batch.get("white", 1)
    losses = {"main_loss": photometric_loss(rgb, photograph, ssim_weight, white)}
    if "alpha" in batch:
        alpha = batch["alpha"].to(rgb.device)
        losses["mask_loss"] = mask_weight * mean_of_counted((coverage - alpha).abs())
    elif "silhouette" in batch:
        silhouette = batch["silhouette"].to(rgb.device)
        outside = silhouette == 0
        inside = silhouette == 1
        losses["mask_loss"] = mask_weight * mean_of_counted(coverage * outside)
        losses["solid_loss"] = _SOLID_WEIGHT * mean_of_counted((1 - coverage) * inside)
    return losses
