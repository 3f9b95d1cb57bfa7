"""The OLAT part of OpenIllumination: a folder for each light, and cameras in OpenCV axes."""

from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.capture import OPENCV_TO_OPENGL, Capture, Frame, Intrinsics, from_splits, pose
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.text import fields_of, find_file, finite_array, first_file, read_json
from nerfstudio_relight.lighting.lights import PointLight

LOOKED_FOR = "Lights/<nnn>/raw_undistorted/ and output/transforms_train.json"
_MAX_LIGHTS = 1000  # their folders have three digits


def matches(folder: Path) -> bool:
    """Whether there are light folders and training cameras."""
    return (folder / "Lights").is_dir() and (folder / "output/transforms_train.json").is_file()


def read(folder: Path) -> Capture:
    """Every camera under every light. The cameras are split into training and test."""
    positions = _light_positions(folder)
    lights = {}
    for light_folder in sorted(folder.glob("Lights/[0-9][0-9][0-9]")):
        number = int(light_folder.name)
        if number < len(positions):
            lights[light_folder] = PointLight(positions[number])
    train = _read_split(folder / "output/transforms_train.json", lights)
    test = _read_split(folder / "output/transforms_test.json", lights)
    return from_splits(train, test)


def _light_positions(folder: Path) -> np.ndarray:
    """[L, 3]. All the objects share one file, so it may also be one or two folders up."""
    places = (folder, *folder.resolve().parents[:2])
    path = first_file(place / "light_pos.npy" for place in places)
    if path is None:
        raise InputError(
            f"{folder}: has no light_pos.npy. Copy it here from the authors' OpenIlluminationCapture repository."
        )
    try:
        table = np.load(path, mmap_mode="r", allow_pickle=False)
        return finite_array(table[:_MAX_LIGHTS], "the lights", (len(table), 3))
    except Exception as error:  # numpy reports a bad file in many ways
        raise InputError(f"{path}: is not a table of light positions. Copy it again.") from error


def _read_split(path: Path, lights: dict[Path, PointLight]) -> list[Frame | Path]:
    """Each camera in a transforms file under each of `lights`, which are keyed by their folder of images."""
    if not path.is_file():
        return []
    frames: list[Frame | Path] = []
    with fields_of(path, "docs/data.md lists the fields of the OpenIllumination layout."):
        for name, fields in read_json(path)["frames"].items():
            opencv_to_world = finite_array(fields["transform_matrix"], "transform_matrix", (4, 4), (3, 4))
            camera_to_world = pose(opencv_to_world * (*OPENCV_TO_OPENGL, 1))
            mask = first_file(path.parent / kind / f"{name}.png" for kind in ("com_masks", "obj_masks"))
            for light_folder, light in lights.items():
                image = find_file(light_folder, f"raw_undistorted/{name}.JPG")
                if image.is_file():
                    size = image_size(image)
                    intrinsics = Intrinsics.from_angle(fields["camera_angle_x"], size)
                    frames.append(Frame(image, camera_to_world, intrinsics, size, light, mask))
                else:
                    frames.append(image)
    return frames
