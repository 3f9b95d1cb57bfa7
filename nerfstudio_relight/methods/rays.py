"""Batches of random pixels, from a bounded pool of the training photographs."""

import random
from dataclasses import dataclass, field
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.methods.datamanager import CaptureDataManager, CaptureDataManagerConfig
from nerfstudio_relight.training.losses import counted_pixels

_STEPS_BETWEEN_SWAPS = 8
_IGNORED = -1.0  # in place of the alpha of a pixel that is not trained on
_BYTES_PER_PIXEL = 8  # RGBA in float16
_VIEW_FIELD_SIZES = [12, 2, 2, 2]  # of `View.numbers`: pose, focal lengths, principal point, image size


@dataclass
class RayDataManagerConfig(CaptureDataManagerConfig):
    """Training on batches of rays."""

    _target: type = field(default_factory=lambda: RayDataManager)
    cache_megabytes: int = 1024
    """How much memory the pool of decoded training images may take."""
    rays_per_batch: int = 4096
    """For the field. Fine-tuning an octree takes eight times as many."""


class RayDataManager(CaptureDataManager):
    """Draws rays from a pool of decoded photographs, one in each slot.

    If the photographs do not all fit in the pool, one is swapped for another every few steps.
    """

    config: RayDataManagerConfig
    blends_display_values = True

    def __init__(self, config: RayDataManagerConfig, *args: Any, **kwargs: Any) -> None:
        super().__init__(config, *args, **kwargs)
        self.batch_factor = 1
        """Multiplies `rays_per_batch`. The model raises it for fine-tuning."""
        # The pool has no slots until the first batch, so that evaluation and the viewer never fill it.
        self._pixels: Float[Tensor, "slots pixels 4"] = torch.zeros(0, 0, 4)
        self._views: Float[Tensor, "slots 18"] = torch.zeros(0, sum(_VIEW_FIELD_SIZES))

    def _fill_pool(self) -> None:
        frames = self.train_dataset.frames
        sizes = [frame.size for frame in frames]
        pixels_per_slot = max(width * height for width, height in sizes)
        slots_that_fit = self.config.cache_megabytes * 2**20 // (_BYTES_PER_PIXEL * pixels_per_slot)
        slots = max(1, min(len(frames), slots_that_fit))
        self._pixels = torch.zeros(slots, pixels_per_slot, 4, dtype=torch.float16)
        self._views = torch.zeros(slots, sum(_VIEW_FIELD_SIZES))
        for slot in range(slots):
            self._load_next_photograph(slot)

    def _load_next_photograph(self, slot: int) -> None:
        index = next(self._train_order)
        data = self.train_dataset[index]
        opaque = torch.ones_like(data["image"][..., :1])
        coverage = data.get("alpha", data.get("silhouette", opaque))
        counted = counted_pixels(data, coverage.device)
        if counted is not None:
            coverage = coverage.where(counted, _IGNORED)
        rgba = torch.cat([data["image"].clamp(max=1), coverage], -1).flatten(0, 1)
        self._pixels[slot, : len(rgba)] = rgba
        self._views[slot] = torch.tensor(self.train_dataset.frames[index].view().numbers())

    def next_train(self, step: int) -> tuple[Float[Tensor, "R 2 3"], dict[str, Any]]:  # type: ignore[override]
        """A batch of rays through random pixels, without those that fall on ignored ones.

        Returns:
            Each ray's origin and unit direction, in the world frame.
            The pixels' premultiplied sRGB `image` [R, 3] and their `alpha` [R, 1].
        """
        if not len(self._pixels):
            self._fill_pool()
        slot_count, pixels_per_slot, _ = self._pixels.shape
        if slot_count < len(self.train_dataset) and step % _STEPS_BETWEEN_SWAPS == 0:
            self._load_next_photograph(random.randrange(slot_count))

        slots = torch.randint(slot_count, (self.get_train_rays_per_batch(),))
        pose, focal, principal_point, size = self._views.index_select(0, slots).split(_VIEW_FIELD_SIZES, -1)
        pixel_xy = (torch.rand(len(slots), 2) * size).floor().minimum(size - 1)

        x, y = ((pixel_xy + 0.5 - principal_point) / focal).split(1, -1)
        right, up, back, origins = pose.view(-1, 3, 4).unbind(-1)
        directions = normalize(x * right - y * up - back, dim=-1)
        rays = torch.stack([origins, directions], 1)

        column, row = pixel_xy.long().unbind(-1)
        width = size[:, 0].long()
        pool_indices = slots * pixels_per_slot + row * width + column
        rgba = self._pixels.flatten(0, 1).index_select(0, pool_indices)
        is_counted = rgba[:, 3] != _IGNORED
        if not is_counted.all():
            rays = rays[is_counted]
            rgba = rgba[is_counted]
        with exit_on_input_error():
            if not len(rays):
                raise InputError(f"{self.config.data}: the masks hide nearly every pixel. Make them white where seen.")
        image, alpha = rgba.float().to(self.device).split([3, 1], -1)
        return rays.to(self.device), {"image": image, "alpha": alpha}

    def get_train_rays_per_batch(self) -> int:
        return max(self.config.rays_per_batch, 1) * self.batch_factor
