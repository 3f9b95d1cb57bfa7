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

Pictures = Iterable[tuple[Any, np.ndarray]]
"""Each shot with its linear, premultiplied RGBA."""


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(path, json.dumps(content, indent=1).encode())


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    write_bytes(path, "".join(" ".join(map(str, row)) + "\n" for row in rows).encode())


def matrix(view: View) -> list[list[float]]:
    return [*view.camera_to_world.tolist(), [0, 0, 0, 1]]


def pinhole(view: View) -> dict[str, float]:
    return {"fl_x": view.fx, "fl_y": view.fy, "cx": view.cx, "cy": view.cy, "w": view.width, "h": view.height}


def angle(view: View) -> float:
    return 2 * math.atan(view.width / 2 / view.fx)


def srgb(linear: np.ndarray) -> np.ndarray:
    return to_srgb(torch.from_numpy(linear[..., :3])).numpy()


def straight(pixels: np.ndarray) -> np.ndarray:
    return np.dstack([pixels[..., :3] / pixels[..., 3:].clip(min=1e-6), pixels[..., 3]])


def srgb_with_alpha(pixels: np.ndarray) -> np.ndarray:
    return np.dstack([srgb(straight(pixels)), pixels[..., 3]])


def write_mask(path: Path, pixels: np.ndarray) -> None:
    write_png(path, (pixels[..., 3] > 0).astype(np.float32))


def write_linear_png(path: Path, linear: np.ndarray) -> None:
    write_png(path, (linear.clip(0, 1) * 65535 + 0.5).astype(np.uint16))
