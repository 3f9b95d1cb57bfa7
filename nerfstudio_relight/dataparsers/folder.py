"""The images in a capture's folder, whether or not its files list them."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from nerfstudio_relight.files.image_formats.camera import RAW_SUFFIXES
from nerfstudio_relight.files.images import IMAGE_SUFFIXES
from nerfstudio_relight.files.text import folded

_MAX_DEPTH = 4
_MAX_FOLDERS = 5000
_OWN_PICTURE = "check.png"
_MASK_WORD = re.compile(r"(^|[\W_])(mask|matte)s?($|[\W_\d])")


def images_in(folder: Path) -> list[Path]:
    """The images directly in a folder, sorted by name, without hidden files. Nothing if there is no such folder."""
    try:
        names = os.listdir(folder)
    except (OSError, ValueError):
        return []
    visible = [name for name in names if not name.startswith(".") and name != _OWN_PICTURE]
    return [folder / name for name in sorted(visible) if name.lower().endswith(IMAGE_SUFFIXES)]


def is_named_as_mask(path: Path) -> bool:
    """Whether the name of a file or folder has the word mask or matte."""
    return bool(_MASK_WORD.search(folded(path.name)))


def photographs_in(folder: Path) -> list[Path]:
    """`images_in`, without masks, and without a RAW file that the camera also saved in another format."""
    images = images_in(folder)
    masks = set(filter(is_named_as_mask, images))
    if 2 * len(masks) > len(images) + 1:  # more than one each, so the object itself is called a mask
        masks = {path for path in masks if folded(path.stem).endswith("mask")}
    images = [path for path in images if path not in masks]
    developed = {path.stem for path in images if path.suffix.lower() not in RAW_SUFFIXES}
    return [path for path in images if path.suffix.lower() not in RAW_SUFFIXES or path.stem not in developed]


def folders_under(root: Path) -> Iterator[Path]:
    """`root` and the folders in it, nearest first, without hidden ones and training runs."""
    queue = [(root, 0)]
    seen: set[str] = set()
    for folder, depth in queue:
        real_path = os.path.realpath(folder)
        if real_path in seen or len(seen) >= _MAX_FOLDERS:
            continue
        seen.add(real_path)
        try:
            with os.scandir(folder) as entries:
                names = sorted(entry.name for entry in entries if entry.is_dir() and not entry.name.startswith("."))
        except OSError:
            continue
        if "nerfstudio_models" in names:
            continue
        yield folder
        if depth < _MAX_DEPTH:
            queue += [(folder / name, depth + 1) for name in names]
