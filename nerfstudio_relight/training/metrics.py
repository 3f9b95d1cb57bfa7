"""Scores of a rendered image against a held-out one, on sRGB values."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from pytorch_msssim import ssim
from torch import Tensor, nn

_MIN_SSIM_SIDE = 11  # pixels; the size of its window
_MIN_LPIPS_SIDE = 32
_TILE_SIDE = 1024  # scoring in tiles bounds the memory
_LPIPS_TILE_SIDE = 2048  # larger, because its tiles change the score a little


def psnr(predicted: Tensor, target: Tensor) -> Float[Tensor, ""]:
    """The peak signal-to-noise ratio in dB, of values cut off at a peak of 1. It is at most 100."""
    mean_squared_error = (predicted.clamp(max=1) - target.clamp(max=1)).square().mean()
    return _decibels(mean_squared_error)


def _decibels(mean_squared_error: Tensor) -> Tensor:
    return -10 * mean_squared_error.clamp(min=1e-10).log10()


def image_scores(
    predicted: Float[Tensor, "H W 3"], target: Float[Tensor, "H W 3"], counted: Bool[Tensor, "H W 1"] | None = None
) -> dict[str, float]:
    """The "psnr", "ssim" and "lpips" of images clamped to [0, 1], leaving out any that cannot be computed.

    PSNR is over the `counted` pixels. For the other two, which need whole images, the rest are black in both.
    LPIPS of an image over 2048 pixels a side is the mean over its tiles.
    """
    height, width, _ = target.shape

    def mean_over_tiles(score: Callable[[Tensor, Tensor], Tensor], side: int, overlap: int = 0) -> float:
        total = 0.0
        for tile in itertools.product(_spans(height, side, overlap), _spans(width, side, overlap)):
            mask = 1 if counted is None else counted[tile]
            area = math.prod(span.stop - span.start - overlap for span in tile)
            total += area * float(score(_as_batch(predicted[tile] * mask), _as_batch(target[tile] * mask)))
        return total / ((height - overlap) * (width - overlap))

    mean_squared_error = mean_over_tiles(nn.functional.mse_loss, _TILE_SIDE)
    if counted is not None and counted.any():
        mean_squared_error *= counted.numel() / int(counted.count_nonzero())
    scores = {"psnr": float(_decibels(torch.tensor(mean_squared_error)))}
    if min(height, width) >= _MIN_SSIM_SIDE:
        # With this overlap each of SSIM's windows lies in exactly one tile.
        scores["ssim"] = mean_over_tiles(functools.partial(ssim, data_range=1.0), _TILE_SIDE, _MIN_SSIM_SIDE - 1)
    lpips = _lpips() if min(height, width) >= _MIN_LPIPS_SIDE else None
    if lpips is not None:
        with torch.no_grad():
            scores["lpips"] = mean_over_tiles(lpips.to(target.device), _LPIPS_TILE_SIDE)
    return scores


def _spans(length: int, most: int, overlap: int) -> list[slice]:
    """Nearly equal slices that cover `length`. Each has up to `most` items, and then `overlap` of the next's."""
    inner_length = length - overlap
    count = math.ceil(inner_length / most)
    edges = [index * inner_length // count for index in range(count + 1)]
    return [slice(start, stop + overlap) for start, stop in itertools.pairwise(edges)]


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
