"""Stanford-ORB: Blender's layout with separate masks, and test images of the object in other scenes."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Relit
from nerfstudio_relight.dataparsers.layouts import nerfstudio
from nerfstudio_relight.dataparsers.layouts.transforms import read_frames

LOOKED_FOR = "transforms_train.json and train_mask/"
_MAP_TO_CAMERA = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])  # a map's top is the camera's +y, and its centre -z


def matches(folder: Path) -> bool:
    """Whether there are training frames with a folder of masks."""
    return (folder / "transforms_train.json").is_file() and (folder / "train_mask").is_dir()


def read(folder: Path) -> Capture:
    """The capture, and as `relit` the images from other scenes whose ground-truth environment map is present."""
    capture = nerfstudio.read(folder, read_frame=_frame)
    novel_file = folder / "transforms_novel.json"
    if not novel_file.is_file():
        return capture
    relit = []
    for frame in read_frames(novel_file, "Stanford-ORB", functools.partial(_frame, folder)):
        if not isinstance(frame, Frame):
            continue
        scene_folder = frame.image.parent.parent
        dataset_folder = scene_folder.parent.parent
        map_file = dataset_folder / "ground_truth" / scene_folder.name / "env_map" / f"{frame.image.stem}.exr"
        if map_file.is_file():
            map_to_world = frame.camera_rotation() @ _MAP_TO_CAMERA
            relit.append(Relit(frame, map_file, tuple(map_to_world.flatten().tolist())))
    return dataclasses.replace(capture, relit=tuple(relit))


def _frame(folder: Path, fields: dict[str, Any]) -> Frame | Path:
    if "scene_name" in fields:
        folder = folder.resolve().parent / fields["scene_name"]
    frame = nerfstudio.frame_of(folder, fields)
    if isinstance(frame, Path):
        return frame
    return dataclasses.replace(frame, mask=Path(f"{frame.image.parent}_mask") / f"{frame.image.stem}.png")
