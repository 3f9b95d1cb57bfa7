"""TensoIR-Synthetic: a folder for each view, which for a test view also holds the ground truth."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from nerfstudio_relight.dataparsers.camera import pose
from nerfstudio_relight.dataparsers.camera_fields import CameraFields, Radians, calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture, Frame, Relit, from_splits
from nerfstudio_relight.dataparsers.layouts.transforms import cure_for
from nerfstudio_relight.files.schema import Number, validate
from nerfstudio_relight.files.text import fields_of, first_file, read_json

LOOKED_FOR = "train_<n>/metadata.json"
_PROTOCOL_IMAGE = "rgba_sunset_000.png"


class _Metadata(CameraFields):
    camera_angle_x: Radians = Field(validation_alias="cam_angle_x")
    cam_transform_mat: list[Number] = Field(min_length=16, max_length=16)

    @field_validator("cam_transform_mat", mode="before")
    @classmethod
    def _split_at_commas(cls, numbers: Any) -> Any:
        return [number.strip() for number in numbers.split(",")] if isinstance(numbers, str) else numbers


def matches(folder: Path) -> bool:
    """Whether there is a training view's folder."""
    return any(folder.glob("train*/metadata.json"))


def read(folder: Path) -> Capture:
    """The views under one environment map, and as `relit` the test views under the other maps."""
    train_views = _view_folders(folder, "train")
    test_views = _view_folders(folder, "test")
    name = _training_image_name(train_views)
    train = [_frame(view / name) for view in train_views]
    test = [_frame(view / name) for view in test_views]
    capture = from_splits(train, test)
    relit = []
    for frame in capture.test:
        for image in sorted(frame.image.parent.glob("rgba_*.png")):
            is_training_light = image.stem[-3:].isdigit()  # their names end in the map's rotation, such as 000
            if not is_training_light:
                relit.append(Relit(dataclasses.replace(frame, image=image), map=image.stem[len("rgba_") :]))
    return dataclasses.replace(capture, relit=tuple(relit))


def _view_folders(folder: Path, split: str) -> list[Path]:
    return sorted(file.parent for file in folder.glob(f"{split}*/metadata.json"))


def _training_image_name(views: list[Path]) -> str:
    """The benchmark trains under the sunset map. A capture without that one trains under its first."""
    names = {image.name for view in views for image in view.glob("rgba_*_000.png")}
    if _PROTOCOL_IMAGE in names or not names:
        return _PROTOCOL_IMAGE
    return min(names)


def _frame(image: Path) -> Frame | Path:
    if not image.is_file():
        return image
    metadata_file = image.with_name("metadata.json")
    fields = validate(_Metadata, read_json(metadata_file), metadata_file, cure_for("TensoIR"))
    albedo = first_file([image.with_name("albedo.png")])
    normals = first_file([image.with_name("normal.png")])
    with fields_of(metadata_file, cure_for("TensoIR")):
        camera_to_world = pose(np.reshape(fields.cam_transform_mat, (4, 4)))
        return calibrated_frame(image, camera_to_world, fields, albedo=albedo, normals=normals)
