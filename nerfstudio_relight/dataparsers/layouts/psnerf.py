"""The captures that PS-NeRF preprocessed: views times lights, with the lights in each camera's frame."""

from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Intrinsics, from_splits, in_world, pose
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.text import fields_of, find_file, finite_array, read_json
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "params.json and img/view_<nn>/"


def matches(folder: Path) -> bool:
    return (folder / "params.json").is_file() and (folder / "img").is_dir()


def read(folder: Path) -> Capture:
    fields = read_json(folder / "params.json")
    with fields_of(folder / "params.json", "docs/data.md lists the fields of the PS-NeRF layout."):
        return from_splits(
            *(
                [frame for view in fields[split] for frame in _frames(folder, fields, view)]
                for split in ("view_train", "view_test")
            )
        )


def _frames(folder: Path, fields: dict[str, Any], view: int) -> list[Frame | Path]:
    def for_view(name: str) -> np.ndarray:
        rows = fields[name] if fields["light_is_same"] else fields[name][view]
        return finite_array(rows, name, (len(rows), 3))

    directions, K = for_view("light_direction"), finite_array(fields["K"], "K", (3, 3), (4, 4))
    intensities = for_view("light_intensity") if "light_intensity" in fields else np.ones_like(directions)
    intrinsics = Intrinsics.from_pixels(K[0, 0], K[1, 1], K[0, 2], K[1, 2], fields["imhw"][::-1])
    mask, frames = find_file(folder, f"mask/view_{view + 1:02}.png"), list[Frame | Path]()
    for number, (direction, intensity) in enumerate(zip(directions, intensities, strict=True), 1):
        image, light = (
            find_file(folder, f"img/view_{view + 1:02}/{number:03}.png"),
            DirectionalLight(direction, intensity),
        )
        frames.append(
            in_world(
                Frame(image, pose(fields["pose_c2w"][view]), intrinsics, image_size(image), light, mask, linear=True)
            )
            if image.is_file()
            else image
        )
    return frames
