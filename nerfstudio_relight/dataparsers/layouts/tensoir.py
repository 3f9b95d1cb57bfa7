"""TensoIR-Synthetic: a folder for each view, which for a test view also holds the truth."""

import dataclasses
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, Intrinsics, Relit, from_splits, pose
from nerfstudio_relight.files.images import image_size
from nerfstudio_relight.files.text import fields_of, read_json

LOOKED_FOR = "train_<n>/metadata.json"


def matches(folder: Path) -> bool:
    return any(folder.glob("train*/metadata.json"))


def read(folder: Path) -> Capture:
    views = [sorted(file.parent for file in folder.glob(f"{split}*/metadata.json")) for split in ("train", "test")]
    # The protocol trains under the sunset. Another set may have another first light.
    names = sorted({image.name for view in views[0] for image in view.glob("rgba_*_000.png")})
    name = "rgba_sunset_000.png" if "rgba_sunset_000.png" in names or not names else names[0]
    capture = from_splits(*([_frame(view / name) for view in split] for split in views))
    others = [(frame, image) for frame in capture.test for image in sorted(frame.image.parent.glob("rgba_*.png"))]
    relit = (
        Relit(dataclasses.replace(frame, image=image), image.stem[5:])
        for frame, image in others
        if not image.stem[-3:].isdigit()
    )
    return dataclasses.replace(capture, relit=tuple(relit))


def _frame(image: Path) -> Frame | Path:
    if not image.is_file():
        return image
    fields, size = read_json(path := image.with_name("metadata.json")), image_size(image)
    albedo, normals = (file if file.is_file() else None for file in map(image.with_name, ("albedo.png", "normal.png")))
    with fields_of(path, "docs/data.md lists the fields of the TensoIR layout."):
        matrix = np.array(fields["cam_transform_mat"].split(","), float).reshape(4, 4)
        return Frame(
            image,
            pose(matrix),
            Intrinsics.from_angle(fields["cam_angle_x"], size),
            size,
            None,
            albedo=albedo,
            normals=normals,
        )
