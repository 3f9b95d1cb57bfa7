"""Scores of a rendered image against a held-out one, on sRGB values."""

import functools
import warnings
from typing import Any

import torch
from jaxtyping import Float
from pytorch_msssim import ssim
from torch import Tensor


def psnr(predicted: Tensor, target: Tensor) -> Tensor:
    return -10 * (predicted - target).square().mean().clamp(min=1e-10).log10()


def image_scores(predicted: Float[Tensor, "H W 3"], target: Float[Tensor, "H W 3"]) -> dict[str, float]:
    pair = [image.permute(2, 0, 1)[None].clamp(0, 1) for image in (predicted, target)]
    scores = {"psnr": float(psnr(*pair))}
    if min(target.shape[:2]) >= 11:
        scores["ssim"] = float(ssim(*pair, data_range=1.0))
    if min(target.shape[:2]) >= 32 and (lpips := _lpips()) is not None:
        with torch.no_grad():
            scores["lpips"] = float(lpips.to(target.device)(*pair))
    return scores


@functools.cache
def _lpips() -> Any:
    """Built on first use and kept out of the model, because it downloads AlexNet."""
    from torchmetrics.image.lpip import LearnedPerceptualImagePatchSimilarity

    try:
        return LearnedPerceptualImagePatchSimilarity(normalize=True)
    except (OSError, RuntimeError) as error:
        warnings.warn(
            f"LPIPS is left out: AlexNet's weights could not be had ({error}). Run once online.", stacklevel=2
        )
        return None
