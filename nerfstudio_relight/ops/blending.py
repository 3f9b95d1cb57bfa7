"""Sorting projected Gaussians into square bins of pixels, and alpha blending them from front to back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, gsplat_for, kernels_for
from nerfstudio_relight.ops.records import DepthChannels, ShadingChannels
from nerfstudio_relight.ops.reference import blending as reference

MAX_IMAGE_SIDE = 32768  # in pixels
_GSPLAT_TILE_SIZE = 16


class _Bins(NamedTuple):
    """The splats that touch each bin, nearest first. Bin b's are `indices[starts[b] : starts[b + 1]]`."""

    boxed: Float[Tensor, "N W"]
    """Each splat with its bounding box: `BoxedSplat` in cpu/bins.h."""
    starts: Int[Tensor, " bins+1"]
    indices: Int[Tensor, " entries"]


class SortedSplats:
    """Projected splats, sorted once by depth, with which any number of colourings can then be blended.

    The tensors are as in `ProjectedGaussians`, and `opacities` [N] run from 0 to 1.
    """

    def __init__(
        self, means2d: Tensor, conics: Tensor, opacities: Tensor, depths: Tensor, radii: Tensor, width: int, height: int
    ) -> None:
        check_shapes(
            means2d=(means2d, "N 2"),
            conics=(conics, "N 3"),
            opacities=(opacities, "N"),
            depths=(depths, "N"),
            radii=(radii, "N"),
        )
        if not (0 < width <= MAX_IMAGE_SIDE and 0 < height <= MAX_IMAGE_SIDE):
            raise ValueError(f"expected an image of 1 to {MAX_IMAGE_SIDE} pixels each way, got {width} x {height}")
        self._means2d = means2d.contiguous()
        self._conics = conics.contiguous()
        self._opacities = opacities.contiguous()
        self._depths = depths
        self._radii = radii
        self._width = width
        self._height = height
        self._kernels = kernels_for(means2d) if means2d.device.type == "cpu" else None
        self._bins = None if self._kernels is None else self._sort_into_bins(self._kernels)

    def blend(
        self, colors: Float[Tensor, "N C"], on_absgrad: Callable[[Tensor], object] | None = None
    ) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"]]:
        """The image over black, and its alpha.

        Args:
            colors: Any number of channels for each splat. [N, C]
            on_absgrad: Called one or more times in the backward pass, with tensors [N, 2] that add up to gsplat's
                `absgrad`: the sum over pixels of the absolute gradient of each 2D mean.
        """
        sizes = check_shapes(depths=(self._depths, "N"), colors=(colors, "N C"))
        if sizes["C"] == 0:
            raise ValueError("expected `colors` with at least one channel, got none")
        splats = (self._means2d, self._conics, self._opacities)
        size = (self._width, self._height)
        if colors.is_cuda:
            return self._blend_with_gsplat(colors, on_absgrad)
        if self._kernels is None:
            return reference.blend(*splats, colors, self._depths, self._radii, *size, on_absgrad)
        return _Blend.apply(self._kernels, self._bins, size, on_absgrad, *splats, colors.contiguous())

    def blend_gbuffer(
        self, channels: Float[Tensor, "N 20"], on_absgrad: Callable[[Tensor], object] | None = None
    ) -> tuple[ShadingChannels, DepthChannels, Float[Tensor, "H W 1"]]:
        """`blend` for the result of `gbuffer_channels`: the two parts of the G-buffer, and its alpha."""
        check_shapes(depths=(self._depths, "N"), channels=(channels, "N 20"))
        if self._kernels is None:
            image, alpha = self.blend(channels, on_absgrad)
            shading, planes = image.split([ShadingChannels.COLUMNS, DepthChannels.COLUMNS], -1)
        else:
            options = (self._kernels, self._bins, (self._width, self._height), on_absgrad)
            splats = (self._means2d, self._conics, self._opacities)
            shading, planes, alpha = _BlendGbuffer.apply(*options, *splats, channels.contiguous())
        return ShadingChannels(shading), DepthChannels(planes), alpha

    @torch.no_grad()
    def relight_gbuffer(self, channels: Float[Tensor, "N 20"], shading: ShadingChannels) -> None:
        """Updates in place a result of `blend_gbuffer`, for `channels` that differ from its own only in their light."""
        image_shape = f"{self._height} {self._width} {ShadingChannels.COLUMNS}"
        check_shapes(depths=(self._depths, "N"), channels=(channels, "N 20"), shading=(shading.packed, image_shape))
        if self._kernels is None or self._bins is None:
            lit_image, _ = self.blend(ShadingChannels(channels).lit.contiguous())
            shading.lit.copy_(lit_image)
        else:
            self._kernels.relight_gbuffer(*self._bins, channels.contiguous(), self._width, self._height, shading.packed)

    def _blend_with_gsplat(
        self, colors: Tensor, on_absgrad: Callable[[Tensor], object] | None
    ) -> tuple[Tensor, Tensor]:
        gsplat = gsplat_for(colors)
        means2d = self._means2d[None]
        tiles = (math.ceil(self._width / _GSPLAT_TILE_SIZE), math.ceil(self._height / _GSPLAT_TILE_SIZE))
        _, keys, entries = gsplat.isect_tiles(means2d, self._radii[None], self._depths[None], _GSPLAT_TILE_SIZE, *tiles)
        starts = gsplat.isect_offset_encode(keys, 1, *tiles)
        if on_absgrad is not None and means2d.requires_grad:

            def report_absgrad(_: Tensor) -> None:
                on_absgrad(means2d.absgrad[0])  # type: ignore[attr-defined]
                hook.remove()  # or the tensor and its hook would keep each other alive

            hook = means2d.register_hook(report_absgrad)
        splats = (means2d, self._conics[None], colors[None], self._opacities[None])
        image, alpha = gsplat.rasterize_to_pixels(
            *splats, self._width, self._height, _GSPLAT_TILE_SIZE, starts, entries, absgrad=on_absgrad is not None
        )
        return image[0], alpha[0]

    def _sort_into_bins(self, kernels: Kernels) -> _Bins:
        """A counting sort: one pass counts each bin's splats, and another lists them and sorts them by depth."""
        count = len(self._means2d)
        size = (self._width, self._height)
        bin_count = kernels.bin_count(*size)
        parts = 2 * torch.get_num_threads()  # each part of the splats is one task, with its own cursor in every bin
        boxed = self._means2d.new_empty(count, kernels.boxed_splat_width())
        cursors = torch.empty(parts, bin_count, dtype=torch.int64)
        starts = torch.empty(bin_count + 1, dtype=torch.int64)
        splats = (self._means2d, self._conics, self._opacities, self._radii.contiguous())
        kernels.count_bins(count, *splats, *size, parts, boxed, cursors, starts)

        sort_keys = torch.empty(int(starts[-1]), dtype=torch.int64)
        indices = torch.empty_like(sort_keys, dtype=torch.int32)
        kernels.fill_bins(count, boxed, self._depths.contiguous(), *size, parts, cursors, starts, sort_keys, indices)
        return _Bins(boxed, starts, indices)


class _Blend(torch.autograd.Function):
    """`SortedSplats.blend` on the CPU kernels."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        bins: _Bins,
        size: tuple[int, int],
        on_absgrad: Callable[[Tensor], object] | None,
        means2d: Tensor,
        conics: Tensor,
        opacities: Tensor,
        colors: Tensor,
    ) -> tuple[Tensor, Tensor]:
        width, height = size
        channels = colors.shape[1]
        image = colors.new_empty(height, width, channels)
        alphas = colors.new_empty(height, width, 1)
        kernels.blend(*bins, colors, channels, width, height, image, alphas)
        ctx.kernels = kernels
        ctx.on_absgrad = on_absgrad
        ctx.save_for_backward(means2d, conics, opacities, colors, image, alphas, *bins)
        return image, alphas

    @staticmethod
    def backward(ctx: Any, v_image: Tensor, v_alphas: Tensor) -> tuple[Tensor | None, ...]:
        means2d, conics, opacities, colors, image, alphas, boxed, starts, indices = ctx.saved_tensors
        kernels = ctx.kernels
        count = len(colors)
        height, width, channels = image.shape
        gradients = [torch.empty_like(tensor) for tensor in (means2d, conics, opacities, colors)]
        absgrad = torch.empty_like(means2d) if ctx.on_absgrad else None
        sums_per_entry = colors.new_empty(len(indices), kernels.blend_backward_scratch_width(channels))
        sums_per_splat = colors.new_empty(count, kernels.blend_backward_totals_width())
        inputs = (boxed, starts, indices, colors, channels, width, height, count, conics, opacities)
        v_outputs = contiguous(v_image, v_alphas)
        kernels.blend_backward(*inputs, image, alphas, *v_outputs, sums_per_entry, sums_per_splat, *gradients, absgrad)
        if ctx.on_absgrad:
            ctx.on_absgrad(absgrad)
        return None, None, None, None, *gradients


class _BlendGbuffer(torch.autograd.Function):
    """`SortedSplats.blend_gbuffer` on the CPU kernels."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        bins: _Bins,
        size: tuple[int, int],
        on_absgrad: Callable[[Tensor], object] | None,
        means2d: Tensor,
        conics: Tensor,
        opacities: Tensor,
        channels: Tensor,
    ) -> tuple[Tensor, ...]:
        width, height = size
        images = [
            channels.new_empty(height, width, each) for each in (ShadingChannels.COLUMNS, DepthChannels.COLUMNS, 1)
        ]
        kernels.blend_gbuffer(*bins, channels, width, height, *images)
        ctx.kernels = kernels
        ctx.bins = bins
        ctx.size = size
        ctx.on_absgrad = on_absgrad
        ctx.save_for_backward(means2d, conics, opacities, channels, *images)
        return tuple(images)

    @staticmethod
    def backward(ctx: Any, *v_images: Tensor) -> tuple[Tensor | None, ...]:
        means2d, conics, opacities, channels, *images = ctx.saved_tensors
        kernels = ctx.kernels
        count, channel_count = channels.shape
        gradients = [torch.empty_like(tensor) for tensor in (means2d, conics, opacities, channels)]
        absgrad = torch.empty_like(means2d) if ctx.on_absgrad else None
        sums_per_entry = channels.new_empty(len(ctx.bins.indices), kernels.blend_backward_scratch_width(channel_count))
        sums_per_splat = channels.new_empty(count, kernels.blend_backward_totals_width())
        forward = (*ctx.bins, channels, *ctx.size, count, conics, opacities, *images)
        scratch = (sums_per_entry, sums_per_splat)
        kernels.blend_gbuffer_backward(*forward, *contiguous(*v_images), *scratch, *gradients, absgrad)
        if ctx.on_absgrad:
            ctx.on_absgrad(absgrad)
        return None, None, None, None, *gradients
