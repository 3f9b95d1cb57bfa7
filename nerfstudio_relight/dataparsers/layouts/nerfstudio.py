"""The transforms files of nerfstudio, instant-ngp and Blender."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits, hold_out, pose
from nerfstudio_relight.dataparsers.layouts.transforms import find_image, nerfstudio_intrinsics, read_frames
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.ply import read_elements
from nerfstudio_relight.files.text import fields_of, find_file, read_json

LOOKED_FOR = "transforms.json or transforms_train.json"


def main_file(place: Path) -> Path | None:
    candidates = place / "transforms_train.json", place / "transforms.json", place
    return next((file for file in candidates if file.suffix == ".json" and file.is_file()), None)


def matches(place: Path) -> bool:
    return main_file(place) is not None


def read(place: Path, read_frame: Any = None) -> Capture:
    path = main_file(place) or place
    folder, content = path.parent, read_json(path)
    frames_in = functools.partial(
        read_frames, layout="nerfstudio", read=functools.partial(read_frame or frame_of, folder)
    )
    listed = frames_in(path)
    with fields_of(path, "docs/data.md lists the fields of the nerfstudio layout."):
        if path.name == "transforms_train.json":
            held_out = filter(Path.is_file, (folder / f"transforms_{split}.json" for split in ("test", "val")))
            capture = from_splits(listed, next(map(frames_in, held_out), []))
        elif "train_filenames" in content:
            names = content["train_filenames"], content.get("test_filenames") or content.get("val_filenames", [])
            splits = ({find_image(folder, name) for name in split} for split in names)
            capture = from_splits(
                *([each for each in listed if getattr(each, "image", each) in split] for split in splits)
            )
        else:
            capture = hold_out(sorted(listed, key=lambda each: str(getattr(each, "image", each))))
        cloud = find_file(folder, content["ply_file_path"]) if "ply_file_path" in content else None
    if cloud is None or not cloud.is_file():
        return capture
    with fields_of(cloud, "Write the points again."):
        return dataclasses.replace(
            capture, points=np.stack([read_elements(cloud)["vertex"][axis] for axis in "xyz"], -1)
        )


def frame_of(folder: Path, fields: dict[str, Any]) -> Frame | Path:
    if not (image := find_image(folder, fields["file_path"])).is_file():
        return image
    size, mask = image_size(image), find_file(folder, fields["mask_path"]) if fields.get("mask_path") else None
    return Frame(image, pose(fields["transform_matrix"]), nerfstudio_intrinsics(fields, size), size, None, mask)
