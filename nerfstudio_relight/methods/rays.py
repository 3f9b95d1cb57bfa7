"""Batches of random pixels, from a bounded pool of the training photographs."""

import random
from dataclasses import dataclass, field
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.methods.datamanager import CaptureDataManager, CaptureDataManagerConfig
from nerfstudio_relight.training.framing import view_of

_STEPS_BETWEEN_SWAPS = 8


@dataclass
class RayDataManagerConfig(CaptureDataManagerConfig):
    _target: type = field(default_factory=lambda: RayDataManager)
    rays_per_batch: int = 4096
    """For the field. Fine-tuning an octree takes eight times as many."""


class RayDataManager(CaptureDataManager):
    """Where the photographs do not all fit in the cache, one in the pool gives way to another every few steps."""

    config: RayDataManagerConfig
    blends_display_values = True
    _pixels: Tensor | None = None
    batch_factor = 1

    def _cache_bytes(self) -> int:
        return 0  # the pool is the cache

    def _fill_pool(self) -> Tensor:
        frames = self.train_dataset.frames
        most = max(width * height for width, height in (frame.size for frame in frames))
        slots = max(1, min(len(frames), (self.config.cache_megabytes << 20) // (8 * most)))
        self._pixels, self._cameras = torch.zeros(slots, most, 4, dtype=torch.float16), torch.zeros(slots, 18)
        for slot in range(slots):
            self._load(self._pixels, slot)
        return self._pixels

    def _load(self, pixels: Tensor, slot: int) -> None:
        index = next(self._train_order)
        data = self.train_dataset[index]
        coverage = data.get("alpha", data.get("silhouette", torch.ones_like(data["image"][..., :1])))
        values = torch.cat([data["image"], coverage], -1).flatten(0, 1)
        pixels[slot, : len(values)], self._cameras[slot] = (
            values,
            torch.tensor(view_of(self.train_dataset.frames[index]).numbers()),
        )

    def next_train(self, step: int) -> tuple[Float[Tensor, "R 2 3"], dict[str, Any]]:  # type: ignore[override]
        """Origins and unit directions; and premultiplied `image` with its `alpha`."""
        pixels = self._fill_pool() if self._pixels is None else self._pixels
        if len(pixels) < len(self.train_dataset) and step % _STEPS_BETWEEN_SWAPS == 0:
            self._load(pixels, random.randrange(len(pixels)))
        slots = torch.randint(len(pixels), (self.get_train_rays_per_batch(),))
        pose, focal, centre, size = self._cameras.index_select(0, slots).split([12, 2, 2, 2], -1)
        places = (torch.rand(len(slots), 2) * size).floor().minimum(size - 1)
        x, y = ((places + 0.5 - centre) / focal).split(1, -1)
        right, up, back, origins = pose.view(-1, 3, 4).unbind(-1)
        rays = torch.stack([origins, normalize(x * right - y * up - back, dim=-1)], 1)
        rows = slots * pixels.shape[1] + places[:, 1].long() * size[:, 0].long() + places[:, 0].long()
        image, alpha = pixels.flatten(0, 1).index_select(0, rows).float().to(self.device).split([3, 1], -1)
        return rays.to(self.device), {"image": image, "alpha": alpha}

    def get_train_rays_per_batch(self) -> int:
        return max(self.config.rays_per_batch, 1) * self.batch_factor
