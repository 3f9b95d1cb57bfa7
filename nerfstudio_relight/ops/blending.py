"""Sorting projected Gaussians into bins, and blending them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import blending as reference

_BIN = 32  # kBin in cpu/bins.h
MAX_IMAGE_SIDE = 32768


class SortedSplats:
    """Projected splats, sorted once, that any number of colourings can then be blended over."""

    def __init__(
        self, means2d: Tensor, conics: Tensor, opacities: Tensor, depths: Tensor, radii: Tensor, width: int, height: int
    ) -> None:
        count = check_shapes(
            means2d=(means2d, "N 2"),
            conics=(conics, "N 3"),
            opacities=(opacities, "N"),
            depths=(depths, "N"),
            radii=(radii, "N"),
        )["N"]
        if not (0 < width <= MAX_IMAGE_SIDE and 0 < height <= MAX_IMAGE_SIDE):
            raise ValueError(f"expected an image of 1 to {MAX_IMAGE_SIDE} pixels each way, got {width} x {height}")
        self.splats, self.depths, self.radii = dense(means2d, conics, opacities), depths, radii
        self.size = width, height
        self.kernels = kernels_for(means2d) if means2d.device.type == "cpu" else None
        if self.kernels is None:
            return
        bins, parts = math.ceil(width / _BIN) * math.ceil(height / _BIN), 2 * torch.get_num_threads()
        boxed = means2d.new_empty(count, 8)
        cursors, starts = torch.empty(parts, bins, dtype=torch.int64), torch.empty(bins + 1, dtype=torch.int64)
        self.kernels.count_bins(count, *self.splats, radii.contiguous(), width, height, parts, boxed, cursors, starts)
        entries = torch.empty(int(starts[-1]), dtype=torch.int64)
        indices = torch.empty_like(entries, dtype=torch.int32)
        self.kernels.fill_bins(count, boxed, depths.contiguous(), *self.size, parts, cursors, starts, entries, indices)
        self.bins = boxed, starts, indices

    def blend(
        self, colors: Float[Tensor, "N C"], on_absgrad: Callable[[Tensor], None] | None = None
    ) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"]]:
        """The image and its coverage. The backward pass hands `on_absgrad` shares, to be added up, of each splat's
        sum over pixels of |gradient of its 2D mean|."""
        if check_shapes(depths=(self.depths, "N"), colors=(colors, "N C"))["C"] == 0:
            raise ValueError("expected `colors` with at least one channel, got none")
        if self.kernels is None:
            means2d, conics, opacities = self.splats
            return reference.blend(means2d, conics, opacities, colors, self.depths, self.radii, *self.size, on_absgrad)
        return _Blend.apply(self, on_absgrad, *self.splats, colors.contiguous())


class _Blend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, splats: Any, on_absgrad: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        colors, (width, height) = inputs[-1], splats.size
        image, alphas = colors.new_empty(height, width, colors.shape[1]), colors.new_empty(height, width, 1)
        splats.kernels.blend(*splats.bins, colors, colors.shape[1], width, height, image, alphas)
        ctx.kernels, ctx.on_absgrad = splats.kernels, on_absgrad
        ctx.save_for_backward(*inputs, image, alphas, *splats.bins)
        return image, alphas

    @staticmethod
    def backward(ctx: Any, *v_out: Tensor) -> tuple[Tensor | None, ...]:
        means2d, conics, opacities, colors, image, alphas, *bins = ctx.saved_tensors
        count, (height, width, channels) = len(colors), image.shape
        gradients = [torch.empty_like(tensor) for tensor in (means2d, conics, opacities, colors)]
        absolute = torch.empty_like(means2d) if ctx.on_absgrad else None
        memory = colors.new_empty(len(bins[-1]), 8 + 4 * math.ceil(channels / 4)), colors.new_empty(count, 8)
        frame = *bins, colors, channels, width, height, count, conics, opacities, image, alphas
        ctx.kernels.blend_backward(*frame, *dense(*v_out), *memory, *gradients, absolute)
        if ctx.on_absgrad:
            ctx.on_absgrad(absolute)
        return None, None, *gradients
