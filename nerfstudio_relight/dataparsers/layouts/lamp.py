"""Our own layout, for a phone and a lamp: nerfstudio's transforms.json with a light in each frame."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

from nerfstudio_relight.dataparsers.capture import Capture, Frame
from nerfstudio_relight.dataparsers.layouts import nerfstudio
from nerfstudio_relight.dataparsers.mirror_ball import measured_light
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import find_file, read_text
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight

LOOKED_FOR = "transforms.json whose frames have a light (for a flash, add `olat-data --light-on-camera True`)"
FORMAT_VERSION = 1


def matches(place: Path) -> bool:
    """Whether there is a transforms file that mentions a light."""
    file = nerfstudio.main_file(place)
    return file is not None and '"light"' in read_text(file)


def read(place: Path, light_on_camera: bool = False) -> Capture:
    """Splits as the nerfstudio layout does. With `light_on_camera`, a frame that names no light is lit by a flash."""
    defaults = {"light": {"on_camera": True}} if light_on_camera else {}
    return nerfstudio.read(place, read_frame=functools.partial(_frame, defaults))


def _frame(defaults: dict[str, Any], folder: Path, fields: dict[str, Any]) -> Frame | Path:
    if fields.get("light_format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise ValueError(
            f"its lights are of format version {fields['light_format_version']}; upgrade nerfstudio-relight"
        )
    frame = nerfstudio.frame_of(folder, fields)
    if isinstance(frame, Path):
        return frame
    if fields.get("lamp_off_path"):
        frame = dataclasses.replace(frame, lamp_off=find_file(folder, fields["lamp_off_path"]))
    light_fields = (defaults | fields)["light"]
    try:
        return dataclasses.replace(frame, light=_light(frame, **light_fields))
    except InputError as error:
        # `read_frames` adds the file and the frame's index to a ValueError.
        raise ValueError(str(error).rstrip(".")) from error


def _light(frame: Frame, intensity: Any = 1.0, **placement: Any) -> Lamp:
    match list(placement.items()):
        case [("position", position)]:
            return PointLight(position, intensity)
        case [("direction", direction)]:
            return DirectionalLight(direction, intensity)
        case [("on_camera", True)]:
            return PointLight(frame.camera_position(), intensity)
        case [("mirror_ball", ball)]:
            return dataclasses.replace(measured_light(frame, ball), irradiance=intensity)
    raise ValueError(
        f"expected a light with one of position, direction, on_camera and mirror_ball, got {list(placement)}"
    )
