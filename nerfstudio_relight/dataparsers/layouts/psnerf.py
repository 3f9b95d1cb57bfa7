"""The captures that PS-NeRF preprocessed: views times lights, with the lights in each camera's frame."""

from pathlib import Path

import numpy as np
from pydantic import NonNegativeInt, PositiveInt

from nerfstudio_relight.dataparsers.camera import pose
from nerfstudio_relight.dataparsers.camera_fields import CameraFields, Matrix, calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits, with_light_in_world
from nerfstudio_relight.dataparsers.layouts.transforms import cure_for
from nerfstudio_relight.files.faults import FaultList
from nerfstudio_relight.files.schema import ForeignSchema, Triple, validate
from nerfstudio_relight.files.text import find_file, finite_array, read_json
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "params.json and img/view_<nn>/"


class _Parameters(ForeignSchema):
    K: Matrix
    imhw: tuple[PositiveInt, PositiveInt]
    pose_c2w: list[Matrix]
    view_train: list[NonNegativeInt]
    view_test: list[NonNegativeInt]
    light_is_same: bool
    """Whether the lights are one list for all the views, or a list for each."""
    light_direction: list[Triple] | list[list[Triple]]
    light_intensity: list[Triple] | list[list[Triple]] | None = None


def matches(folder: Path) -> bool:
    """Whether there is a parameters file beside a folder of images."""
    return (folder / "params.json").is_file() and (folder / "img").is_dir()


def read(folder: Path) -> Capture:
    """Every view under each of its lights. The views are split into training and test."""
    path = folder / "params.json"
    cure = cure_for("PS-NeRF")
    fields = validate(_Parameters, read_json(path), path, cure)
    train: list[Frame | Path] = []
    test: list[Frame | Path] = []
    faults = FaultList(path, "view", cure)
    for split, views in ((train, fields.view_train), (test, fields.view_test)):
        for view in views:
            with faults.at(view):
                split += _frames(folder, fields, view)
    faults.raise_if_any()
    return from_splits(train, test)


def _camera(fields: _Parameters) -> CameraFields:
    K = finite_array(fields.K, "K", (3, 3), (4, 4))
    K[:2, 2] += 0.5  # its pixel centres are whole numbers
    height, width = fields.imhw
    return CameraFields.model_construct(K=K.tolist(), w=width, h=height)


def _frames(folder: Path, fields: _Parameters, view: int) -> list[Frame | Path]:
    """One view's frames. `view` counts from 0, and the file names from 1."""

    def entry(name: str) -> list:
        entries = getattr(fields, name)
        if view >= len(entries):
            raise ValueError(f"{name} has only {len(entries)} entries")
        return entries[view]

    def light_rows(name: str) -> np.ndarray:
        rows = getattr(fields, name) if fields.light_is_same else entry(name)
        return finite_array(rows, name, (len(rows), 3))

    directions = light_rows("light_direction")
    intensities = np.ones_like(directions) if fields.light_intensity is None else light_rows("light_intensity")
    if len(intensities) != len(directions):
        raise ValueError(f"light_direction has {len(directions)} rows, and light_intensity {len(intensities)}")
    camera = _camera(fields)
    camera_to_world = pose(entry("pose_c2w"))
    view_name = f"view_{view + 1:02}"
    mask = find_file(folder, f"mask/{view_name}.png")
    frames: list[Frame | Path] = []
    for number, (direction, intensity) in enumerate(zip(directions, intensities), 1):
        image = find_file(folder, f"img/{view_name}/{number:03}.png")
        light = DirectionalLight(direction, intensity)
        if image.is_file():
            frame = calibrated_frame(image, camera_to_world, camera, light=light, mask=mask, linear=True)
            frames.append(with_light_in_world(frame))
        else:
            frames.append(image)
    return frames
