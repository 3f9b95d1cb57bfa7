"""A picture of splats at any size: in strips if it is large, and supersampled if the object is small in it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import avg_pool2d

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.raster import Projection, Raster, Window

_STRIP_PIXELS = 2**21  # which bounds a G-buffer at 170 MB

_MAX_SUPERSAMPLING = 4
_MAX_SUPERSAMPLED_SIDE = 512  # of the object, in samples, which bounds the cost
_FINEST_SAMPLE = 1.35  # in the capture's finest pixels, which is about the size of its usual ones

# Over black nothing makes a surface wholly opaque, and a few percent of a white background would show in its shadows.
# So a coverage in this range rises smoothly to 1.
_NEARLY_OPAQUE = (0.6, 0.85)


class Strip:
    """A window of a picture, which keeps its image under each light, so that only a light that moves is drawn again.

    `alpha` and `depth` [H, W, 1] have the window's size, and `raster` has `samples` times as many pixels each way.
    """

    def __init__(self, projection: Projection, window: Window, samples: int) -> None:
        self.window = window
        self._samples = samples
        self.raster = Raster(projection, Window._make(samples * value for value in window))
        weighted_depth, alpha = self.raster.sorted.blend(self.raster.depths[:, None])
        self.depth = self.reduced(weighted_depth) / self.reduced(alpha).clamp(min=1e-10)
        low, high = _NEARLY_OPAQUE
        rise = ((alpha - low) / (high - low)).clamp(0, 1)
        self.alpha = self.reduced(alpha + (1 - alpha) * rise * rise * (3 - 2 * rise))
        self._drawn: list[tuple[Any, Tensor]] = []

    def reduced(self, image: Float[Tensor, "h w C"]) -> Float[Tensor, "H W C"]:
        """An image of `raster` at the window's size."""
        if self._samples == 1:
            return image
        return avg_pool2d(image.permute(2, 0, 1), self._samples).permute(1, 2, 0)

    def images_of(self, lightings: Sequence[Any], draw: Callable[[Raster, Any], Tensor]) -> list[Tensor]:
        """The reduced result of `draw` for each lighting. It is called only for those that the last call lacked."""
        previous = {id(lighting): image for lighting, image in self._drawn}
        images = []
        for lighting in lightings:
            image = previous.get(id(lighting))
            images.append(self.reduced(draw(self.raster, lighting)) if image is None else image)
        self._drawn = list(zip(lightings, images))  # in one assignment, for the reason that `LastValueCache` gives
        return images


class Picture:
    """One view of splats that were fitted to pixels of `pixel_size`, in world units."""

    def __init__(self, splats: Splats, view: View, pixel_size: float) -> None:
        self._size = (view.height, view.width)
        self._samples = _samples_per_pixel(splats, view, pixel_size)
        sampled_view = view.resized(self._samples * view.width, self._samples * view.height)
        self._projection = Projection(splats, sampled_view, pixel_size=pixel_size)
        bounds = self._projection.bounds().in_blocks_of(self._samples)
        self._windows = list(bounds.strips(_STRIP_PIXELS // self._samples**2))
        self._kept = list(self._new_strips()) if len(self._windows) == 1 else []

    def draw(
        self,
        lightings: Sequence[Any],
        draw_lighting: Callable[[Raster, Any], Tensor],
        backdrop: Float[Tensor, "3"],
        components: Sequence[str],
        draw_components: Callable[[Strip, Tensor], Iterable[Tensor]],
    ) -> dict[str, Tensor]:
        """The outputs of `Scene.render`.

        Args:
            lightings: The light from each source, in the scene's own form.
            draw_lighting: Gives a raster's linear radiance under one of them.
            backdrop: The sRGB colour behind the splats.
            components: The names of further images.
            draw_components: Gives those in order, at a strip's size, from the strip and its linear radiance.
        """
        outputs = {name: backdrop.new_zeros(*self._size, 3) for name in ("linear", *components)}
        outputs |= {name: backdrop.new_zeros(*self._size, 1) for name in ("accumulation", "depth")}
        for strip in self.strips():
            strip.window.crop(outputs["accumulation"]).copy_(strip.alpha)
            strip.window.crop(outputs["depth"]).copy_(strip.depth)
            linear = strip.window.crop(outputs["linear"])
            for image in strip.images_of(lightings, draw_lighting):
                linear.add_(image)
            for name, image in zip(components, draw_components(strip, linear)):
                strip.window.crop(outputs[name]).copy_(image)
        composited = outputs["linear"]
        if backdrop.any():
            composited = torch.addcmul(composited, 1 - outputs["accumulation"], from_srgb(backdrop))
        return outputs | {"rgb": to_srgb(composited)}

    def strips(self) -> Iterable[Strip]:
        """The strips that hold all the splats. If there is only one, it is kept from call to call."""
        return self._kept or self._new_strips()

    def _new_strips(self) -> Iterable[Strip]:
        return (Strip(self._projection, window, self._samples) for window in self._windows)


def _samples_per_pixel(splats: Splats, view: View, pixel_size: float) -> int:
    """Along each side. A distant object has detail finer than a pixel, which one sample would make shimmer."""
    pixel_width = float((view.eye - splats.centre).norm()) / view.fx
    useful = pixel_width / (_FINEST_SAMPLE * pixel_size)
    affordable = _MAX_SUPERSAMPLED_SIDE * pixel_width / (2 * splats.radius)
    return max(int(min(useful, affordable, _MAX_SUPERSAMPLING)), 1)
