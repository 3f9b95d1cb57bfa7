"""Writing a prepared capture. docs/data.md describes the files."""

import json
import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nerfstudio_relight.dataparsers.layouts.lamp import FORMAT_VERSION as LIGHT_FORMAT_VERSION
from nerfstudio_relight.dataparsers.layouts.nerfstudio import PREPARED_FORMAT_VERSION
from nerfstudio_relight.files.atomic import replacing, write_bytes
from nerfstudio_relight.files.ply import write_vertices
from nerfstudio_relight.prepare.world import PlacedPhotograph, World

TRANSFORMS = "transforms.json"
_IMAGES = "images"
_POINTS = "points.ply"


def write_capture(folder: Path, world: World, *, flash: bool) -> None:
    """Copies the photographs, byte for byte, and writes the points. transforms.json is last, and marks the end."""
    for photograph in world.photographs:
        with replacing(folder / _IMAGES / photograph.path.name) as scratch:
            shutil.copyfile(photograph.path, scratch)
    write_vertices(folder / _POINTS, {"x y z": torch.from_numpy(world.points)})
    content: dict[str, Any] = {
        "prepared_format_version": PREPARED_FORMAT_VERSION,
        "camera_model": "OPENCV",
        "exif_orientation": "apply",
        "ply_file_path": _POINTS,
        "object_box": {"min": world.object_box.min.tolist(), "max": world.object_box.max.tolist()},
    }
    if flash:
        # The flash's power is unknown. With this one, white paper at the object would just fill the picture's range.
        distance = float(np.median(np.linalg.norm(world.poses()[:, :, 3], axis=1)))
        content["light_format_version"] = LIGHT_FORMAT_VERSION
        content["light"] = {"on_camera": True, "intensity": math.pi * distance**2}
    content["frames"] = [_frame_fields(photograph) for photograph in world.photographs]
    write_bytes(folder / TRANSFORMS, json.dumps(content, indent=1).encode())


def _frame_fields(photograph: PlacedPhotograph) -> dict[str, Any]:
    return {
        "file_path": f"{_IMAGES}/{photograph.path.name}",
        "w": photograph.width,
        "h": photograph.height,
        "fl_x": photograph.focal_length,
        "fl_y": photograph.focal_length,
        "cx": photograph.cx,
        "cy": photograph.cy,
        "k1": photograph.k1,
        "k2": photograph.k2,
        "transform_matrix": [*photograph.camera_to_world.tolist(), [0.0, 0.0, 0.0, 1.0]],
    }
