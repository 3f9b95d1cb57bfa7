"""Lighting files: a list of lights as JSON. docs/formats.md describes them."""

import dataclasses
import json
import os
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.schema import Number, Schema, Triple, check_version, validate, warn_of_unknown_keys
from nerfstudio_relight.files.text import find_file, read_json
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight, Light, UpAxis
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight, SpotLight, source_radius

FORMAT_VERSION = 2
_MAX_LIGHTS = 4096
_LAMP_TYPES: dict[str, type[Lamp]] = {"point": PointLight, "directional": DirectionalLight, "spot": SpotLight}
_FORMAT_HINT = "docs/formats.md describes a lighting file."

_NotNegative = Annotated[Number, Field(ge=0)]
_Colour = Annotated[list[_NotNegative], Field(min_length=3, max_length=3)] | _NotNegative  # one number is a grey


class _PointEntry(Schema):
    """The fields of a `PointLight`."""

    type: Literal["point"]
    position: Triple
    intensity: _Colour = 1.0
    radius: Number = 0.0


class _SpotEntry(Schema):
    """The fields of a `SpotLight`."""

    type: Literal["spot"]
    position: Triple
    target: Triple
    intensity: _Colour = 1.0
    angle_deg: Number = SpotLight.angle_deg
    blend: Number = SpotLight.blend


class _DirectionalEntry(Schema):
    """The fields of a `DirectionalLight`."""

    type: Literal["directional"]
    direction: Triple
    irradiance: _Colour = 1.0
    angle_deg: Number = 0.0


class _EnvironmentEntry(Schema):
    """An `EnvironmentLight`, whose map is a built-in name or a path from the lighting file."""

    type: Literal["environment"]
    map: str
    rotation_deg: Number = 0.0
    scale: _NotNegative = 1.0
    up: UpAxis = "+z"


_Entry = _PointEntry | _SpotEntry | _DirectionalEntry | _EnvironmentEntry


class _LightingFile(Schema, extra="allow"):
    """A lighting file."""

    format_version: Literal[1, 2]
    lights: list[Annotated[_Entry, Field(discriminator="type")]] = Field(max_length=_MAX_LIGHTS)


def save_lights(path: str | PathLike[str], lights: Iterable[Light]) -> None:
    """Writes a lighting file. A map is referred to by its built-in name, or by its path relative to the file."""
    path = Path(path)
    write_bytes(path, lighting_json(lights, path.resolve().parent).encode())


def lighting_json(lights: Iterable[Light], folder: Path | None) -> str:
    """The text of a lighting file, one light a line.

    Paths of maps are relative to `folder`, where the file will be. With None, a map is given by its file name alone.
    """
    lights = list(lights)
    entries = ",\n".join("  " + json.dumps(_to_entry(light, folder), ensure_ascii=False) for light in lights)
    version = FORMAT_VERSION if any(map(_needs_version_2, lights)) else 1  # so that older releases can read it
    return f'{{"format_version": {version}, "lights": [\n{entries}\n]}}\n'


def _needs_version_2(light: Light) -> bool:
    return isinstance(light, SpotLight) or (isinstance(light, Lamp) and source_radius(light) > 0)


def _to_entry(light: Light, folder: Path | None) -> dict[str, Any]:
    for name, lamp_type in _LAMP_TYPES.items():
        if isinstance(light, lamp_type):
            fields = dataclasses.asdict(light)
            if not _needs_version_2(light):
                fields = {key: value for key, value in fields.items() if key not in ("radius", "angle_deg")}
            return {"type": name, **fields}
    if not isinstance(light, EnvironmentLight):
        raise InputError(f"expected a PointLight, SpotLight, DirectionalLight or EnvironmentLight, got {light!r}")
    if light.source is None:
        raise InputError("a map that was made in memory has no name to save. Write it to an .exr, and use from_file.")
    return {
        "type": "environment",
        "map": _map_name(light.source, folder),
        "rotation_deg": light.rotation_deg,
        "scale": light.scale,
        "up": light.up,
    }


def _map_name(source: str, folder: Path | None) -> str:
    if source in BUILT_IN_MAPS:
        return source
    if folder is None:
        return Path(source).name
    return Path(os.path.relpath(source, folder)).as_posix()


def load_lights(path: str | PathLike[str]) -> list[Light]:
    """Reads a file from `save_lights` or from the viewer."""
    path = Path(path)
    return read_lights(path, lambda name: load_map(name, path.parent, rotation_deg=0.0, scale=1.0, up="+z"))


def read_lights(path: Path, find_map: Callable[[str], EnvironmentLight]) -> list[Light]:
    """Reads a lighting file. `find_map` gives the map that an entry names, or raises InputError."""
    content = read_json(path)
    check_version(content, "format_version", FORMAT_VERSION, path)
    lighting = validate(_LightingFile, content, path, _FORMAT_HINT)
    warn_of_unknown_keys(lighting, path)
    lights = []
    faults = []
    for index, entry in enumerate(lighting.lights):
        try:
            lights.append(_from_entry(entry, find_map))
        except InputError as error:
            faults.append(f"lights[{index}]: {error}")
    if faults:
        raise InputError(f"{path}, " + "\n".join(faults))
    return lights


def _from_entry(entry: _Entry, find_map: Callable[[str], EnvironmentLight]) -> Light:
    if isinstance(entry, _EnvironmentEntry):
        found = find_map(entry.map)
        return EnvironmentLight(found.radiance, entry.rotation_deg, entry.scale, entry.up, found.source)
    return _LAMP_TYPES[entry.type](**entry.model_dump(exclude={"type"}))


def load_map(name: str, folder: Path, *, rotation_deg: float, scale: float, up: UpAxis) -> EnvironmentLight:
    """The built-in map called `name`, in any letter case, or else the one in that file, looked for from `folder`."""
    if name.lower() in BUILT_IN_MAPS:
        return EnvironmentLight.built_in(name.lower(), rotation_deg, scale, up)
    try:
        path = find_file(folder, name)
        is_file = path.is_file()
    except (OSError, ValueError):  # a name that no file can have
        is_file = False
    if not is_file:
        raise InputError(
            f"{folder / name}: there is no such file. Give a map's path, or one of {', '.join(BUILT_IN_MAPS)}."
        )
    return EnvironmentLight.from_file(path, rotation_deg, scale, up)
