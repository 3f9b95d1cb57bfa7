"""Single-view DiLiGenT: linear 16-bit images, with each light's direction and intensity in text files."""

import dataclasses
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, read_photograph
from nerfstudio_relight.dataparsers.single_view import single_view_capture, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.tables import Row, read_table
from nerfstudio_relight.files.text import find_file
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "light_directions.txt, light_intensities.txt and filenames.txt"
_MIN_INTENSITY = 1e-20  # its inverse must fit float32
_WHITE_PERCENTILE = 99.9
_MAX_EXPOSURE_FRAMES = 100  # how many images are read to find the white level


def matches(folder: Path) -> bool:
    """Whether there is a file of light directions."""
    return (folder / "light_directions.txt").is_file()


def read(folder: Path) -> Capture:
    """The listed images, every eighth held out."""
    return with_auto_exposure(read_view(folder))


def read_view(folder: Path) -> Capture:
    """One view's capture. Each image is divided by its light's intensity, so that every light has irradiance 1."""
    directions = read_table(folder / "light_directions.txt", 3, _check_direction)
    intensities = read_table(folder / "light_intensities.txt", 3, _check_intensity)
    notes = directions.notes + intensities.notes
    counts = {"light_directions.txt": len(directions.rows), "light_intensities.txt": len(intensities.rows)}
    if (folder / "filenames.txt").exists():
        file_names = read_table(folder / "filenames.txt", 0, check=lambda row: None)
        names = [row.name for row in file_names.rows]
        notes += file_names.notes
        counts["filenames.txt"] = len(names)
    else:
        names = [f"{number:03}.png" for number in range(1, len(directions.rows) + 1)]
        notes += ("With no filenames.txt, the rows are taken to be for 001.png, 002.png and so on.",)
    if len(set(counts.values())) > 1:
        counted = ", ".join(f"{name} has {count} rows" for name, count in counts.items())
        raise InputError(f"{folder}: {counted}. Give each image one row in each.")

    listed: list[Frame | Path] = []
    for name, direction, intensity in zip(names, directions.rows, intensities.rows):
        image = find_file(folder, name)
        if image.is_file():
            gain = tuple(1 / value for value in intensity.values)
            listed.append(single_view_frame(image, DirectionalLight(direction.values), linear=True, gain=gain))
        else:
            listed.append(image)
    return single_view_capture(listed, folder).with_notes(*notes)


def _check_direction(row: Row) -> None:
    if row.name or not any(row.values):
        raise ValueError("expected a direction, x y z")


def _check_intensity(row: Row) -> None:
    if row.name or min(row.values) < _MIN_INTENSITY:
        raise ValueError("expected three positive numbers")


def with_auto_exposure(capture: Capture) -> Capture:
    """The files have no white level, so the 99.9th percentile of the training pixels in the mask becomes white."""
    white = _white_level(capture.train) or 1

    def exposed(frame: Frame) -> Frame:
        return dataclasses.replace(frame, gain=tuple(value / white for value in frame.gain))

    return capture.with_each_frame(exposed)


def _white_level(frames: list[Frame]) -> float:
    """A high percentile of the linear values inside the masks, or 0 if there are none."""
    stride = len(frames) // _MAX_EXPOSURE_FRAMES + 1
    samples = []
    for frame in frames[::stride]:
        photograph = read_photograph(frame)
        pixels = photograph.linear
        if photograph.coverage is not None:
            pixels = pixels[photograph.coverage[..., 0] > 0]
        samples.append(pixels.flatten().numpy())
    if not any(sample.size for sample in samples):
        return 0
    return float(np.percentile(np.concatenate(samples), _WHITE_PERCENTILE))
