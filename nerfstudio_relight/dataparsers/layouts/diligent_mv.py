"""DiLiGenT-MV: a single-view DiLiGenT folder for each view, and the cameras in a MATLAB file, in millimetres."""

import dataclasses
from pathlib import Path

import numpy as np
import scipy.io

from nerfstudio_relight.dataparsers.capture import (
    Capture,
    Frame,
    Intrinsics,
    from_opencv,
    hold_out,
    with_light_in_world,
)
from nerfstudio_relight.dataparsers.layouts import diligent
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import fields_of, finite_array

LOOKED_FOR = "Calib_Results.mat and view_<nn>/"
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
    capture = Capture(train=[], test=[], missing=[])
    for view_folder in sorted(folder.glob("view_[0-9][0-9]")):
        listed = diligent.listed_frames(view_folder)
        number = int(view_folder.name.removeprefix("view_"))
        with fields_of(path, _CURE):
            K = finite_array(calibration["KK"], "KK", (3, 3))
            pose = from_opencv(calibration[f"Rc_{number}"], np.ravel(calibration[f"Tc_{number}"]))
            listed = [_with_camera(frame, K, pose) if isinstance(frame, Frame) else frame for frame in listed]
        split = hold_out(listed)
        capture = Capture(capture.train + split.train, capture.test + split.test, capture.missing + split.missing)
    return diligent.with_auto_exposure(capture)


def _with_camera(frame: Frame, K: np.ndarray, camera_to_world: tuple[float, ...]) -> Frame:
    """A single-view frame, given its calibrated camera."""
    # OpenCV's pixel centres are whole numbers.
    intrinsics = Intrinsics.from_pixels(fx=K[0, 0], fy=K[1, 1], cx=K[0, 2] + 0.5, cy=K[1, 2] + 0.5, size=frame.size)
    return with_light_in_world(dataclasses.replace(frame, camera_to_world=camera_to_world, intrinsics=intrinsics))
