"""A COLMAP reconstruction, binary or text, beside its images."""

import dataclasses
import struct
from pathlib import Path
from typing import Any

import numpy as np
from nerfstudio.data.utils import colmap_parsing_utils as files

from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_opencv, hold_out
from nerfstudio_relight.dataparsers.layouts.nerfstudio import frame_of
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import fields_of

LOOKED_FOR = "images/, and cameras.bin or cameras.txt in sparse/0, colmap/sparse/0 or sparse"
_PARAMETERS = {
    "SIMPLE_PINHOLE": "fl_x cx cy",
    "PINHOLE": "fl_x fl_y cx cy",
    "SIMPLE_RADIAL": "fl_x cx cy k1",
    "RADIAL": "fl_x cx cy k1 k2",
    "OPENCV": "fl_x fl_y cx cy k1 k2 p1 p2",
    "OPENCV_FISHEYE": "fl_x fl_y cx cy k1 k2 k3 k4",
}
_CURE = "Export the model from COLMAP again."


def _cameras_file(folder: Path) -> Path | None:
    places = (
        folder / model / f"cameras.{kind}"
        for model in ("sparse/0", "colmap/sparse/0", "sparse")
        for kind in ("bin", "txt")
    )
    return next(filter(Path.is_file, places), None)


def matches(folder: Path) -> bool:
    return _cameras_file(folder) is not None


def read(folder: Path) -> Capture:
    path = _cameras_file(folder) or folder
    cameras, images, points = (_table(path.with_stem(name)) for name in ("cameras", "images", "points3D"))
    listed: list[Frame | Path] = []
    for image in sorted(images.values(), key=lambda image: image.name):
        with fields_of(f"{path.parent}, {image.name}", _CURE):
            camera = cameras[image.camera_id]
            fields = dict(zip(_PARAMETERS.get(camera.model, "fl_x").split(), camera.params))
            fields |= {"camera_model": camera.model, "w": camera.width, "h": camera.height, "file_path": image.name}
            fields["transform_matrix"] = np.reshape(from_opencv(image.qvec2rotmat(), image.tvec), (3, 4))
            masks = (folder / "masks" / name for name in (f"{image.name}.png", Path(image.name).with_suffix(".png")))
            fields["mask_path"] = next((str(mask.resolve()) for mask in masks if mask.is_file()), None)
            listed.append(frame_of(folder / "images", fields))
    return dataclasses.replace(
        hold_out(listed), points=np.array([point.xyz for point in points.values()]).reshape(-1, 3)
    )


def _table(path: Path) -> dict[int, Any]:
    if path.stem == "points3D" and not path.exists():
        return {}
    try:
        return getattr(files, f"read_{path.stem}_{'binary' if path.suffix == '.bin' else 'text'}")(path)
    except (OSError, ValueError, LookupError, struct.error, AssertionError, MemoryError, OverflowError) as error:
        raise InputError(f"{path}: is missing or damaged. {_CURE}") from error
