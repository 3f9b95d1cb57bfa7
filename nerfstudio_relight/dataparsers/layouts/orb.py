"""Stanford-ORB: Blender's layout with separate masks, and test pictures of the object in other places."""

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
    return (folder / "transforms_train.json").is_file() and (folder / "train_mask").is_dir()


def read(folder: Path) -> Capture:
    capture, novel = nerfstudio.read(folder, _frame), folder / "transforms_novel.json"
    frames = read_frames(novel, "Stanford-ORB", functools.partial(_frame, folder)) if novel.is_file() else []
    relit = []
    for frame in frames:
        if isinstance(frame, Frame):
            place = frame.image.parent.parent
            truth = place.parent.parent / "ground_truth" / place.name / "env_map" / f"{frame.image.stem}.exr"
            to_world = np.reshape(frame.camera_to_world, (3, 4))[:, :3] @ _MAP_TO_CAMERA
            relit += [Relit(frame, truth, tuple(to_world.flatten().tolist()))] * truth.is_file()
    return dataclasses.replace(capture, relit=tuple(relit))


def _frame(folder: Path, fields: dict[str, Any]) -> Frame | Path:
    frame = nerfstudio.frame_of(
        folder.resolve().parent / fields["scene_name"] if "scene_name" in fields else folder, fields
    )
    if isinstance(frame, Path):
        return frame
    return dataclasses.replace(frame, mask=Path(f"{frame.image.parent}_mask") / f"{frame.image.stem}.png")
