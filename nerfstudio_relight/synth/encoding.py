"""Cameras and pixels in the forms that capture files have them."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.rigs import Shot

Renders = Iterable[tuple[Shot, np.ndarray]]
"""Each shot with its linear, premultiplied RGBA, [H, W, 4]."""


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Writes an indented JSON object, atomically."""
    write_bytes(path, json.dumps(content, indent=1).encode())


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Writes a line for each row, with spaces between its values."""
    lines = [" ".join(map(str, row)) + "\n" for row in rows]
    write_bytes(path, "".join(lines).encode())


def transform_matrix(view: View) -> list[list[float]]:
    """The 4 x 4 camera-to-world matrix, in OpenGL camera axes."""
    return [*view.camera_to_world.tolist(), [0, 0, 0, 1]]


def intrinsics_fields(view: View) -> dict[str, float]:
    """The intrinsics in pixels, under the names that they have in a transforms.json."""
    return {"fl_x": view.fx, "fl_y": view.fy, "cx": view.cx, "cy": view.cy, "w": view.width, "h": view.height}


def camera_angle_x(view: View) -> float:
    """The horizontal field of view, in radians."""
    return 2 * math.atan(view.width / 2 / view.fx)


def split_name(shot: Shot) -> str:
    """The word by which most layouts name the shot's split."""
    return "test" if shot.held_out else "train"


def srgb(linear: np.ndarray) -> np.ndarray:
    """The sRGB colours of a linear image, [H, W, 3]. Any alpha is dropped."""
    return to_srgb(torch.from_numpy(linear[..., :3])).numpy()


def unpremultiplied(pixels: np.ndarray) -> np.ndarray:
    """RGBA with straight alpha, from premultiplied RGBA."""
    return np.dstack([pixels[..., :3] / pixels[..., 3:].clip(min=1e-6), pixels[..., 3]])


def srgb_with_alpha(pixels: np.ndarray) -> np.ndarray:
    """sRGB with straight alpha, as a PNG holds it, from linear premultiplied RGBA."""
    return np.dstack([srgb(unpremultiplied(pixels)), pixels[..., 3]])


def write_mask(path: Path, pixels: np.ndarray) -> None:
    """Writes a PNG that is white wherever the RGBA `pixels` have any coverage."""
    write_png(path, (pixels[..., 3] > 0).astype(np.float32))


def write_linear_png(path: Path, linear: np.ndarray) -> None:
    """Writes linear values, clipped to [0, 1], in 16 bits."""
    write_png(path, (linear.clip(0, 1) * 65535 + 0.5).astype(np.uint16))
