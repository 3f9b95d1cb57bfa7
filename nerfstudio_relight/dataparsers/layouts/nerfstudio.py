"""The transforms files of nerfstudio, instant-ngp and Blender."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits, hold_out, pose
from nerfstudio_relight.dataparsers.layouts.transforms import find_image, nerfstudio_intrinsics, read_frames
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.ply import read_elements
from nerfstudio_relight.files.text import fields_of, find_file, first_file, read_json

LOOKED_FOR = "transforms.json or transforms_train.json"


def main_file(place: Path) -> Path | None:
    """The transforms file that lists the training frames. `place` is its folder, or the file itself."""
    candidates = (place / "transforms_train.json", place / "transforms.json", place)
    return first_file(file for file in candidates if file.suffix == ".json")


def matches(place: Path) -> bool:
    """Whether there is a transforms file."""
    return main_file(place) is not None


def frame_of(folder: Path, fields: dict[str, Any]) -> Frame | Path:
    """One entry of "frames", whose paths are relative to `folder`. If the image is missing, its path."""
    image = find_image(folder, fields["file_path"])
    if not image.is_file():
        return image
    size = image_size(image)
    mask = find_file(folder, fields["mask_path"]) if fields.get("mask_path") else None
    camera_to_world = pose(fields["transform_matrix"])
    return Frame(image, camera_to_world, nerfstudio_intrinsics(fields, size), size, light=None, mask=mask)


def read(place: Path, read_frame: Callable[[Path, dict[str, Any]], Frame | Path] = frame_of) -> Capture:
    """The capture, split by its files, or by its lists of file names, or else with every eighth image held out.

    Args:
        place: The folder, or its transforms file.
        read_frame: Replaces `frame_of`, for a layout that extends this one.
    """
    path = main_file(place) or place
    folder = path.parent
    content = read_json(path)

    def frames_in(file: Path) -> list[Frame | Path]:
        return read_frames(file, "nerfstudio", functools.partial(read_frame, folder))

    def frames_named(names: list[str]) -> list[Frame | Path]:
        images = {find_image(folder, name) for name in names}
        return [frame for frame in listed if _image_of(frame) in images]

    listed = frames_in(path)
    with fields_of(path, "docs/data.md lists the fields of the nerfstudio layout."):
        if path.name == "transforms_train.json":
            test_file = first_file([folder / "transforms_test.json", folder / "transforms_val.json"])
            capture = from_splits(listed, frames_in(test_file) if test_file else [])
        elif "train_filenames" in content:
            test_names = content.get("test_filenames") or content.get("val_filenames", [])
            capture = from_splits(frames_named(content["train_filenames"]), frames_named(test_names))
        else:
            capture = hold_out(sorted(listed, key=lambda frame: str(_image_of(frame))))
        points_file = find_file(folder, content["ply_file_path"]) if "ply_file_path" in content else None
    if points_file is None or not points_file.is_file():
        return capture
    return dataclasses.replace(capture, points=_read_points(points_file))


def _image_of(frame: Frame | Path) -> Path:
    return frame.image if isinstance(frame, Frame) else frame


def _read_points(path: Path) -> np.ndarray:
    with fields_of(path, "Write the points again."):
        vertices = read_elements(path)["vertex"]
        return np.stack([vertices[axis] for axis in "xyz"], -1)
