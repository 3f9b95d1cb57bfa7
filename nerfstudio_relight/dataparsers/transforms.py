"""What the layouts that are built on a transforms JSON file share."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nerfstudio_relight.dataparsers.capture import Frame, Intrinsics
from nerfstudio_relight.files.text import fields_of, read_json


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
    """From fl_x, fl_y, cx, cy and the distortion terms, which hold for a picture of w by h."""
    size = float(fields.get("w", image_size[0])), float(fields.get("h", image_size[1]))
    if abs(size[0] * image_size[1] / size[1] - image_size[0]) > 0.02 * image_size[0] + 1:
        raise ValueError(
            f"the intrinsics are for {size[0]:g} x {size[1]:g}, but the image is {image_size[0]} x {image_size[1]}"
        )
    pinhole = Intrinsics.from_pixels(fields["fl_x"], fields["fl_y"], fields["cx"], fields["cy"], size)
    return dataclasses.replace(
        pinhole, distortion=tuple(float(fields.get(key, 0)) for key in ("k1", "k2", "p1", "p2", "k3"))
    )
