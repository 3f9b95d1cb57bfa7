"""What a model is asked to reproduce of one photograph."""

from typing import Any

import cv2
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.ops.image import to_srgb

_MASK_EDGE_KERNEL = np.ones((3, 3), np.uint8)


def decode_targets(frame: Frame, blends_display_values: bool) -> dict[str, Any]:
    """Reads one photograph, on the CPU and at `frame.size`.

    Args:
        frame: The photograph's file, and how to decode it.
        blends_display_values: Whether alpha is applied after the sRGB curve, as a radiance field does.

    Returns:
        `image` [H, W, 3], float sRGB over black; and `alpha` [H, W, 1] if the photograph has an alpha channel, or
        `silhouette` [H, W, 1] if it has a mask.
    """
    photograph = read_photograph(frame)
    targets = {"image": to_srgb(photograph.linear)}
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
