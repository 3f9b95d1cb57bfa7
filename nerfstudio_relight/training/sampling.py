"""Which of a photograph's pixels a training step draws."""

import dataclasses
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import View

MAX_STEP_PIXELS = 800 * 800
"""A larger photograph is cropped, which bounds a step's time and memory."""


@dataclass(frozen=True)
class PixelSample:
    """Every `stride`-th pixel of a rectangle of a photograph, from (`left`, `top`) on, and their camera."""

    view: View
    left: int = 0
    top: int = 0
    stride: int = 1

    def of(self, image: Tensor) -> Tensor:
        """The sample's pixels of an image [H, W, ...], as a view."""
        return image[self.top :: self.stride, self.left :: self.stride][: self.view.height, : self.view.width]

    def thinned(self, stride: int) -> "PixelSample":
        """One pixel of each `stride` x `stride` block, at a random place that is the same in all blocks.

        Unlike a smaller image this keeps all the detail, and steps that follow see the other pixels.
        """
        view = self.view
        if stride == 1 or min(view.width, view.height) < stride:
            return self
        column, row = torch.randint(stride, (2,)).tolist()
        sparse = dataclasses.replace(
            downscaled(view, stride),
            cx=(view.cx - column - 0.5) / stride + 0.5,
            cy=(view.cy - row - 0.5) / stride + 0.5,
        )
        return PixelSample(sparse, self.left + self.stride * column, self.top + self.stride * row, self.stride * stride)

    def cropped(self, left: int, top: int, width: int, height: int) -> "PixelSample":
        """A rectangle of this sample's own pixels."""
        view = dataclasses.replace(self.view, cx=self.view.cx - left, cy=self.view.cy - top, width=width, height=height)
        return PixelSample(view, self.left + self.stride * left, self.top + self.stride * top, self.stride)

    def within_limit(self, means: Float[Tensor, "N 3"]) -> "PixelSample":
        """At most `MAX_STEP_PIXELS`, around one of the splats at random, so that steps go where the detail is."""
        view = self.view
        if view.width * view.height <= MAX_STEP_PIXELS:
            return self
        height = min(view.height, max(round(MAX_STEP_PIXELS**0.5), MAX_STEP_PIXELS // view.width))
        width = min(view.width, MAX_STEP_PIXELS // height)
        pixels, _ = view.to_pixels(means.detach()[torch.randint(len(means), (1,))])
        x, y = pixels[0].nan_to_num(0, 0, 0).tolist()
        left = min(max(round(x - width / 2), 0), view.width - width)
        top = min(max(round(y - height / 2), 0), view.height - height)
        return self.cropped(left, top, width, height)


def downscaled(view: View, factor: int) -> View:
    """The view whose pixels are squares of `factor` x `factor`. Rows and columns that are left over are dropped."""
    intrinsics = {name: getattr(view, name) / factor for name in ("fx", "fy", "cx", "cy")}
    return dataclasses.replace(view, **intrinsics, width=view.width // factor, height=view.height // factor)
