"""The layout of the BiGS release: a folder for each light."""

import functools
import re
from pathlib import Path
from typing import Any

from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits, pose
from nerfstudio_relight.dataparsers.layouts.transforms import nerfstudio_intrinsics, read_frames
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.text import find_file, finite_array
from nerfstudio_relight.lighting.lights import PointLight

LOOKED_FOR = "olat_<n>/transforms_train.json"
LAST_TRAINING_LIGHT = 40
LIGHT_AXES = (-1, 1, -1)  # the files hold each light's position with x and z negated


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
        split.extend(read_frames(file, "BiGS", functools.partial(_frame, file.parent)))
    return from_splits(train, test)


def _frame(folder: Path, fields: dict[str, Any]) -> Frame | Path:
    image = find_file(folder, fields["file_path"])
    if not image.is_file():
        return image
    position = finite_array(fields["light"]["position"], "the light's position", (3,)) * LIGHT_AXES
    intensity = finite_array(fields["light"]["intensity"], "the light's intensity", (3,), ()).clip(min=0)
    mask = fields.get("com_mask_path") or fields.get("obj_mask_path")
    size = image_size(image)
    return Frame(
        image,
        pose(fields["transform_matrix"]),
        nerfstudio_intrinsics(fields, size),
        size,
        PointLight(position.tolist(), intensity.tolist()),
        mask=find_file(folder, mask) if mask else None,
        premultiplied=image.suffix.lower() == ".exr",
    )
