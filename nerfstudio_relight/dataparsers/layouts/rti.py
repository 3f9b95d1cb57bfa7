"""Reflectance transformation imaging: sRGB photographs from one view, and an .lp file of light directions."""

import re
import warnings
from pathlib import Path

from nerfstudio_relight.dataparsers.capture import Capture, Frame, hold_out, single_view_frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import find_file, read_lines, split_row
from nerfstudio_relight.lighting.lights import DirectionalLight

LOOKED_FOR = "a file named *.lp"


def _light_files(place: Path) -> list[Path]:
    files = sorted(place.iterdir()) if place.is_dir() else [place]
    return [file for file in files if file.suffix.lower() == ".lp" and not file.name.startswith(".")]


def matches(place: Path) -> bool:
    return bool(_light_files(place))


def read(place: Path) -> Capture:
    path, *others = _light_files(place)
    if others:
        raise InputError(f"{place}: holds both {path.name} and {others[0].name}. Give --data the .lp file to use.")
    lines = read_lines(path)
    if lines and re.fullmatch(r'"?\d{1,9}"?', lines[0][1]):
        count = int(lines.pop(0)[1].strip('"'))
        if count != len(lines):
            warnings.warn(f"{path}: says {count} images but has {len(lines)} rows. The rows are used.", stacklevel=2)
    mask = find_file(path.parent, "mask.png")
    listed: list[Frame | Path] = []
    for number, line in lines:
        name, direction = split_row(path, number, line, 3)
        if not name or not any(direction):
            raise InputError(
                f"{path}, line {number}: expected a file name and x y z, got {line[:80]!r}. Mend that line."
            )
        image = find_file(path.parent, name)
        light = DirectionalLight(direction)
        listed.append(
            single_view_frame(image, light, mask=mask if mask.is_file() else None) if image.is_file() else image
        )
    return hold_out(listed)
