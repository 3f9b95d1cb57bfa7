"""DiLiGenT-MV: a single-view DiLiGenT folder for each view, and the cameras in a MATLAB file, in millimetres."""

import dataclasses
from pathlib import Path

import numpy as np
import scipy.io

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Intrinsics, from_opencv, hold_out, in_world
from nerfstudio_relight.dataparsers.layouts import diligent
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import fields_of, finite_array

LOOKED_FOR = "Calib_Results.mat and view_<nn>/"
_CURE = "Copy it again from the data set."


def matches(folder: Path) -> bool:
    return (folder / "Calib_Results.mat").is_file()


def read(folder: Path) -> Capture:
    """Lights 0, 8, 16, ... of every view are held out."""
    path, capture = folder / "Calib_Results.mat", Capture([], [], [])
    try:
        calibration = scipy.io.loadmat(path)
    except Exception as error:  # scipy reports a bad file in many ways
        raise InputError(f"{path}: is damaged, or is not a MATLAB file. {_CURE}") from error
    for view in sorted(folder.glob("view_[0-9][0-9]")):
        listed, number = diligent.listed_frames(view), int(view.name[5:])
        with fields_of(path, _CURE):
            (fx, _, cx), (_, fy, cy), _ = finite_array(calibration["KK"], "KK", (3, 3))
            pose = from_opencv(calibration[f"Rc_{number}"], np.ravel(calibration[f"Tc_{number}"]))
            for index, frame in enumerate(listed):
                if isinstance(frame, Frame):
                    intrinsics = Intrinsics.from_pixels(
                        fx, fy, cx + 0.5, cy + 0.5, frame.size
                    )  # OpenCV's centres are whole numbers
                    listed[index] = in_world(dataclasses.replace(frame, camera_to_world=pose, intrinsics=intrinsics))
        split = hold_out(listed)
        capture = Capture(capture.train + split.train, capture.test + split.test, capture.missing + split.missing)
    return diligent.exposed(capture)
