"""Scores of a rendered image against a held-out one, on sRGB values."""

import functools
import warnings

import torch
from jaxtyping import Bool, Float
from pytorch_msssim import ssim
from torch import Tensor, nn

_MIN_SSIM_SIDE = 11  # pixels; the size of its window
_MIN_LPIPS_SIDE = 32


def psnr(predicted: Tensor, target: Tensor) -> Float[Tensor, ""]:
    """The peak signal-to-noise ratio in dB, of values cut off at a peak of 1. It is at most 100."""
    mean_squared_error = (predicted.clamp(max=1) - target.clamp(max=1)).square().mean()
    return -10 * mean_squared_error.clamp(min=1e-10).log10()


def image_scores(
    predicted: Float[Tensor, "H W 3"], target: Float[Tensor, "H W 3"], counted: Bool[Tensor, "H W 1"] | None = None
) -> dict[str, float]:
    """The "psnr", "ssim" and "lpips" of images clamped to [0, 1], leaving out any that cannot be computed.

    PSNR is over the `counted` pixels. For the other two, which need whole images, the rest are black in both.
    """
    if counted is not None:
        predicted = predicted * counted
        target = target * counted
    shortest_side = min(target.shape[:2])
    predicted_batch = _as_batch(predicted)
    target_batch = _as_batch(target)
    scores = {"psnr": float(psnr(predicted_batch, target_batch))}
    if counted is not None and counted.any():
        pixels = counted[..., 0]
        scores["psnr"] = float(psnr(predicted[pixels].clamp(min=0), target[pixels]))
    if shortest_side >= _MIN_SSIM_SIDE:
        scores["ssim"] = float(ssim(predicted_batch, target_batch, data_range=1.0))
    lpips = _lpips() if shortest_side >= _MIN_LPIPS_SIDE else None
    if lpips is not None:
        with torch.no_grad():
            scores["lpips"] = float(lpips.to(target.device)(predicted_batch, target_batch))
    return scores


def _as_batch(image: Float[Tensor, "H W 3"]) -> Float[Tensor, "1 3 H W"]:
    return image.permute(2, 0, 1)[None].clamp(0, 1)


@functools.cache
def _lpips() -> nn.Module | None:
    """Built on first use and kept out of the model, because it downloads AlexNet."""
    from torchmetrics.image.lpip import LearnedPerceptualImagePatchSimilarity

    try:
        return LearnedPerceptualImagePatchSimilarity(normalize=True)
    except (OSError, RuntimeError) as error:
        warnings.warn(
            f"LPIPS is left out: AlexNet's weights could not be loaded ({error}). Run once online.", stacklevel=2
        )
        return None
