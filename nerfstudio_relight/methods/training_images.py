"""The training photographs in memory: at half precision, at the size that training wants, within a limit."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import avg_pool2d

from nerfstudio_relight.ops.image import from_srgb, to_srgb

Batch = dict[str, Any]

_SHARE_FOR_LATER = 0.7  # of the cache, that full-size images may fill while training wants smaller ones


class TrainingImages:
    """A cache of decoded photographs, whose tensors are float16.

    Args:
        decode: Gives a photograph's batch at its full training size, from its index.
        cache_bytes: How much memory they may keep.
    """

    def __init__(self, decode: Callable[[int], Batch], cache_bytes: int) -> None:
        self._decode = decode
        self._cache_bytes = cache_bytes
        self._downscale = 1
        self._cache: dict[tuple[int, int], Batch] = {}

    def is_cached(self, index: int, downscale: int) -> bool:
        """Whether `get` can answer at once."""
        return (index, downscale) in self._cache

    def get(self, index: int, downscale: int) -> Batch:
        """A photograph's batch, with each image reduced by the whole number `downscale`."""
        batch = self._cache.get((index, downscale))
        if batch is not None:
            return dict(batch)
        if downscale != self._downscale:  # training does not go back to a smaller size
            self._cache = {key: kept for key, kept in list(self._cache.items()) if key[1] <= downscale}
            self._downscale = downscale
        if downscale == 1:
            batch = self._half_precision(index)
        else:
            full_size = self._cache.get((index, 1)) or self._half_precision(index)
            self._keep(index, 1, full_size, self._cache_bytes * _SHARE_FOR_LATER)
            batch = map_images(full_size, lambda name, image: _reduced(name, image.float(), downscale).half())
        self._keep(index, downscale, batch, self._cache_bytes)
        return dict(batch)

    def _half_precision(self, index: int) -> Batch:
        return map_images(self._decode(index), lambda _, image: image.half())

    def _keep(self, index: int, downscale: int, batch: Batch, limit_bytes: float) -> None:
        # Images come in random order, so keeping the first that fit does as well as evicting would.
        if self.cached_bytes() + _bytes_of(batch) <= limit_bytes:
            self._cache[index, downscale] = batch

    def cached_bytes(self) -> int:
        """The memory that the cache holds now."""
        return sum(_bytes_of(batch) for batch in list(self._cache.values()))


def _bytes_of(batch: Batch) -> int:
    return sum(value.nbytes for value in batch.values() if isinstance(value, Tensor))


def map_images(batch: Batch, change: Callable[[str, Tensor], Tensor]) -> Batch:
    """The batch with `change(name, image)` in place of each image."""
    return {name: change(name, value) if isinstance(value, Tensor) else value for name, value in batch.items()}


def _reduced(name: str, image: Float[Tensor, "H W C"], factor: int) -> Float[Tensor, "h w C"]:
    """The mean of each square of pixels. The colour, which is sRGB, is averaged in linear light."""
    is_colour = name == "image"
    linear = from_srgb(image) if is_colour else image
    means = avg_pool2d(linear[None].permute(0, 3, 1, 2), factor).permute(0, 2, 3, 1)[0].contiguous()
    return to_srgb(means, clip=False) if is_colour else means
