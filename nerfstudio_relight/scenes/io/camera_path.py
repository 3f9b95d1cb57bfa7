"""The camera paths that ns-viewer's Render tab saves."""

import math
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator
from scipy.spatial.transform import Rotation

from nerfstudio_relight.dataparsers.camera import pose
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.schema import ForeignSchema, Number, Positive, Triple, validate
from nerfstudio_relight.files.text import read_json
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.cropping import CropBox

MIN_FPS = 0.01
MAX_FPS = 1000
_REMEDY = "Save it again from ns-viewer's Render tab."

_Byte = Annotated[float, Field(ge=0, le=255)]
_Side = Annotated[int, Field(ge=1, le=2**20)]


class CameraPath(NamedTuple):
    """One view for each frame, and the rate at which they play."""

    views: list[View]
    fps: float
    crop: CropBox | None = None
    background: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """An sRGB colour, which only a path with a crop sets."""


class _Camera(ForeignSchema):
    camera_to_world: list[Number] = Field(min_length=16, max_length=16)
    fov: float = Field(gt=1e-6, lt=180)
    """Vertical, in degrees."""

    @field_validator("camera_to_world", mode="before")
    @classmethod
    def _join_rows(cls, matrix: object) -> object:
        if isinstance(matrix, list) and all(isinstance(row, list) for row in matrix):
            return [value for row in matrix for value in row]
        return matrix

    @field_validator("camera_to_world")
    @classmethod
    def _check_pose(cls, matrix: list[float]) -> list[float]:
        pose(np.reshape(matrix, (4, 4)))
        return matrix

    def view(self, width: int, height: int) -> View:
        focal = height / 2 / math.tan(math.radians(self.fov) / 2)
        camera_to_world = pose(np.reshape(self.camera_to_world, (4, 4)))
        return View.from_numbers([*camera_to_world, focal, focal, width / 2, height / 2, width, height])


class _Colour(ForeignSchema):
    r: _Byte
    g: _Byte
    b: _Byte


class _Crop(ForeignSchema):
    crop_center: Triple
    crop_scale: Triple
    crop_rot: Triple = Field(default=[0, 0, 0])
    """Radians about x, y and z, in that order."""
    crop_bg_color: _Colour


class _PathFile(ForeignSchema):
    camera_type: Literal["perspective"] = "perspective"
    render_width: _Side
    render_height: _Side
    camera_path: list[_Camera] = Field(min_length=1)
    fps: float | None = Field(default=None, ge=0)
    seconds: Positive | None = None
    crop: _Crop | None = None


def read_camera_path(path: Path) -> CameraPath:
    """The views are in the scene's frame, at the size that the file asks for."""
    content = validate(_PathFile, read_json(path), path, _REMEDY)
    views = [camera.view(content.render_width, content.render_height) for camera in content.camera_path]
    if content.fps:
        fps = content.fps
    elif content.seconds:
        fps = len(views) / content.seconds
    else:
        raise InputError(f"{path}: fps and seconds are both missing. {_REMEDY}")
    if not MIN_FPS <= fps <= MAX_FPS:
        raise InputError(f"{path}: plays at {fps:g} fps, which is not from {MIN_FPS} to {MAX_FPS}. {_REMEDY}")
    crop = content.crop
    if crop is None:
        return CameraPath(views, fps)
    rotation = Rotation.from_euler("xyz", crop.crop_rot).as_matrix()
    box = CropBox(tuple(rotation.flatten().tolist()), tuple(crop.crop_center), tuple(crop.crop_scale))
    colour = crop.crop_bg_color
    return CameraPath(views, fps, box, background=(colour.r / 255, colour.g / 255, colour.b / 255))
