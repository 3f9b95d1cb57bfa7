"""Lighting files: a list of lights as JSON. docs/formats.md describes them."""

import dataclasses
import json
import os
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.text import fields_of, find_file, read_json
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight, Light
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight

FORMAT_VERSION = 1
_MAX_LIGHTS = 4096
_LAMP_TYPES: dict[str, type[Lamp]] = {"point": PointLight, "directional": DirectionalLight}
_FORMAT_HINT = "docs/formats.md describes a lighting file."


def save_lights(path: str | PathLike[str], lights: Iterable[Light]) -> None:
    """Writes a lighting file. A map is referred to by its built-in name, or by its path relative to the file."""
    path = Path(path)
    write_bytes(path, lighting_json(lights, path.resolve().parent).encode())


def lighting_json(lights: Iterable[Light], folder: Path | None) -> str:
    """The text of a lighting file, one light a line.

    Paths of maps are relative to `folder`, where the file will be. With None, a map is given by its file name alone.
    """
    entries = ",\n".join("  " + json.dumps(_to_entry(light, folder), ensure_ascii=False) for light in lights)
    return f'{{"format_version": {FORMAT_VERSION}, "lights": [\n{entries}\n]}}\n'


def _to_entry(light: Light, folder: Path | None) -> dict[str, Any]:
    for name, lamp_type in _LAMP_TYPES.items():
        if isinstance(light, lamp_type):
            return {"type": name, **dataclasses.asdict(light)}
    if not isinstance(light, EnvironmentLight):
        raise InputError(f"expected a PointLight, DirectionalLight or EnvironmentLight, got {light!r}")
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
    content = read_json(path)
    with fields_of(path, _FORMAT_HINT):
        if content["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{path}: has format version {content['format_version']!r}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade nerfstudio-relight."
            )
        if not isinstance(content["lights"], list) or len(content["lights"]) > _MAX_LIGHTS:
            raise ValueError(f"expected a list of at most {_MAX_LIGHTS} lights")
    lights = []
    for index, entry in enumerate(content["lights"]):
        with fields_of(f"{path}, light {index}", _FORMAT_HINT):
            try:
                lights.append(_from_entry(path.parent, {**entry}))
            except InputError as error:
                raise InputError(f"{path}, light {index}: {error}") from error
    return lights


def _from_entry(folder: Path, fields: dict[str, Any]) -> Light:
    kind = fields.pop("type")
    if kind in _LAMP_TYPES:
        return _LAMP_TYPES[kind](**fields)
    if kind != "environment":
        raise ValueError(f"expected a type of point, directional or environment, got {kind!r}")
    name = fields.pop("map")
    if name in BUILT_IN_MAPS:
        return EnvironmentLight.built_in(name, **fields)
    return EnvironmentLight.from_file(find_file(folder, name), **fields)
