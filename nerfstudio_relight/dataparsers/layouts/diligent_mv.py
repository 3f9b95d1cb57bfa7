"""DiLiGenT-MV: a single-view DiLiGenT folder for each view, and the cameras in a MATLAB file, in millimetres."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import scipy.io

from nerfstudio_relight.dataparsers.camera import Intrinsics, from_opencv
from nerfstudio_relight.dataparsers.capture import Capture, Frame, with_light_in_world
from nerfstudio_relight.dataparsers.layouts import diligent
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import fields_of, finite_array, first_file

LOOKED_FOR = "Calib_Results.mat and view_<nn>/"
_ROTATION_TOLERANCE = 0.1  # the published matrices are only near to rotations
_CURE = "Copy it again from the data set."


def matches(folder: Path) -> bool:
    """Whether there is a calibration file."""
    return (folder / "Calib_Results.mat").is_file()


def read(folder: Path) -> Capture:
    """Lights 0, 8, 16, ... of every view are held out."""
    path = folder / "Calib_Results.mat"
    try:
        calibration = scipy.io.loadmat(path)
    except Exception as error:  # scipy reports a bad file in many ways
        raise InputError(f"{path}: is damaged, or is not a MATLAB file. {_CURE}") from error
    views = []
    for view_folder in sorted(folder.glob("view_[0-9][0-9]")):
        view = diligent.read_view(view_folder)
        number = int(view_folder.name.removeprefix("view_"))
        mask = first_file([folder / "mask_depth" / f"{view_folder.name}.png"])
        with fields_of(path, _CURE):
            K = finite_array(calibration["KK"], "KK", (3, 3))
            translation = np.ravel(calibration[f"Tc_{number}"])
            pose = from_opencv(calibration[f"Rc_{number}"], translation, _ROTATION_TOLERANCE)
            views.append(view.with_each_frame(functools.partial(_with_camera, K, pose, mask)))
    capture = Capture(
        train=[frame for view in views for frame in view.train],
        test=[frame for view in views for frame in view.test],
        missing=[image for view in views for image in view.missing],
        notes=tuple(dict.fromkeys(note for view in views for note in view.notes)),
    )
    return diligent.with_auto_exposure(capture)


def _with_camera(K: np.ndarray, camera_to_world: tuple[float, ...], mask: Path | None, frame: Frame) -> Frame:
    """A single-view frame, given its calibrated camera, and `mask` if it has none."""
    # OpenCV's pixel centres are whole numbers.
    intrinsics = Intrinsics.from_pixels(fx=K[0, 0], fy=K[1, 1], cx=K[0, 2] + 0.5, cy=K[1, 2] + 0.5, size=frame.size)
    frame = dataclasses.replace(frame, camera_to_world=camera_to_world, intrinsics=intrinsics, mask=frame.mask or mask)
    return with_light_in_world(frame)
