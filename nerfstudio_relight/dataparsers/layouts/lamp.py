"""Our own layout, for a phone and a lamp: nerfstudio's transforms.json with a light in each frame."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, StrictInt, model_validator

from nerfstudio_relight.dataparsers.capture import Capture, Frame
from nerfstudio_relight.dataparsers.layouts import nerfstudio
from nerfstudio_relight.dataparsers.layouts.transforms import FileName, read_frames
from nerfstudio_relight.dataparsers.mirror_ball import Ball, with_measured_lights
from nerfstudio_relight.files.schema import Number, Schema, Triple, check_version
from nerfstudio_relight.files.text import find_file, read_text
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight

LOOKED_FOR = "transforms.json whose frames have a light (for a flash, add `olat-data --light-on-camera True`)"
FORMAT_VERSION = 1


class _Light(Schema):
    position: Triple | None = None
    direction: Triple | None = None
    on_camera: bool = False
    mirror_ball: Triple | None = None
    intensity: Number | Triple = 1.0

    @model_validator(mode="after")
    def _has_one_placement(self) -> "_Light":
        if sum(map(bool, (self.position, self.direction, self.on_camera, self.mirror_ball))) != 1:
            raise ValueError("expected one of position, direction, on_camera and mirror_ball")
        return self


class _LampFrame(nerfstudio.NerfstudioFrame):
    light_format_version: Annotated[StrictInt, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    light: _Light
    lamp_off_path: FileName | None = None


def matches(place: Path) -> bool:
    """Whether there is a transforms file that mentions a light."""
    file = nerfstudio.main_file(place)
    return file is not None and '"light"' in read_text(file)


def read(place: Path, light_on_camera: bool = False) -> Capture:
    """Splits as the nerfstudio layout does. With `light_on_camera`, a frame that names no light is lit by a flash."""
    defaults = {"light": {"on_camera": True}} if light_on_camera else {}
    balls: dict[Path, Ball] = {}

    def frames_in(file: Path) -> list[Frame | Path]:
        def with_default_light(top_level: dict[str, Any]) -> dict[str, Any]:
            check_version(top_level, "light_format_version", FORMAT_VERSION, file)
            return defaults | top_level

        def lit_frame(fields: _LampFrame) -> Frame | Path:
            frame = nerfstudio.frame_of(file.parent, fields)
            if isinstance(frame, Path):
                return frame
            if fields.light.mirror_ball:
                balls[frame.image] = Ball(*fields.light.mirror_ball)
            lamp_off = find_file(file.parent, fields.lamp_off_path) if fields.lamp_off_path else None
            return dataclasses.replace(frame, light=_lamp(frame, fields.light), lamp_off=lamp_off)

        return read_frames(file, "nerfstudio", _LampFrame, lit_frame, with_default_light)

    capture = nerfstudio.read(place, frames_in)
    return with_measured_lights(capture, balls)


def _lamp(frame: Frame, light: _Light) -> Lamp:
    intensity = light.intensity if isinstance(light.intensity, list) else [light.intensity] * 3
    if light.position or light.on_camera:
        return PointLight(light.position or frame.camera_position(), intensity)
    return DirectionalLight(light.direction or (0, 0, 1), intensity)  # a mirror ball's direction is measured later
