"""The layouts of NRHints and GS3: Blender's, with a point light in each frame."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Intrinsics, from_opencv, from_splits, pose
from nerfstudio_relight.dataparsers.layouts.transforms import find_image, read_frames
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.text import find_file, finite_array, read_text
from nerfstudio_relight.lighting.lights import PointLight

LOOKED_FOR = "transforms_train.json whose frames have pl_pos"
GS3_LOOKED_FOR = "the same, with img_path or R_opt in it, or transforms_valid.json or points3d.ply beside it"


def matches(folder: Path) -> bool:
    """Whether the training frames have point lights, as in both NRHints and GS3."""
    file = folder / "transforms_train.json"
    return file.is_file() and "pl_pos" in read_text(file)


def matches_gs3(folder: Path) -> bool:
    """Whether the folder also has a file or a field that only GS3 writes."""
    if not matches(folder):
        return False
    text = read_text(folder / "transforms_train.json")
    has_own_files = (folder / "transforms_valid.json").exists() or (folder / "points3d.ply").exists()
    return has_own_files or '"img_path"' in text or '"R_opt"' in text


def read(folder: Path, gs3: bool = False) -> Capture:
    """The training and test frames. `gs3` follows GS3's reader where the two disagree."""

    def frames_in(file: Path) -> list[Frame | Path]:
        return read_frames(file, "GS3" if gs3 else "NRHints", functools.partial(_frame, folder, gs3))

    train = frames_in(folder / "transforms_train.json")
    test_file = folder / "transforms_test.json"
    test = frames_in(test_file) if test_file.exists() else []
    return from_splits(train, test)


def _frame(folder: Path, gs3: bool, fields: dict[str, Any]) -> Frame | Path:
    if "img_path" in fields:
        image = find_file(folder, fields["img_path"])
    else:
        suffix = "" if gs3 else fields.get("file_ext", "")
        image = find_image(folder, fields["file_path"] + suffix)
    if not image.is_file():
        return image
    size = image_size(image)
    # Where a file has both, NRHints reads the intrinsics and GS3 the angle.
    if "camera_intrinsics" in fields and not (gs3 and "camera_angle_x" in fields):
        cx, cy, fx, fy = finite_array(fields["camera_intrinsics"], "camera_intrinsics", (4,))
        intrinsics = Intrinsics.from_pixels(fx, fy, cx, cy, size)
    else:
        intrinsics = Intrinsics.from_angle(fields["camera_angle_x"], size)
    if "R_opt" in fields and "T_opt" in fields:  # GS3's refined pose, with the rotation stored transposed
        to_world = from_opencv(np.transpose(fields["R_opt"]), fields["T_opt"])
    else:
        to_world = pose(fields["transform_matrix"])
    position = finite_array(fields["pl_pos"], "pl_pos", (3,))
    intensity = finite_array(fields.get("pl_intensity", 1), "pl_intensity", (3,), ())
    if intensity.max() <= 0:
        raise ValueError("pl_intensity is zero, as in a render under fixed light, which cannot be relit by this method")
    light = PointLight(position.tolist(), intensity.clip(min=0).tolist())
    return Frame(image, to_world, intrinsics, size, light)
