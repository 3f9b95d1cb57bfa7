"""Radiance's .hdr and numpy's .npy, which hold linear values and no more."""

from pathlib import Path

import numpy as np

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.colour import LINEAR
from nerfstudio_relight.files.image_formats.base import ImageFile
from nerfstudio_relight.files.image_formats.common import decode_with_opencv

_MAX_HDR_HEADER_BYTES = 65536


def open_hdr(path: Path) -> ImageFile:
    """An RGBE picture."""
    with path.open("rb") as file:
        after_comments = file.read(_MAX_HDR_HEADER_BYTES).split(b"\n\n", 1)[1]
    _, rows, _, columns, *_ = after_comments.split(maxsplit=4)  # as in "-Y 512 +X 1024"
    return ImageFile((int(columns), int(rows)), lambda: decode_with_opencv(path), colour_space=LINEAR)


def open_npy(path: Path) -> ImageFile:
    """An array of shape [H, W] or [H, W, C]."""
    shape = np.load(path, mmap_mode="r", allow_pickle=False).shape
    if len(shape) not in (2, 3) or shape[2:] > (4,):
        raise InputError(
            f"{path}: has shape {list(shape)}. Save it as [height, width, channels], with 1 to 4 channels."
        )
    height, width = shape[:2]
    return ImageFile((width, height), lambda: np.load(path, allow_pickle=False), colour_space=LINEAR)
