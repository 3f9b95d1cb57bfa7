"""The layout of the BiGS release: a folder for each light."""

import functools
import re
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.camera import pose
from nerfstudio_relight.dataparsers.camera_fields import calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits
from nerfstudio_relight.dataparsers.layouts.transforms import FileName, FrameFields, read_frames
from nerfstudio_relight.files.schema import ForeignSchema, Number, Triple
from nerfstudio_relight.files.text import find_file
from nerfstudio_relight.lighting.lights import PointLight

LOOKED_FOR = "olat_<n>/transforms_train.json"
LAST_TRAINING_LIGHT = 40
LIGHT_AXES = (-1, 1, -1)  # the files hold each light's position with x and z negated


class _Light(ForeignSchema):
    position: Triple
    intensity: Number | Triple


class _BigsFrame(FrameFields):
    light: _Light
    com_mask_path: FileName | None = None
    """The object and its support."""
    obj_mask_path: FileName | None = None


def _light_files(folder: Path) -> dict[int, Path]:
    """Each light's transforms file, by the light's number."""
    files = {}
    for file in folder.glob("olat_*/transforms_train.json"):
        match = re.fullmatch(r"olat_(\d+)", file.parent.name)
        if match:
            files[int(match[1])] = file
    return files


def matches(folder: Path) -> bool:
    """Whether there is a numbered light folder with a transforms file."""
    return bool(_light_files(folder))


def read(folder: Path) -> Capture:
    """Lights up to number 40 are for training, and the later ones for testing."""
    train: list[Frame | Path] = []
    test: list[Frame | Path] = []
    for number, file in sorted(_light_files(folder).items()):
        split = test if number > LAST_TRAINING_LIGHT else train
        split.extend(read_frames(file, "BiGS", _BigsFrame, functools.partial(_frame, file.parent)))
    return from_splits(train, test)


def _frame(folder: Path, fields: _BigsFrame) -> Frame | Path:
    image = find_file(folder, fields.file_path)
    if not image.is_file():
        return image
    position = np.multiply(fields.light.position, LIGHT_AXES)
    light = PointLight(position.tolist(), np.maximum(fields.light.intensity, 0).tolist())
    mask_name = fields.com_mask_path or fields.obj_mask_path
    mask = find_file(folder, mask_name) if mask_name else None
    return calibrated_frame(image, pose(fields.transform_matrix), fields, light=light, mask=mask)
