"""The OLAT part of OpenIllumination: a folder for each light, and cameras in OpenCV axes."""

from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Intrinsics, from_splits, pose
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.text import fields_of, find_file, finite_array, read_json
from nerfstudio_relight.lighting.lights import PointLight

LOOKED_FOR = "Lights/<nnn>/raw_undistorted/ and output/transforms_train.json"


def matches(folder: Path) -> bool:
    return (folder / "Lights").is_dir() and (folder / "output/transforms_train.json").is_file()


def read(folder: Path) -> Capture:
    positions = _light_positions(folder)
    lights = {
        place: PointLight(positions[int(place.name)])
        for place in sorted(folder.glob("Lights/[0-9][0-9][0-9]"))
        if int(place.name) < len(positions)
    }
    return from_splits(*(_split(folder / f"output/transforms_{split}.json", lights) for split in ("train", "test")))


def _light_positions(folder: Path) -> np.ndarray:
    path = next(
        filter(Path.is_file, (place / "light_pos.npy" for place in (folder, *folder.resolve().parents[:2]))), None
    )
    if path is None:
        raise InputError(
            f"{folder}: has no light_pos.npy. Copy it here from the authors' OpenIlluminationCapture repository."
        )
    try:
        table = np.load(path, mmap_mode="r", allow_pickle=False)
        return finite_array(table[:1000], "the lights", (len(table), 3))
    except Exception as error:  # numpy reports a bad file in many ways
        raise InputError(f"{path}: is not a table of light positions. Copy it again.") from error


def _split(path: Path, lights: dict[Path, PointLight]) -> list[Frame | Path]:
    frames: list[Frame | Path] = []
    with fields_of(path, "docs/data.md lists the fields of the OpenIllumination layout."):
        for name, fields in read_json(path)["frames"].items() if path.is_file() else ():
            to_world = pose(
                finite_array(fields["transform_matrix"], "transform_matrix", (4, 4), (3, 4)) * (1, -1, -1, 1)
            )
            mask = next(
                filter(Path.is_file, (path.parent / kind / f"{name}.png" for kind in ("com_masks", "obj_masks"))), None
            )
            for place, light in lights.items():
                if (image := find_file(place, f"raw_undistorted/{name}.JPG")).is_file():
                    size = image_size(image)
                    frames.append(
                        Frame(image, to_world, Intrinsics.from_angle(fields["camera_angle_x"], size), size, light, mask)
                    )
                else:
                    frames.append(image)
    return frames
