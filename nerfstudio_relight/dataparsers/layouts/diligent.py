"""Single-view DiLiGenT: linear 16-bit images, with each light's direction and intensity in text files."""

import dataclasses
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.capture import Capture, Frame, hold_out, read_photograph, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import find_file, first_file, read_lines, split_row
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "light_directions.txt, light_intensities.txt and filenames.txt"
_WHITE_PERCENTILE = 99.9
_MAX_EXPOSURE_FRAMES = 100  # how many images are read to find the white level


def matches(folder: Path) -> bool:
    """Whether there is a file of light directions."""
    return (folder / "light_directions.txt").is_file()


def read(folder: Path) -> Capture:
    """The listed images, every eighth held out."""
    return with_auto_exposure(hold_out(listed_frames(folder)))


def listed_frames(folder: Path) -> list[Frame | Path]:
    """One view's frames. Each image is divided by its light's intensity, so that every light has irradiance 1."""
    names = [line.strip('"') for _, line in read_lines(folder / "filenames.txt")]
    directions = _read_table(folder / "light_directions.txt", len(names), positive=False)
    intensities = _read_table(folder / "light_intensities.txt", len(names), positive=True)
    mask = first_file([find_file(folder, "mask.png")])
    listed: list[Frame | Path] = []
    for name, direction, intensity in zip(names, directions, intensities):
        image = find_file(folder, name)
        if image.is_file():
            gain = tuple(1 / value for value in intensity)
            listed.append(single_view_frame(image, DirectionalLight(direction), mask=mask, linear=True, gain=gain))
        else:
            listed.append(image)
    return listed


def _read_table(path: Path, count: int, positive: bool) -> list[list[float]]:
    """`count` rows of three numbers: intensities if `positive`, and otherwise directions."""
    rows = []
    for number, line in read_lines(path):
        leading_text, values = split_row(path, number, line, 3)
        is_valid = min(values) > 0 if positive else any(values)
        if leading_text or not is_valid:
            wanted = "three positive numbers" if positive else "a direction, x y z"
            raise InputError(f"{path}, line {number}: expected {wanted}, got {line[:80]!r}. Mend that line.")
        rows.append(values)
    if len(rows) != count:
        raise InputError(f"{path}: has {len(rows)} rows, but filenames.txt has {count}. Give each image one row.")
    return rows


def with_auto_exposure(capture: Capture) -> Capture:
    """The files have no white level, so the 99.9th percentile of the training pixels in the mask becomes white."""
    white = _white_level(capture.train) or 1

    def exposed(frame: Frame) -> Frame:
        return dataclasses.replace(frame, gain=tuple(value / white for value in frame.gain))

    train = [exposed(frame) for frame in capture.train]
    test = [exposed(frame) for frame in capture.test]
    return Capture(train, test, capture.missing)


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
