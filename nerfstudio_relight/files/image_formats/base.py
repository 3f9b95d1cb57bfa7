"""What every format's reader gives."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.colour import ColourSpace
from nerfstudio_relight.files.orientation import AS_STORED

MAX_PIXELS = 2**27  # a 16k environment map
MAX_SAMPLES = 4 * MAX_PIXELS  # pixels times channels


@dataclass(frozen=True)
class ImageFile:
    """An image whose header has been read, and whose pixels have not."""

    size: tuple[int, int]
    """The width and height as stored."""
    decode: Callable[[], np.ndarray]
    """Gives the pixels as stored, [H, W] or [H, W, C]: grey or RGB, and then any alpha."""
    orientation: int = AS_STORED
    """The EXIF orientation."""
    colour_space: ColourSpace | None = None
    """What the format or the header says, other than by a profile."""
    icc_profile: bytes | None = None
    bit_depth: int | None = None
    """Of integers that do not fill their type."""
    premultiplied: bool = False
    """Whether the stored colours are multiplied by alpha."""


def check_size(path: Path, width: int, height: int, channels: int = 1) -> None:
    """Refuses an image that is empty or too large, before any memory is taken for it."""
    if min(width, height) < 1 or width * height > MAX_PIXELS:
        raise InputError(f"{path}: claims {width} x {height} pixels; the limit is {MAX_PIXELS:,}. Make it smaller.")
    if width * height * channels > MAX_SAMPLES:
        raise InputError(
            f"{path}: claims {channels} channels of {width} x {height} pixels; the limit is {MAX_SAMPLES:,} values. "
            "Save only its colour and alpha."
        )
