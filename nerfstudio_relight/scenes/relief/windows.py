"""Rectangles of a relief seen from its own camera, and how their pixels land in a picture."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.ops.blending import MAX_IMAGE_SIDE

_SQUARE_PIXEL_ZOOM = 2.0
_FINER_LEVEL_BIAS = 0.3  # in octaves: a picture is made from up to 1.5 times as many pixels as it has
_ALIGNMENT = 1e-3  # in pixels


@dataclass(frozen=True)
class Window:
    """A picture of `width` x `height`, whose top left corner is at (`left`, `top`) in the scene's pixels."""

    left: float
    top: float
    zoom: float
    """The picture's pixels for each of the scene's."""
    width: int
    height: int

    def __post_init__(self) -> None:
        has_size = all(1 <= side <= MAX_IMAGE_SIDE for side in (self.width, self.height))
        if not (has_size and 0 < self.zoom < math.inf and math.isfinite(self.left + self.top)):
            raise InputError(f"expected a finite corner, a zoom above 0 and sides of 1 to {MAX_IMAGE_SIDE}, got {self}")

    @classmethod
    def fitting(cls, size: tuple[int, int], width: int, height: int) -> "Window":
        """The window that shows all of a scene of this size, as large as fits, and centred."""
        zoom = min(width / size[0], height / size[1])
        return cls((size[0] - width / zoom) / 2, (size[1] - height / zoom) / 2, zoom, width, height)


class Axis(NamedTuple):
    """A picture's columns or rows, as they lie on those of a scene or of one of its mip levels."""

    start: float
    step: float
    length: int
    limit: float
    """Where the scene ends."""

    def coarser(self, level: int) -> "Axis":
        """The same on a mip level."""
        return Axis(self.start / 2**level, self.step / 2**level, self.length, self.limit / 2**level)

    def part(self, first: int, count: int) -> "Axis":
        """Up to `count` of the picture's pixels, from `first` on."""
        return self._replace(start=self.start + first * self.step, length=min(count, self.length - first))

    def _is_aligned(self) -> bool:
        drift = abs(self.step - 1) * self.length + abs(self.start - round(self.start))
        return drift < _ALIGNMENT and 0 <= round(self.start) <= self.limit - self.length

    def span(self) -> slice:
        """The scene's pixels that the picture needs. There is at least one."""
        if self._is_aligned():
            return slice(round(self.start), round(self.start) + self.length)
        last = math.ceil(self.limit) - 1
        first = min(max(math.floor(self.start - 0.5), 0), last)
        stop = min(max(math.ceil(self.start + self.length * self.step + 0.5), first + 1), last + 1)
        return slice(first, stop)

    def resample(self, image: Float[Tensor, "H W C"], dim: int, smooth: bool) -> Float[Tensor, "h w C"]:
        """From the pixels of `span` to the picture's, which are 0 off the scene.

        Unless `smooth`, pixels that are much enlarged show as squares.
        """
        if self._is_aligned():
            return image
        centres = self.start + (torch.arange(self.length, dtype=torch.float64) + 0.5) * self.step
        is_inside = (centres >= 0) & (centres < self.limit)
        sources = (centres - 0.5 - self.span().start).clamp(0, image.shape[dim] - 1)
        if not smooth and self.step <= 1 / _SQUARE_PIXEL_ZOOM:
            sources = (sources + 0.5).floor()
        resampled = _interpolated(image, sources, dim)
        outside = (~is_inside).nonzero()[:, 0]
        return resampled.index_fill_(dim, outside.to(image.device), 0)


def _interpolated(image: Float[Tensor, "H W C"], sources: Tensor, dim: int) -> Tensor:
    """The image at fractional rows or columns. Torch indexes a matrix much faster than a middle axis."""
    height, _, channels = image.shape
    matrix = image.reshape(height, -1)
    run = channels if dim else 1

    def take(indices: Tensor) -> Tensor:
        entries = (indices.long()[:, None] * run + torch.arange(run)).flatten().to(image.device)
        return matrix.gather(1, entries.expand(height, -1)) if dim else matrix.index_select(0, entries)

    values = take(sources.floor())
    shares = sources.frac().to(image).repeat_interleave(run)
    if shares.any():
        values.lerp_(take(sources.ceil()), shares if dim else shares[:, None])
    return values.view(len(values), -1, channels)


def mip_level(columns: Axis, rows: Axis) -> int:
    """How often to halve the scene for a picture."""
    wanted = math.ceil(math.log2(min(columns.step, rows.step)) - _FINER_LEVEL_BIAS)
    coarsest = math.ceil(math.log2(max(columns.limit, rows.limit)))
    return min(max(wanted, 0), coarsest)
