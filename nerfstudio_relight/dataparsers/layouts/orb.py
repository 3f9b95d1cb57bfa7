"""Stanford-ORB: Blender's layout with separate masks, and test images of the object in other scenes."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Relit
from nerfstudio_relight.dataparsers.layouts import nerfstudio
from nerfstudio_relight.dataparsers.layouts.transforms import FileName, read_frames

LOOKED_FOR = "transforms_train.json and train_mask/"
_MAP_TO_CAMERA = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])  # a map's top is the camera's +y, and its centre -z


class _OrbFrame(nerfstudio.NerfstudioFrame):
    scene_name: FileName | None = None
    """The capture whose folder holds the image, if it is another."""


def matches(folder: Path) -> bool:
    """Whether there are training frames with a folder of masks."""
    return (folder / "transforms_train.json").is_file() and (folder / "train_mask").is_dir()


def read(folder: Path) -> Capture:
    """The capture, and as `relit` the images from other scenes whose ground-truth environment map is present."""
    capture = dataclasses.replace(nerfstudio.read(folder, _frames_in), masks_are_outlines=True)
    novel_file = folder / "transforms_novel.json"
    if not novel_file.is_file():
        return capture
    relit = []
    for frame in _frames_in(novel_file):
        if not isinstance(frame, Frame):
            continue
        scene_folder = frame.image.parent.parent
        dataset_folder = scene_folder.parent.parent
        map_file = dataset_folder / "ground_truth" / scene_folder.name / "env_map" / f"{frame.image.stem}.exr"
        if map_file.is_file():
            map_to_world = frame.camera_rotation() @ _MAP_TO_CAMERA
            relit.append(Relit(frame, map_file, tuple(map_to_world.flatten().tolist())))
    return dataclasses.replace(capture, relit=tuple(relit))


def _frames_in(file: Path) -> list[Frame | Path]:
    return read_frames(file, "Stanford-ORB", _OrbFrame, functools.partial(_frame, file.parent))


def _frame(folder: Path, fields: _OrbFrame) -> Frame | Path:
    if fields.scene_name is not None:
        folder = folder.resolve().parent / fields.scene_name
    frame = nerfstudio.frame_of(folder, fields)
    if isinstance(frame, Path):
        return frame
    return dataclasses.replace(frame, mask=Path(f"{frame.image.parent}_mask") / f"{frame.image.stem}.png")
