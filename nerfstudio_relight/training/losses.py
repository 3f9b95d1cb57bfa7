"""The losses between a rendered image and a photograph."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.dataparsers.photograph import WHOLLY
from nerfstudio_relight.ops.image import photometric_loss

_SOLID_WEIGHT = 0.05  # over black, a see-through splat looks like a dark one; inside a mask, opaque is the better guess
_LIT_WEIGHT = 0.02
_LIT_SURFACE_WEIGHT = 0.5
_SURFACE_SHARE = 0.6  # of a pixel's coverage; a volume has much less
_BLACK_WEIGHT = 0.008  # weaker, since a shadow is black too
_BLACK_SUM = 0.02  # of a pixel's three sRGB values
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
    squared_weight: float = 0.0,
) -> dict[str, Tensor]:
    """The weighted losses: L1, SSIM and the squared error in sRGB, and coverage against the alpha or the mask.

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
    losses = {"main_loss": photometric_loss(rgb, photograph, ssim_weight, white, squared_weight)}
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


def coverage_prior(
    coverage: Float[Tensor, "H W 1"], batch: dict[str, Any], surface_coverage: Tensor | None = None
) -> dict[str, Tensor]:
    """For a photograph with no alpha or mask, a weak wish that lit pixels be covered and black ones empty.

    Over black, a hole looks like dark paint and a black splat like nothing. Over any other background they do not.
    The wish is strong where `surface_coverage` [H, W, 1] is most of the coverage, since only a volume is see-through.
    """
    if "alpha" in batch or "silhouette" in batch:
        return {}
    red, green, blue = batch["image"].to(coverage.device).split(1, -1)
    is_black = red + green + blue < _BLACK_SUM
    errors = torch.where(is_black, _BLACK_WEIGHT * coverage, _LIT_WEIGHT * (1 - coverage))
    if surface_coverage is not None:
        # A pixel beside a black one may be only partly on the object.
        is_near_black = _dilated(is_black)
        is_surface = surface_coverage > _SURFACE_SHARE * coverage
        errors = errors + _LIT_SURFACE_WEIGHT * (is_surface & ~is_near_black) * (1 - coverage).square()
    counted = counted_pixels(batch, coverage.device)
    return {"coverage_loss": (errors if counted is None else errors * counted).mean()}


def _dilated(mask: Bool[Tensor, "H W 1"]) -> Bool[Tensor, "H W 1"]:
    """True within one pixel of a true one. Max pooling does the same, but slowly and on one thread."""
    padded = pad(mask[..., 0], (1, 1, 1, 1))
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return (rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:])[..., None]
