"""Captures from one fixed camera that has no calibration."""

import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nerfstudio_relight.dataparsers.camera import Intrinsics
from nerfstudio_relight.dataparsers.capture import SINGLE_VIEW_DISTANCE, Capture, Frame, hold_out
from nerfstudio_relight.dataparsers.masks import with_masks_found
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.images import open_image
from nerfstudio_relight.files.orientation import oriented_size
from nerfstudio_relight.lighting.lights import Lamp


def single_view_frame(image: Path, light: Lamp | None, **options: Any) -> Frame:
    """An upright frame from a fixed, distant camera. `options` are further fields of `Frame`.

    The world has the camera's axes, with the image's corners at distance 1 from the origin in the plane z = 0.
    """
    file = open_image(image)
    size = oriented_size(file.size, file.orientation)
    width, height = size
    focal = SINGLE_VIEW_DISTANCE * math.hypot(width, height) / 2
    intrinsics = Intrinsics.from_pixels(fx=focal, fy=focal, cx=width / 2, cy=height / 2, size=size)
    camera_to_world = (1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, SINGLE_VIEW_DISTANCE)
    return Frame(image, camera_to_world, intrinsics, size, light, orientation=file.orientation, **options)


def single_view_capture(listed: Sequence[Frame | Path], root: Path) -> Capture:
    """The frames from `single_view_frame`, with their masks in `root`, and every eighth held out."""
    capture = dataclasses.replace(hold_out(_oriented_alike(listed)), root=root, masks_are_outlines=False)
    return with_masks_found(capture, root)


def _oriented_alike(listed: Sequence[Frame | Path]) -> Sequence[Frame | Path]:
    """A camera that points straight down cannot tell which way is up, and tags its pictures at random."""
    frames = [frame for frame in listed if isinstance(frame, Frame)]
    orientations = Counter(frame.orientation for frame in frames)
    if len(orientations) <= 1:
        return listed
    ((usual_orientation, _),) = orientations.most_common(1)
    usual = next(frame for frame in frames if frame.orientation == usual_orientation)
    odd_names = some_of([frame.image.name for frame in frames if frame.orientation != usual_orientation], 5)
    if all(frame.size == usual.size for frame in frames):
        warnings.warn(
            f"The EXIF orientation of {odd_names} differs from the others', and is applied. If the camera stood still, "
            "give all the images the same orientation tag.",
            stacklevel=2,
        )
        return listed
    if len({open_image(frame.image).size for frame in frames}) > 1:
        return listed  # `hold_out` reports the sizes

    def like_usual(frame: Frame) -> Frame:
        note = "Its EXIF orientation differs from the other images', and theirs is used, since the camera stood still."
        notes = () if frame.orientation == usual_orientation else (note,)
        return dataclasses.replace(
            frame, orientation=usual_orientation, size=usual.size, intrinsics=usual.intrinsics, notes=notes
        )

    return [like_usual(frame) if isinstance(frame, Frame) else frame for frame in listed]
