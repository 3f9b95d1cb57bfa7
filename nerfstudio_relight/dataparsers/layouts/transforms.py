"""What the layouts that are built on a transforms JSON file share."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nerfstudio_relight.dataparsers.capture import Frame, Intrinsics
from nerfstudio_relight.files.text import fields_of, find_file, read_json


def read_frames(path: Path, layout: str, read: Callable[[dict[str, Any]], Frame | Path]) -> list[Frame | Path]:
    """Calls `read` on each frame's fields, with the file's top-level fields as defaults."""
    content, cure = read_json(path), f"docs/data.md lists the fields of the {layout} layout."
    with fields_of(path, cure):
        entries = list(content["frames"])
    frames = []
    for index, entry in enumerate(entries):
        with fields_of(f"{path}, frame {index}", cure):
            frames.append(read({**content, **entry}))
    return frames


def nerfstudio_intrinsics(fields: dict[str, Any], image_size: tuple[int, int]) -> Intrinsics:
    """From fl_x, fl_y, cx, cy and the distortion terms, which hold for a picture of w by h; or from camera_angle_x."""
    if "fl_x" not in fields and "camera_angle_x" in fields:
        return Intrinsics.from_angle(fields["camera_angle_x"], image_size)
    size = float(fields.get("w", image_size[0])), float(fields.get("h", image_size[1]))
    if abs(size[0] * image_size[1] / size[1] - image_size[0]) > 0.02 * image_size[0] + 1:
        raise ValueError(
            f"the intrinsics are for {size[0]:g} x {size[1]:g}, but the image is {image_size[0]} x {image_size[1]}"
        )
    centre = fields.get("cx", size[0] / 2), fields.get("cy", size[1] / 2)
    pinhole = Intrinsics.from_pixels(fields["fl_x"], fields.get("fl_y", fields["fl_x"]), *centre, size)
    model = fields.get("camera_model", "OPENCV_FISHEYE" if fields.get("is_fisheye") else "OPENCV")
    if model not in ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "OPENCV_FISHEYE"):
        raise ValueError(f"expected a perspective or OPENCV_FISHEYE camera, got {model}")
    terms = ("k1", "k2", "k3", "k4") if model == "OPENCV_FISHEYE" else ("k1", "k2", "p1", "p2", "k3")
    return dataclasses.replace(
        pinhole, distortion=tuple(float(fields.get(key, 0)) for key in terms), fisheye=len(terms) == 4
    )


def find_image(folder: Path, name: str, suffixes: tuple[str, ...] = ("", ".png", ".exr", ".jpg")) -> Path:
    """Blender's files leave the suffix out. If there is no such image, the path as written."""
    return next(filter(Path.is_file, (find_file(folder, name + suffix) for suffix in suffixes)), folder / name)
