"""The captures that PS-NeRF preprocessed: views times lights, with the lights in each camera's frame."""

from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Intrinsics, from_splits, pose, with_light_in_world
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.text import fields_of, find_file, finite_array, read_json
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "params.json and img/view_<nn>/"


def matches(folder: Path) -> bool:
    """Whether there is a parameters file beside a folder of images."""
    return (folder / "params.json").is_file() and (folder / "img").is_dir()


def read(folder: Path) -> Capture:
    """Every view under each of its lights. The views are split into training and test."""
    fields = read_json(folder / "params.json")
    with fields_of(folder / "params.json", "docs/data.md lists the fields of the PS-NeRF layout."):
        train = [frame for view in fields["view_train"] for frame in _frames(folder, fields, view)]
        test = [frame for view in fields["view_test"] for frame in _frames(folder, fields, view)]
    return from_splits(train, test)


def _frames(folder: Path, fields: dict[str, Any], view: int) -> list[Frame | Path]:
    """One view's frames. `view` counts from 0, and the file names from 1."""

    def for_view(name: str) -> np.ndarray:
        rows = fields[name] if fields["light_is_same"] else fields[name][view]
        return finite_array(rows, name, (len(rows), 3))

    directions = for_view("light_direction")
    K = finite_array(fields["K"], "K", (3, 3), (4, 4))
    intensities = for_view("light_intensity") if "light_intensity" in fields else np.ones_like(directions)
    width_and_height = fields["imhw"][::-1]
    intrinsics = Intrinsics.from_pixels(fx=K[0, 0], fy=K[1, 1], cx=K[0, 2], cy=K[1, 2], size=width_and_height)
    view_name = f"view_{view + 1:02}"
    mask = find_file(folder, f"mask/{view_name}.png")
    frames: list[Frame | Path] = []
    for number, (direction, intensity) in enumerate(zip(directions, intensities, strict=True), 1):
        image = find_file(folder, f"img/{view_name}/{number:03}.png")
        light = DirectionalLight(direction, intensity)
        if image.is_file():
            camera_to_world = pose(fields["pose_c2w"][view])
            frame = Frame(image, camera_to_world, intrinsics, image_size(image), light, mask, linear=True)
            frames.append(with_light_in_world(frame))
        else:
            frames.append(image)
    return frames
