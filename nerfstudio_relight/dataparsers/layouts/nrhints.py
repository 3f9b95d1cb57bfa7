"""The layouts of NRHints and GS3: Blender's, with a point light in each frame."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from nerfstudio_relight.dataparsers.camera import from_opencv, pose
from nerfstudio_relight.dataparsers.camera_fields import CameraFields, Matrix, calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits
from nerfstudio_relight.dataparsers.layouts.transforms import FileName, find_image, read_frames
from nerfstudio_relight.files.schema import Number, Triple
from nerfstudio_relight.files.text import find_file, read_text
from nerfstudio_relight.lighting.lights import PointLight

LOOKED_FOR = "transforms_train.json whose frames have pl_pos"
GS3_LOOKED_FOR = "the same, with img_path or R_opt in it, or transforms_valid.json or points3d.ply beside it"


class _PointLitFrame(CameraFields):
    file_path: FileName | None = None
    file_ext: FileName = ""
    img_path: FileName | None = None
    """GS3's, with the suffix."""
    transform_matrix: Matrix | None = None
    R_opt: Matrix | None = None
    """With `T_opt`, GS3's refined pose. The rotation is stored transposed."""
    T_opt: Triple | None = None
    pl_pos: Triple
    pl_intensity: Number | Triple = 1.0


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
        read_frame = functools.partial(_frame, folder, gs3)
        if gs3:
            return read_frames(file, "GS3", _PointLitFrame, read_frame, _preferring_angle)
        return read_frames(file, "NRHints", _PointLitFrame, read_frame)

    train = frames_in(folder / "transforms_train.json")
    test_file = folder / "transforms_test.json"
    test = frames_in(test_file) if test_file.exists() else []
    return from_splits(train, test)


def _preferring_angle(top_level: dict[str, Any]) -> dict[str, Any]:
    """Where the top of a file has both, NRHints reads the intrinsics and GS3 the angle."""
    overruled = "camera_intrinsics" if "camera_angle_x" in top_level else None
    return {name: value for name, value in top_level.items() if name != overruled}


def _frame(folder: Path, gs3: bool, fields: _PointLitFrame) -> Frame | Path:
    if fields.img_path is not None:
        image = find_file(folder, fields.img_path)
    elif fields.file_path is not None:
        image = find_image(folder, fields.file_path.removesuffix(fields.file_ext) + fields.file_ext)
    else:
        raise ValueError("file_path is missing")
    if not image.is_file():
        return image
    if fields.R_opt is not None and fields.T_opt is not None:
        to_world = from_opencv(np.transpose(fields.R_opt), fields.T_opt)
    elif fields.transform_matrix is not None:
        to_world = pose(fields.transform_matrix)
    else:
        raise ValueError("transform_matrix is missing")
    if np.max(fields.pl_intensity) <= 0:
        raise ValueError("pl_intensity is zero, as in a render under fixed light, which cannot be relit by this method")
    light = PointLight(fields.pl_pos, np.maximum(fields.pl_intensity, 0).tolist())
    # GS3's own reader multiplies every image by its alpha, EXR included.
    return calibrated_frame(image, to_world, fields, light=light, straight_alpha=gs3)
