"""The transforms files of nerfstudio, instant-ngp and Blender."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field, StrictInt, model_validator

from nerfstudio_relight.dataparsers.camera import pose
from nerfstudio_relight.dataparsers.camera_fields import calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits, hold_out
from nerfstudio_relight.dataparsers.layouts.transforms import FileName, FrameFields, cure_for, find_image, read_frames
from nerfstudio_relight.dataparsers.masks import with_masks_found
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.ply import read_elements
from nerfstudio_relight.files.schema import ForeignSchema, Schema, Triple, check_version, validate
from nerfstudio_relight.files.text import fields_of, find_file, first_file, read_json

LOOKED_FOR = "transforms.json or transforms_train.json"
PREPARED_FORMAT_VERSION = 1
"""Of the fields that `ns-relight prepare` adds."""


class NerfstudioFrame(FrameFields):
    """A frame that may name its mask."""

    mask_path: FileName | None = None


class _Box(Schema):
    min: Triple
    max: Triple

    @model_validator(mode="after")
    def _has_volume(self) -> "_Box":
        if not all(low < high for low, high in zip(self.min, self.max)):
            raise ValueError("expected min to be below max along each axis")
        return self


class _Contents(ForeignSchema):
    """What the file says of the capture as a whole."""

    train_filenames: list[FileName] | None = None
    test_filenames: list[FileName] | None = None
    val_filenames: list[FileName] | None = None
    ply_file_path: FileName | None = None
    prepared_format_version: Annotated[StrictInt, Field(ge=1, le=PREPARED_FORMAT_VERSION)] | None = None
    object_box: _Box | None = None


def main_file(place: Path) -> Path | None:
    """The transforms file that lists the training frames. `place` is its folder, or the file itself."""
    candidates = (place / "transforms_train.json", place / "transforms.json", place)
    return first_file(file for file in candidates if file.suffix == ".json")


def matches(place: Path) -> bool:
    """Whether there is a transforms file."""
    return main_file(place) is not None


def frame_of(folder: Path, fields: NerfstudioFrame) -> Frame | Path:
    """One entry of "frames", whose paths are relative to `folder`. If the image is missing, its path."""
    image = find_image(folder, fields.file_path)
    if not image.is_file():
        return image
    mask = find_file(folder, fields.mask_path) if fields.mask_path else None
    return calibrated_frame(image, pose(fields.transform_matrix), fields, mask=mask)


def _frames_in(file: Path) -> list[Frame | Path]:
    return read_frames(file, "nerfstudio", NerfstudioFrame, functools.partial(frame_of, file.parent))


def read(place: Path, frames_in: Callable[[Path], list[Frame | Path]] = _frames_in) -> Capture:
    """The capture, split by its files, or by its lists of file names, or else with every eighth image held out.

    Args:
        place: The folder, or its transforms file.
        frames_in: Reads the frames of one transforms file, for a layout that extends this one.
    """
    path = main_file(place) or place
    folder = path.parent
    top_level = read_json(path)
    check_version(top_level, "prepared_format_version", PREPARED_FORMAT_VERSION, path)
    listed = frames_in(path)
    contents = validate(_Contents, top_level, path, cure_for("nerfstudio"))
    if path.name == "transforms_train.json":
        test_file = first_file([folder / "transforms_test.json", folder / "transforms_val.json"])
        capture = from_splits(listed, frames_in(test_file) if test_file else [])
    elif contents.train_filenames is not None:
        test_names = contents.test_filenames or contents.val_filenames or []
        capture = from_splits(_named(path, listed, contents.train_filenames), _named(path, listed, test_names))
    else:
        capture = hold_out(sorted(listed, key=lambda frame: str(_image_of(frame))))
    points = _read_points(find_file(folder, contents.ply_file_path)) if contents.ply_file_path else None
    box = None if contents.object_box is None else (*contents.object_box.min, *contents.object_box.max)
    capture = dataclasses.replace(capture, points=points, object_box=box, root=folder, masks_are_outlines=False)
    return with_masks_found(capture, folder)


def _image_of(frame: Frame | Path) -> Path:
    return frame.image if isinstance(frame, Frame) else frame


def _named(path: Path, listed: list[Frame | Path], names: list[str]) -> list[Frame | Path]:
    """The frames that a split's list of file names picks."""
    names_by_image = {find_image(path.parent, name): name for name in names}
    listed_images = set(map(_image_of, listed))
    frameless = [name for image, name in names_by_image.items() if image not in listed_images]
    if frameless:
        warnings.warn(f"{path}: a split lists {some_of(frameless, 5)}, for which there is no frame.", stacklevel=2)
    return [frame for frame in listed if _image_of(frame) in names_by_image]


def _read_points(path: Path) -> np.ndarray | None:
    if not path.is_file():
        warnings.warn(f"{path}: the seed points in ply_file_path are absent, and are done without.", stacklevel=2)
        return None
    with fields_of(path, "Write the points again."):
        vertices = read_elements(path)["vertex"]
        return np.stack([vertices[axis] for axis in "xyz"], -1)
