"""What a model is asked to reproduce of one photograph."""

import math
import warnings
from typing import Any

import cv2
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.files.exposure import read_exposure
from nerfstudio_relight.ops.image import to_srgb

_MASK_EDGE_KERNEL = np.ones((3, 3), np.uint8)


def decode_targets(frame: Frame, blends_display_values: bool) -> dict[str, Any]:
    """Reads one photograph, on the CPU and at `frame.size`.

    Args:
        frame: The photograph's file, and how to decode it.
        blends_display_values: Whether alpha is applied after the sRGB curve, as a radiance field does.

    Returns:
        `image` [H, W, 3], float sRGB over black, which may exceed 1. And only where they apply:
        `alpha` [H, W, 1], if the photograph has an alpha channel, or `silhouette` [H, W, 1], if it has an object mask;
        `valid` [H, W, 1], which is 0 on pixels to ignore;
        `white`, the number from which on `image` is only a lower bound, if that is not 1;
        `clipped` [H, W, 3], which is 1 on any other values that are only lower bounds;
        `exposure`, the number that `read_exposure` gives.
    """
    photograph = read_photograph(frame)
    targets: dict[str, Any] = {"image": to_srgb(photograph.linear, clip=False)}
    if blends_display_values and math.isinf(photograph.white) and photograph.linear.max() > 1:
        warnings.warn("Values above white are clipped, since a radiance field holds display colours.", stacklevel=1)
    if photograph.white != 1:
        is_bounded = math.isfinite(photograph.white)
        targets["white"] = float(to_srgb(torch.tensor(photograph.white), clip=False)) if is_bounded else math.inf
    exposure = read_exposure(frame.image)
    if exposure is not None:
        targets["exposure"] = exposure
    if photograph.valid is not None:
        targets["valid"] = photograph.valid
    if photograph.clipped is not None:
        targets["clipped"] = photograph.clipped
    coverage = photograph.coverage
    if coverage is not None and photograph.coverage_is_alpha:
        targets["alpha"] = coverage
        if blends_display_values:
            unpremultiplied = photograph.linear / coverage.clamp(min=1e-6)
            targets["image"] = to_srgb(unpremultiplied) * coverage
    elif coverage is not None:
        targets["silhouette"] = _silhouette(coverage)
    return targets


def _silhouette(mask: Float[Tensor, "H W 1"]) -> Float[Tensor, "H W 1"]:
    """0 off the object, 1 on it, and in between within a pixel of its edge, where a mask is not to be trusted."""
    pixels = mask[..., 0].numpy()
    dilated = cv2.dilate(pixels, _MASK_EDGE_KERNEL)
    eroded = cv2.erode(pixels, _MASK_EDGE_KERNEL)
    return torch.from_numpy(dilated + eroded)[..., None] / 2
