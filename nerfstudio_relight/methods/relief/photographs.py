"""A single view's photographs, decoded once and kept on disk, so that any pixels can be read under all the lights."""

import io
import math
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor
from torch.nn.functional import avg_pool2d

from nerfstudio_relight.cpu.memory import release_freed_memory
from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.dataparsers.photograph import WHOLLY, Photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.records import LightTable

_VALUES_A_TILE = 170_000  # pixels times lights; a tile's temporaries then stay in the processor's cache
_GPU_TILE_FACTOR = 64
_SAMPLED_VALUES = 8_000_000  # pixels times lights
_CANDIDATE_PIXELS = 4_000_000
_PREVIEW_SIDE = 256
_WHITE_QUANTILE = 0.995
_NEARLY_WHITE = 0.999
_BYTES_A_PIXEL = 6
_ROWS_AT_ONCE = 64


class Stack:
    """Images of one size in a file. It holds square roots in float16, which span far more than the values would.

    Args:
        file: An empty one, which the stack closes.
        shape: The images' height and width.
        device: Where `tiles` puts them.
    """

    def __init__(self, file: IO[bytes], shape: tuple[int, int], device: torch.device) -> None:
        self.shape = shape
        self.device = device
        self.count = 0
        self.exposure = 1.0
        """What is read is divided by this."""
        self.coverage: UInt8[Tensor, "H W"] = torch.zeros(shape, dtype=torch.uint8)
        """The most that any image has."""
        self._file = file
        weakref.finalize(self, file.close)

    def append(self, linear: Float[Tensor, "H W 3"], coverage: Float[Tensor, "H W 1"] | None) -> None:
        """Adds an image, which is NaN where it says nothing. None stands for full coverage."""
        for strip in linear.split(_ROWS_AT_ONCE):
            self._file.write(strip.sqrt().half().numpy().data)
        self._file.flush()
        self.count += 1
        if coverage is None:
            self.coverage.fill_(255)
        else:
            self.coverage = self.coverage.maximum((255 * coverage[..., 0]).round().to(torch.uint8))

    def tiles(self, rows: range) -> Iterator[tuple[slice, Float[Tensor, "3 L P"]]]:
        """These rows a few pixels at a time: their place in the flattened image, and their linear values."""
        height, width = self.shape
        step = max(_VALUES_A_TILE // self.count, 1) * (_GPU_TILE_FACTOR if self.device.type == "cuda" else 1)
        for start in range(rows.start * width, rows.stop * width, step):
            stop = min(start + step, rows.stop * width)
            roots = np.empty((self.count, stop - start, 3), np.float16)
            for index, image in enumerate(roots):
                self._file.seek((index * height * width + start) * _BYTES_A_PIXEL)
                self._file.readinto(image.data)  # type: ignore[attr-defined]
            planes = torch.from_numpy(roots).to(self.device).float().permute(2, 0, 1).contiguous()
            yield slice(start, stop), planes.square_().div_(self.exposure)


@dataclass(frozen=True)
class Sample:
    """Pixels in random order, under every light."""

    indices: Int[Tensor, " P"]
    """In the flattened image."""
    values: Float[Tensor, "3 L P"]
    is_clipped: Bool[Tensor, "3 L P"]
    """Where a value is only a lower bound."""


@dataclass(frozen=True)
class Photographs:
    """A capture as if all its lights were equally bright, and exposed so that its brightest parts are about 1."""

    lights: LightTable
    gain: float
    """The `CaptureInfo.gain` that undoes both."""
    pixels: Stack
    cells: Stack
    """At the size of the height field."""
    preview: Stack
    sample: Sample


def read_photographs(frames: list[Frame], cell: int, folder: Path | None, device: torch.device) -> Photographs:
    """Decodes frames that have one size and distant lights.

    Args:
        frames: The photographs.
        cell: The side of a cell of the height field, in pixels.
        folder: Where the nameless files go, which take 6 bytes for each pixel of each photograph.
        device: Where the values are wanted.
    """
    lights = light_table(frame.light for frame in frames if frame.light)
    for frame, colour in zip(frames, lights.colour):
        if colour.min() <= 0:
            raise InputError(f"{frame.image}: its light is black in a channel. Use --pipeline.model.shading splat.")
    irradiance = float(lights.colour.mean())
    width, height = frames[0].size
    preview_factor = min(max(math.ceil(max(width, height) / _PREVIEW_SIDE), cell), min(width, height) // 2)

    indices = None
    values = []
    clipped = []
    try:
        stacks = {}
        for factor in {1, cell, preview_factor}:
            file = io.BytesIO() if factor == preview_factor else tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            stacks[factor] = Stack(file, (math.ceil(height / factor), math.ceil(width / factor)), device)
        for frame, colour in zip(frames, lights.colour):
            photograph = read_photograph(frame)
            if indices is None:
                indices = _random_pixels(photograph, _SAMPLED_VALUES // len(frames))
            clipped.append(_is_clipped(photograph, indices))
            linear, coverage = _equally_lit(photograph, irradiance / colour)
            values.append(linear.view(-1, 3)[indices])
            for factor, stack in stacks.items():
                stack.append(_reduced(linear, factor), None if coverage is None else _reduced(coverage, factor))
            del photograph, linear, coverage  # or they would outlive the next one's decoding
            release_freed_memory()
    except OSError as error:
        gigabytes = len(frames) * width * height * _BYTES_A_PIXEL / 1e9
        raise InputError(
            f"{folder}: cannot hold the decoded photographs ({error.strerror}). They need {gigabytes:.1f} GB while "
            "training lasts. Make room, or choose another --output-dir."
        ) from error

    assert indices is not None
    is_covered = stacks[1].coverage.flatten()[indices] > 0
    sampled = torch.stack(values).permute(2, 0, 1)[..., is_covered].contiguous()
    exposure = _white_level(sampled, frames[0].image.parent)
    for stack in stacks.values():
        stack.exposure = exposure
    is_clipped = torch.stack(clipped).permute(2, 0, 1)[..., is_covered].contiguous()
    sample = Sample(indices[is_covered].to(device), sampled.div_(exposure).to(device), is_clipped.to(device))
    gain = math.pi * exposure / irradiance
    return Photographs(lights.to(device), gain, stacks[1], stacks[cell], stacks[preview_factor], sample)


def _random_pixels(photograph: Photograph, most: int) -> Int[Tensor, " P"]:
    """On the object, if the photograph shows where that is."""
    count = photograph.linear[..., 0].numel()
    candidates = torch.randperm(count) if count < _CANDIDATE_PIXELS else torch.randint(count, (_CANDIDATE_PIXELS,))
    if photograph.coverage is not None and photograph.coverage.any():
        candidates = candidates[photograph.coverage.flatten()[candidates] > 0]
    return candidates[:most].clone()


def _is_clipped(photograph: Photograph, indices: Int[Tensor, " P"]) -> Bool[Tensor, "P 3"]:
    if photograph.clipped is not None:
        return photograph.clipped.view(-1, 3)[indices] > 0.5
    return photograph.linear.view(-1, 3)[indices] >= _NEARLY_WHITE * photograph.white


def _equally_lit(photograph: Photograph, factor: Float[Tensor, "3"]) -> tuple[Tensor, Tensor | None]:
    """The scaled values, in place and NaN where they are to be ignored, and the coverage, which is 0 there."""
    linear = photograph.linear.clamp_(min=0)
    if (factor != 1).any():
        linear *= factor
    if photograph.valid is None:
        return linear, photograph.coverage
    is_valid = photograph.valid > WHOLLY
    coverage = is_valid.float() if photograph.coverage is None else photograph.coverage * is_valid
    return linear.masked_fill_(~is_valid, math.nan), coverage


def _reduced(image: Float[Tensor, "H W C"], factor: int) -> Float[Tensor, "h w C"]:
    if factor == 1:
        return image
    return avg_pool2d(image[None].permute(0, 3, 1, 2), factor, ceil_mode=True).permute(0, 2, 3, 1)[0].contiguous()


def _white_level(values: Float[Tensor, "3 L P"], capture: Path) -> float:
    grey = values.mean(0).flatten().numpy()
    lit = grey[grey > 0]
    if not lit.size:
        raise InputError(f"{capture}: every photograph is black, or masked out. Check the images and their masks.")
    return float(np.quantile(lit, _WHITE_QUANTILE))
