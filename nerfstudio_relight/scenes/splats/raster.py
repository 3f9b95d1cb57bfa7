"""Splats projected for one camera and drawn a window at a time, at any zoom."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.ops.projection import depth_slopes
from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions
from nerfstudio_relight.scenes.splats.geometry import Splats

PIXEL_BLUR = 0.1
"""The pixel filter's variance, in pixels squared. A box filter's is 1/12. Stored scenes depend on it."""


class Window(NamedTuple):
    """A rectangle of an image, in pixels."""

    left: int
    top: int
    width: int
    height: int

    def crop(self, image: Tensor) -> Tensor:
        """The window's part of an image [H, W, ...], as a view."""
        return image[self.top : self.top + self.height, self.left : self.left + self.width]

    def in_blocks_of(self, side: int) -> "Window":
        """The window that covers this one, in an image whose pixels are `side` times as wide."""
        left = self.left // side
        top = self.top // side
        right = math.ceil((self.left + self.width) / side)
        bottom = math.ceil((self.top + self.height) / side)
        return Window(left, top, right - left, bottom - top)

    def strips(self, most_pixels: int) -> Iterator["Window"]:
        """The window cut into runs of rows, each of at most `most_pixels`, or of one row."""
        rows = max(most_pixels // self.width, 1)
        for top in range(self.top, self.top + self.height, rows):
            yield Window(self.left, top, self.width, min(rows, self.top + self.height - top))


class Projection:
    """The splats in one camera's image, differentiable in their geometry and in the camera's pose.

    Args:
        splats: What is drawn.
        view: The camera.
        pixel_size: The width, in world units, of a pixel of the photographs that the splats were fitted to.
            With it, the splats are filtered so that they hold at any zoom. Training gives none.
        stride: How many of the photograph's pixels lie between two of the view's, which are no wider for that.
    """

    def __init__(self, splats: Splats, view: View, *, pixel_size: float | None = None, stride: int = 1) -> None:
        self.view = view
        viewmat = view.viewmat()
        K = view.intrinsics()
        options = ProjectionOptions(view.width, view.height, PIXEL_BLUR / stride**2, near=splats.near)
        projected = splats.project(viewmat, K, options)
        self.slopes = depth_slopes(splats.means, splats.quats, splats.scales, viewmat, K, options, projected.radii)
        if pixel_size is not None:
            projected = _with_capture_filter(projected, pixel_size * view.fx)
        self.gaussians = projected
        self.opacities = splats.opacities * projected.compensations

    def bounds(self) -> Window:
        """The part of the image that the splats reach. It has at least one pixel."""
        size = self.opacities.new_tensor([self.view.width, self.view.height])
        radii = self.gaussians.radii
        if not radii.any():
            return Window(0, 0, 1, 1)
        # An opaque splat shows for a ninth beyond its radius. A culled one is moved out of the way.
        reach = torch.where(radii > 0, 1.12 * radii, -torch.inf)
        x, y = self.gaussians.means2d.detach().unbind(-1)
        low = torch.stack([(x - reach).amin(), (y - reach).amin()]).clamp(min=0).minimum(size - 1).floor()
        high = torch.stack([(x + reach).amax(), (y + reach).amax()]).minimum(size).ceil().maximum(low + 1)
        return Window(*low.int().tolist(), *(high - low).int().tolist())


class Raster:
    """One window of a `Projection`, sorted and ready to be drawn. Its coordinates start at the window's corner."""

    def __init__(
        self, projection: Projection, window: Window, on_absgrad: Callable[[Tensor], object] | None = None
    ) -> None:
        gaussians = projection.gaussians
        view = projection.view
        self.window = window
        self.on_absgrad = on_absgrad
        self.slopes = projection.slopes
        self.depths = gaussians.depths
        self.is_visible = gaussians.radii > 0
        self.means2d = gaussians.means2d - gaussians.means2d.new_tensor([window.left, window.top])
        self.eye = view.eye.detach()
        self.K = view.eye.new_tensor(
            [[view.fx, 0, view.cx - window.left], [0, view.fy, view.cy - window.top], [0, 0, 1]]
        )
        self.camera_to_world = view.camera_to_world * view.eye.new_tensor([1, -1, -1, 1])
        """With OpenCV axes."""
        self.sorted = SortedSplats(
            self.means2d, gaussians.conics, projection.opacities, self.depths, gaussians.radii, *window[2:]
        )


def _with_capture_filter(projected: ProjectedGaussians, capture_depth: float) -> ProjectedGaussians:
    """Gives splats nearer than `capture_depth`, where a pixel is as wide as the capture's, the capture's pixel filter.

    Training leaves splats thinner than a pixel, since the filter widens them. Without it they would show as needles
    with holes between them. This is the 3D smoothing of Mip-Splatting (Yu et al., 2024), applied in the image.
    """
    is_magnified = (projected.radii > 0) & (projected.depths < capture_depth)
    if not is_magnified.any():
        return projected
    added = torch.where(is_magnified, PIXEL_BLUR * ((capture_depth / projected.depths) ** 2 - 1), 0)
    # Adding to the diagonal of a covariance, written in terms of its inverse.
    xx, xy, yy = projected.conics.unbind(-1)
    determinants = (xx * yy - xy * xy).clamp(min=0)
    growth = 1 + added * (xx + yy + added * determinants)
    conics = torch.stack([xx + added * determinants, xy, yy + added * determinants], -1) / growth[:, None]
    radii = (projected.radii.float() ** 2 + 9 * added).sqrt().ceil().clamp(max=1e9).int()
    return projected._replace(conics=conics, radii=radii, compensations=projected.compensations * growth.rsqrt())
