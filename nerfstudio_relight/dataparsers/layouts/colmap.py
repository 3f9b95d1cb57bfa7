"""A COLMAP reconstruction, binary or text, beside its images."""

import dataclasses
import struct
from pathlib import Path
from typing import Any

import numpy as np
from nerfstudio.data.utils import colmap_parsing_utils

from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_opencv, hold_out
from nerfstudio_relight.dataparsers.layouts.nerfstudio import frame_of
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import fields_of, first_file

LOOKED_FOR = "images/, and cameras.bin or cameras.txt in sparse/0, colmap/sparse/0 or sparse"
_MODEL_FOLDERS = ("sparse/0", "colmap/sparse/0", "sparse")
# Each camera model's parameters in COLMAP's order, under the names that they have in a transforms.json.
_PARAMETERS = {
    "SIMPLE_PINHOLE": "fl_x cx cy",
    "PINHOLE": "fl_x fl_y cx cy",
    "SIMPLE_RADIAL": "fl_x cx cy k1",
    "RADIAL": "fl_x cx cy k1 k2",
    "OPENCV": "fl_x fl_y cx cy k1 k2 p1 p2",
    "OPENCV_FISHEYE": "fl_x fl_y cx cy k1 k2 k3 k4",
}
_READERS = {
    "cameras.bin": colmap_parsing_utils.read_cameras_binary,
    "cameras.txt": colmap_parsing_utils.read_cameras_text,
    "images.bin": colmap_parsing_utils.read_images_binary,
    "images.txt": colmap_parsing_utils.read_images_text,
    "points3D.bin": colmap_parsing_utils.read_points3D_binary,
    "points3D.txt": colmap_parsing_utils.read_points3D_text,
}
_CURE = "Export the model from COLMAP again."


def _cameras_file(folder: Path) -> Path | None:
    return first_file(folder / model / name for model in _MODEL_FOLDERS for name in ("cameras.bin", "cameras.txt"))


def matches(folder: Path) -> bool:
    """Whether one of the usual model folders has a cameras file."""
    return _cameras_file(folder) is not None


def read(folder: Path) -> Capture:
    """The registered images in order of name, every eighth held out, and the sparse points if there are any."""
    path = _cameras_file(folder) or folder
    cameras = _read_table(path.with_stem("cameras"))
    images = _read_table(path.with_stem("images"))
    points_file = path.with_stem("points3D")
    points = _read_table(points_file) if points_file.exists() else {}
    listed: list[Frame | Path] = []
    for image in sorted(images.values(), key=lambda image: image.name):
        with fields_of(f"{path.parent}, {image.name}", _CURE):
            fields = _transforms_fields(folder, image, cameras[image.camera_id])
            listed.append(frame_of(folder / "images", fields))
    positions = np.array([point.xyz for point in points.values()]).reshape(-1, 3)
    return dataclasses.replace(hold_out(listed), points=positions)


def _transforms_fields(
    folder: Path, image: colmap_parsing_utils.Image, camera: colmap_parsing_utils.Camera
) -> dict[str, Any]:
    """A registered image as a frame of a transforms.json."""
    # An unknown model gets just a focal length, so that `frame_of` goes on to refuse it by name.
    parameter_names = _PARAMETERS.get(camera.model, "fl_x").split()
    camera_to_world = from_opencv(image.qvec2rotmat(), image.tvec)
    mask_names = (f"{image.name}.png", Path(image.name).with_suffix(".png"))
    mask = first_file(folder / "masks" / name for name in mask_names)
    return {
        **dict(zip(parameter_names, camera.params)),
        "camera_model": camera.model,
        "w": camera.width,
        "h": camera.height,
        "file_path": image.name,
        "transform_matrix": np.reshape(camera_to_world, (3, 4)),
        "mask_path": None if mask is None else str(mask.resolve()),
    }


def _read_table(path: Path) -> dict[int, Any]:
    """The records of one of COLMAP's files, by their id."""
    try:
        return _READERS[path.name](path)
    except (OSError, ValueError, LookupError, struct.error, AssertionError, MemoryError, OverflowError) as error:
        raise InputError(f"{path}: is missing or damaged. {_CURE}") from error
