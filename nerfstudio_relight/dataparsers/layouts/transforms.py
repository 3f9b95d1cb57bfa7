"""What the layouts that are built on a transforms JSON file share."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nerfstudio_relight.dataparsers.capture import Frame, Intrinsics, aspect_ratios_differ
from nerfstudio_relight.files.text import fields_of, find_file, first_file, read_json

_CAMERA_MODELS = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "OPENCV_FISHEYE")


def read_frames(path: Path, layout: str, read: Callable[[dict[str, Any]], Frame | Path]) -> list[Frame | Path]:
    """Calls `read` on each frame's fields, with the file's top-level fields as defaults."""
    content = read_json(path)
    cure = f"docs/data.md lists the fields of the {layout} layout."
    with fields_of(path, cure):
        entries = list(content["frames"])
    frames = []
    for index, entry in enumerate(entries):
        with fields_of(f"{path}, frame {index}", cure):
            frames.append(read({**content, **entry}))
    return frames


def nerfstudio_intrinsics(fields: dict[str, Any], image_size: tuple[int, int]) -> Intrinsics:
    """From fl_x, fl_y, cx, cy and the distortion terms, which hold for an image of w by h; or from camera_angle_x."""
    if "fl_x" not in fields and "camera_angle_x" in fields:
        return Intrinsics.from_angle(fields["camera_angle_x"], image_size)
    image_width, image_height = image_size
    width = float(fields.get("w", image_width))
    height = float(fields.get("h", image_height))
    if aspect_ratios_differ((width, height), image_size):
        raise ValueError(
            f"the intrinsics are for {width:g} x {height:g}, but the image is {image_width} x {image_height}"
        )
    pinhole = Intrinsics.from_pixels(
        fx=fields["fl_x"],
        fy=fields.get("fl_y", fields["fl_x"]),
        cx=fields.get("cx", width / 2),
        cy=fields.get("cy", height / 2),
        size=(width, height),
    )
    model = fields.get("camera_model", "OPENCV_FISHEYE" if fields.get("is_fisheye") else "OPENCV")
    if model not in _CAMERA_MODELS:
        raise ValueError(f"expected a perspective or OPENCV_FISHEYE camera, got {model}")
    fisheye = model == "OPENCV_FISHEYE"
    terms = ("k1", "k2", "k3", "k4") if fisheye else ("k1", "k2", "p1", "p2", "k3")
    distortion = tuple(float(fields.get(term, 0)) for term in terms)
    return dataclasses.replace(pinhole, distortion=distortion, fisheye=fisheye)


def find_image(folder: Path, name: str, suffixes: tuple[str, ...] = ("", ".png", ".exr", ".jpg")) -> Path:
    """The image called `name`, whose suffix Blender's files leave out. If there is none, the path as written."""
    return first_file(find_file(folder, name + suffix) for suffix in suffixes) or folder / name
