"""Reflectance transformation imaging: sRGB photographs from one view, and an .lp file of light directions."""

import re
import warnings
from pathlib import Path

from nerfstudio_relight.dataparsers.capture import Capture, Frame, hold_out, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import find_file, first_file, read_lines, split_row
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "a file named *.lp"


def _light_files(place: Path) -> list[Path]:
    files = sorted(place.iterdir()) if place.is_dir() else [place]
    return [file for file in files if file.suffix.lower() == ".lp" and not file.name.startswith(".")]


def matches(place: Path) -> bool:
    """Whether `place` is an .lp file, or a folder that has one."""
    return bool(_light_files(place))


def read(place: Path) -> Capture:
    """The images that the .lp file lists, every eighth held out."""
    path, *others = _light_files(place)
    if others:
        raise InputError(f"{place}: holds both {path.name} and {others[0].name}. Give --data the .lp file to use.")
    rows = _image_rows(path)
    mask = first_file([find_file(path.parent, "mask.png")])
    listed: list[Frame | Path] = []
    for number, line in rows:
        name, direction = split_row(path, number, line, 3)
        if not name or not any(direction):
            raise InputError(
                f"{path}, line {number}: expected a file name and x y z, got {line[:80]!r}. Mend that line."
            )
        image = find_file(path.parent, name)
        light = DirectionalLight(direction)
        listed.append(single_view_frame(image, light, mask=mask) if image.is_file() else image)
    return hold_out(listed)


def _image_rows(path: Path) -> list[tuple[int, str]]:
    """The numbered lines of an .lp file, without the count of images that usually comes first."""
    lines = read_lines(path)
    if not lines:
        return []
    (_, first_line), *rows = lines
    if not re.fullmatch(r'"?\d{1,9}"?', first_line):
        return lines
    count = int(first_line.strip('"'))
    if count != len(rows):
        warnings.warn(f"{path}: says {count} images but has {len(rows)} rows. The rows are used.", stacklevel=3)
    return rows
