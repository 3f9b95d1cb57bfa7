"""A lighting as a small JSON file. docs/formats.md describes it."""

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
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight

FORMAT_VERSION = 1
_MOST_LIGHTS = 4096
_LAMPS: dict[str, Any] = {"point": PointLight, "directional": DirectionalLight}
_CURE = "docs/formats.md describes a lighting file."


def save_lights(path: str | PathLike[str], lights: Iterable[Light]) -> None:
    """Writes a lighting file. A map is referred to by its built-in name, or by its path from that file."""
    path = Path(path)
    write_bytes(path, lighting_json(lights, path.resolve().parent).encode())


def lighting_json(lights: Iterable[Light], folder: Path | None) -> str:
    """Without the `folder` that the text will be kept in, maps are named as if they lay beside it."""
    entries = ",\n".join("  " + json.dumps(_entry(light, folder), ensure_ascii=False) for light in lights)
    return f'{{"format_version": {FORMAT_VERSION}, "lights": [\n{entries}\n]}}\n'


def _entry(light: Light, folder: Path | None) -> dict[str, Any]:
    for name, kind in _LAMPS.items():
        if isinstance(light, kind):
            return {"type": name, **dataclasses.asdict(light)}
    if not isinstance(light, EnvironmentLight):
        raise InputError(f"expected a PointLight, DirectionalLight or EnvironmentLight, got {light!r}")
    if light.source is None:
        raise InputError("a map that was made in memory has no name to save. Write it to an .exr, and use from_file.")
    name = light.source
    if name not in BUILT_IN_MAPS:
        name = Path(os.path.relpath(name, folder)).as_posix() if folder else Path(name).name
    return {
        "type": "environment",
        "map": name,
        "rotation_deg": light.rotation_deg,
        "scale": light.scale,
        "up": light.up,
    }


def load_lights(path: str | PathLike[str]) -> list[Light]:
    """Reads a file from `save_lights` or from the viewer."""
    path = Path(path)
    content = read_json(path)
    with fields_of(path, _CURE):
        if content["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{path}: has format version {content['format_version']!r}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade nerfstudio-relight."
            )
        if not isinstance(content["lights"], list) or len(content["lights"]) > _MOST_LIGHTS:
            raise ValueError(f"expected a list of at most {_MOST_LIGHTS} lights")
    lights = []
    for index, entry in enumerate(content["lights"]):
        with fields_of(f"{path}, light {index}", _CURE):
            try:
                lights.append(_light(path.parent, {**entry}))
            except InputError as error:
                raise InputError(f"{path}, light {index}: {error}") from error
    return lights


def _light(folder: Path, fields: dict[str, Any]) -> Light:
    kind = fields.pop("type")
    if kind in _LAMPS:
        return _LAMPS[kind](**fields)
    if kind != "environment":
        raise ValueError(f"expected a type of point, directional or environment, got {kind!r}")
    name = fields.pop("map")
    if name in BUILT_IN_MAPS:
        return EnvironmentLight.built_in(name, **fields)
    return EnvironmentLight.from_file(find_file(folder, name), **fields)
