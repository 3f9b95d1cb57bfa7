"""Single-view DiLiGenT: linear 16-bit images, with each light's direction and intensity in text files."""

import dataclasses
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, hold_out, read_photograph, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import find_file, read_lines, split_row
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "light_directions.txt, light_intensities.txt and filenames.txt"


def matches(folder: Path) -> bool:
    return (folder / "light_directions.txt").is_file()


def read(folder: Path) -> Capture:
    return exposed(hold_out(listed_frames(folder)))


def listed_frames(folder: Path) -> list[Frame | Path]:
    """Each image is divided by its light's intensity, so that every light has irradiance 1."""
    names = [line.strip('"') for _, line in read_lines(folder / "filenames.txt")]
    directions = _read_table(folder / "light_directions.txt", len(names), positive=False)
    intensities = _read_table(folder / "light_intensities.txt", len(names), positive=True)
    mask = find_file(folder, "mask.png")
    listed: list[Frame | Path] = []
    for name, direction, intensity in zip(names, directions, intensities):
        image = find_file(folder, name)
        options = {
            "mask": mask if mask.is_file() else None,
            "linear": True,
            "gain": tuple(1 / value for value in intensity),
        }
        listed.append(single_view_frame(image, DirectionalLight(direction), **options) if image.is_file() else image)
    return listed


def _read_table(path: Path, count: int, positive: bool) -> list[list[float]]:
    rows = []
    for number, line in read_lines(path):
        before, values = split_row(path, number, line, 3)
        if before or not (min(values) > 0 if positive else any(values)):
            wanted = "three positive numbers" if positive else "a direction, x y z"
            raise InputError(f"{path}, line {number}: expected {wanted}, got {line[:80]!r}. Mend that line.")
        rows.append(values)
    if len(rows) != count:
        raise InputError(f"{path}: has {len(rows)} rows, but filenames.txt has {count}. Give each image one row.")
    return rows


def exposed(capture: Capture) -> Capture:
    """The files have no white level, so the 99.9th percentile of the training pixels in the mask becomes white."""
    values = []
    for frame in capture.train[:: len(capture.train) // 100 + 1]:
        photograph = read_photograph(frame)
        inside = (
            photograph.linear if photograph.coverage is None else photograph.linear[photograph.coverage[..., 0] > 0]
        )
        values.append(inside.flatten().numpy())
    white = float(np.percentile(np.concatenate(values), 99.9)) if sum(map(len, values)) else 0
    train, test = (
        [dataclasses.replace(frame, gain=tuple(value / (white or 1) for value in frame.gain)) for frame in split]
        for split in (capture.train, capture.test)
    )
    return Capture(train, test, capture.missing)
