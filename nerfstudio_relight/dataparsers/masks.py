"""Finding a capture's masks, and telling which of two things they mean.

An object mask is the object's outline, and says that space outside it is empty. An ignore mask, as in COLMAP and
nerfstudio, says only that its black pixels are not to be used.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, LeftOut, evenly_spaced, is_single_view
from nerfstudio_relight.dataparsers.folder import images_in
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import read_mask
from nerfstudio_relight.files.text import folded

MaskMeaning = Literal["auto", "object", "ignore", "none"]

_FOLDERS = ("masks", "mask", "Masks", "Mask", "mattes")
_NAME_FORMS = ("{}_mask", "{}.mask", "{}-mask", "{} mask", "mask_{}", "mask-{}", "{}_matte")
_DYNAMIC_MASK = "dynamic_mask_{}"  # instant-ngp's, which is white where pixels are to be ignored
_SAMPLED_MASKS = 12
# An outline leaves most of the border black, and a fair part of the picture.
_MAX_WHITE_BORDER = 0.5
_MAX_WHITE_AREA = 0.85
_INVERTED_BORDER = 0.98  # white, around a middle that is always black


def with_masks_found(capture: Capture, root: Path) -> Capture:
    """Gives each frame that lists no mask the one under a usual name in `root`, if there is one."""

    @functools.cache
    def by_stem(folder: Path) -> dict[str, Path]:
        return {folded(path.stem): path for path in reversed(images_in(folder))}

    def find(image: Path) -> Path | None:
        names = [folded(image.name), folded(image.stem)]
        decorated = [form.format(name) for name in names for form in _NAME_FORMS]
        places = [(folder, names + decorated) for folder in _mask_folders(image, root)] + [(image.parent, decorated)]
        found = (by_stem(folder).get(stem) for folder, stems in places for stem in stems)
        return next((path for path in found if path is not None and path not in photographs), None)

    frames = capture.train + capture.test
    photographs = {frame.image for frame in frames}
    own_masks = {frame.image: find(frame.image) for frame in frames if frame.mask is None}
    claims = Counter(own_masks.values())  # train/0.png and test/0.png cannot both have masks/0.png
    folders = [root, *{image.parent for image in photographs}] if is_single_view(frames) else [root]
    shared_mask = _shared_mask([by_stem(folder) for folder in folders], taken={*photographs, *claims})

    def masked(frame: Frame) -> Frame:
        dynamic_mask = by_stem(frame.image.parent).get(_DYNAMIC_MASK.format(folded(frame.image.stem)))
        if dynamic_mask is not None:
            frame = dataclasses.replace(frame, ignore_mask=dynamic_mask, ignores_white=True)
        own_mask = own_masks.get(frame.image)
        found = own_mask if own_mask and claims[own_mask] == 1 else shared_mask
        return dataclasses.replace(frame, mask=frame.mask or found)

    return capture.with_each_frame(masked)


def _mask_folders(image: Path, root: Path) -> Iterator[Path]:
    """For root/images/left/a.jpg: images/left/masks, masks/images/left, masks/left, images_mask/left and so on."""
    if not image.is_relative_to(root):
        return
    parts = image.parent.relative_to(root).parts
    for index in reversed(range(len(parts) + 1)):
        above = root.joinpath(*parts[:index])
        below = parts[index:]
        for name in _FOLDERS:
            yield above.joinpath(name, *below)
            if below:
                yield above.joinpath(name, *below[1:])
                yield above.joinpath(f"{below[0]}_{name}", *below[1:])


def _shared_mask(listings: list[dict[str, Path]], taken: set[Path | None]) -> Path | None:
    """One mask for all the frames: mask.png, or the only file such as coin_mask.png."""
    for listing in listings:
        if "mask" in listing and listing["mask"] not in taken:
            return listing["mask"]
        suffixed = {stem[:-5]: path for stem, path in listing.items() if stem.endswith(("_mask", ".mask", "-mask"))}
        if len(suffixed) == 1:
            ((subject, path),) = suffixed.items()
            if path not in taken and subject not in listing:
                return path
    return None


def with_mask_meaning(capture: Capture, meaning: MaskMeaning) -> Capture:
    """Makes the frames' masks object masks or ignore masks, and notes which. "auto" tells it from the masks."""
    frames = capture.train + capture.test
    masked_frames = [frame for frame in frames if frame.mask is not None]
    if meaning == "none":
        paths = dict.fromkeys(path for frame in frames for path in (frame.mask, frame.ignore_mask) if path)
        left_out = (*capture.left_out, *(LeftOut(path, "with --masks none") for path in paths))
        unmasked = capture.with_each_frame(lambda frame: dataclasses.replace(frame, mask=None, ignore_mask=None))
        return dataclasses.replace(unmasked, left_out=left_out)
    if not masked_frames:
        if meaning != "auto":
            warnings.warn(f"--masks {meaning} has no effect, since no mask was found.", stacklevel=2)
        return capture
    if meaning == "auto":
        # What one mask hides from a fixed camera is never seen, so it may as well be empty.
        is_one_mask_and_view = is_single_view(frames) and len({frame.mask for frame in frames}) == 1
        are_outlines = capture.masks_are_outlines or is_one_mask_and_view or _look_like_outlines(masked_frames)
        meaning = "object" if are_outlines else "ignore"

    count = f"{len(masked_frames)} of {len(frames)} images have a mask, such as {masked_frames[0].mask}."
    if meaning == "object":
        return capture.with_notes(
            f"{count} It is taken for the object's outline, with empty space outside. If it only hides pixels, give "
            "olat-data or photo-data --masks ignore."
        )

    def with_ignore_mask(frame: Frame) -> Frame:
        if frame.mask is None:
            return frame
        return dataclasses.replace(frame, mask=None, ignore_mask=frame.mask, ignores_white=False)

    return capture.with_each_frame(with_ignore_mask).with_notes(
        f"{count} Its black pixels are ignored in training and scoring. If it is the object's outline, give "
        "olat-data or photo-data --masks object."
    )


def _look_like_outlines(frames: list[Frame]) -> bool:
    paths = list(dict.fromkeys(frame.mask for frame in frames if frame.mask is not None))
    shares = []
    for path in evenly_spaced(paths, _SAMPLED_MASKS):
        with contextlib.suppress(InputError):  # reading its photograph will report it
            mask = read_mask(path)
            border = np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]])
            shares.append((border.mean(), mask.mean(), mask[mask.shape[0] // 2, mask.shape[1] // 2]))
    if not shares:
        return True
    white_border, white_area, white_middle = np.mean(shares, 0)
    if white_border > _INVERTED_BORDER and white_middle == 0:
        warnings.warn(
            f"Masks such as {paths[0]} hide the middle of every picture. If they are black on the object, invert them.",
            stacklevel=2,
        )
    return bool(white_border <= _MAX_WHITE_BORDER and white_area <= _MAX_WHITE_AREA)
