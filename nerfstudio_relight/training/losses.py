"""The losses between a rendered image and a photograph."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.image import photometric_loss

_SOLID_WEIGHT = 0.05  # over black, a see-through splat looks like a dark one; inside a mask, opaque is the better guess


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
    losses = {"main_loss": photometric_loss(rgb, photograph, ssim_weight)}
    if "alpha" in batch:
        alpha = batch["alpha"].to(rgb.device)
        losses["mask_loss"] = mask_weight * (coverage - alpha).abs().mean()
    elif "silhouette" in batch:
        silhouette = batch["silhouette"].to(rgb.device)
        outside = silhouette == 0
        inside = silhouette == 1
        losses["mask_loss"] = mask_weight * (coverage * outside).mean()
        losses["solid_loss"] = _SOLID_WEIGHT * ((1 - coverage) * inside).mean()
    return losses
