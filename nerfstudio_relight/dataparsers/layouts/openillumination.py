"""The OLAT part of OpenIllumination: a folder for each light, and cameras in OpenCV axes."""

import dataclasses
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.camera import OPENCV_TO_OPENGL, pose
from nerfstudio_relight.dataparsers.camera_fields import CameraFields, Matrix, calibrated_frame
from nerfstudio_relight.dataparsers.capture import Capture, Frame, from_splits
from nerfstudio_relight.dataparsers.layouts.transforms import cure_for
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import FaultList
from nerfstudio_relight.files.schema import ForeignSchema, validate
from nerfstudio_relight.files.text import find_file, finite_array, first_file, read_json
from nerfstudio_relight.lighting.lights import PointLight

LOOKED_FOR = "Lights/<nnn>/raw_undistorted/ and output/transforms_train.json"
_MAX_LIGHTS = 1000  # their folders have three digits
_PATTERNS = range(1, 14)  # the folders of the download whose images are each lit by many lamps


class _Camera(CameraFields):
    transform_matrix: Matrix


class _Cameras(ForeignSchema):
    frames: dict[str, _Camera]


def matches(folder: Path) -> bool:
    """Whether there are light folders and training cameras."""
    return (folder / "Lights").is_dir() and (folder / "output/transforms_train.json").is_file()


def read(folder: Path) -> Capture:
    """Every camera under every light. The cameras are split into training and test."""
    light_folders = {int(each.name): each for each in sorted(folder.glob("Lights/[0-9][0-9][0-9]"))}
    if light_folders and all(number in _PATTERNS for number in light_folders):
        raise InputError(
            f"{folder}: its Lights are numbered within 001 to 013, as in the lighting_patterns download, where each "
            "image is lit by many lamps. Use the OLAT download, whose folders are 000 to 141."
        )
    positions = _light_positions(folder)
    lights = {each: PointLight(positions[number]) for number, each in light_folders.items() if number < len(positions)}
    train = _read_split(folder / "output/transforms_train.json", lights, is_test=False)
    test = _read_split(folder / "output/transforms_test.json", lights, is_test=True)
    reason = "since they have no camera, or no row in light_pos.npy"
    return dataclasses.replace(from_splits(train, test), unlisted_reason=reason)


def _light_positions(folder: Path) -> np.ndarray:
    """[L, 3]. All the objects share one file, so it may also be one or two folders up."""
    places = (folder, *folder.resolve().parents[:2])
    path = first_file(place / "light_pos.npy" for place in places)
    if path is None:
        raise InputError(
            f"{folder}: has no light_pos.npy. Copy it from tools/ps_recon in the authors' OpenIlluminationCapture."
        )
    try:
        table = np.load(path, mmap_mode="r", allow_pickle=False)
        return finite_array(table[:_MAX_LIGHTS], "the lights", (len(table), 3))
    except Exception as error:  # numpy reports a bad file in many ways
        raise InputError(f"{path}: is not a table of light positions. Copy it again.") from error


def _read_split(path: Path, lights: dict[Path, PointLight], is_test: bool) -> list[Frame | Path]:
    """Each camera in a transforms file under each of `lights`, which are keyed by their folder of images."""
    if not path.is_file():
        return []
    cure = cure_for("OpenIllumination")
    frames: list[Frame | Path] = []
    faults = FaultList(path, "camera", cure)
    for name, fields in validate(_Cameras, read_json(path), path, cure).frames.items():
        with faults.at(name):
            opencv_to_world = finite_array(fields.transform_matrix, "transform_matrix", (4, 4), (3, 4))
            camera_to_world = pose(opencv_to_world * (*OPENCV_TO_OPENGL, 1))
            object_mask = first_file([path.parent / "obj_masks" / f"{name}.png"])
            mask = first_file([path.parent / "com_masks" / f"{name}.png"]) or object_mask  # with the object's support
            scored = object_mask if is_test else None
            for light_folder, light in lights.items():
                image = find_file(light_folder, f"raw_undistorted/{name}.JPG")
                if image.is_file():
                    frame = calibrated_frame(image, camera_to_world, fields, light=light, mask=mask, ignore_mask=scored)
                    frames.append(frame)
                else:
                    frames.append(image)
    faults.raise_if_any()
    return frames
