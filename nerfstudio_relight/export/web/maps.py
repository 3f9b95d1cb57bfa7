"""The environment maps that go into a page, in the form that app/lighting/maps.js takes."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from nerfstudio_relight.export.web.model import Rounded
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight, Light, up_frame
from nerfstudio_relight.lighting.glossy import prefilter
from nerfstudio_relight.lighting.patches import BLOCKS, Patches, map_directions, row_solid_angles
from nerfstudio_relight.lighting.procedural import procedural_map
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.scene import Scene

_CAPTURED = "captured"
_BUILT_IN_IRRADIANCE = 3.0  # about what each built-in map gives a surface that faces its light
_MAX_BACKDROP_HEIGHT = 512
_BACKDROP_STEP = 1 / 48  # in stops
_BACKDROP_BLACK = 2**-14  # of the map's mean
_DIRECTION_STEP = 2**-14


class PageMaps:
    """The light that PRTGS recovered, the maps among `lights`, and the built-in ones, scaled to `irradiance`."""

    def __init__(self, scene: Scene, lights: Sequence[Light], irradiance: float) -> None:
        self.entries: list[dict[str, Any]] = []
        """Each map's `MapEntry` in the manifest."""
        self.tables: dict[str, Rounded] = {}
        self.captured_light: EnvironmentLight | None = None
        self._is_prefiltered = isinstance(scene, PrtScene)
        self._name_by_source: dict[str | int, str] = {name: name for name in BUILT_IN_MAPS}

        if isinstance(scene, PrtScene):
            self.captured_light = scene.environment()
            self._add_captured(scene, self.captured_light)
        for light in lights:
            if isinstance(light, EnvironmentLight) and _source_of(light) not in self._name_by_source:
                name = self._new_name(light, Path(light.source or "map").name)
                self._add_image(name, light.radiance, light.scale or 1.0)
        for name in BUILT_IN_MAPS:
            self._add_image(name, procedural_map(name), irradiance / _BUILT_IN_IRRADIANCE)

    def named(self, light: Light) -> Light:
        """The light, with its name in the page for a source if it is a map."""
        if not isinstance(light, EnvironmentLight):
            return light
        return dataclasses.replace(light, source=self._name_by_source[_source_of(light)])

    def _new_name(self, light: EnvironmentLight, wanted: str) -> str:
        """Names a map. Files of one name in several folders are numbered."""
        name = wanted
        copies = 1
        while name in self._name_by_source.values():
            copies += 1
            name = f"{wanted} ({copies})"
        self._name_by_source[_source_of(light)] = name
        return name

    def _add_image(self, name: str, radiance: Float[Tensor, "H W 3"], scale: float) -> None:
        patches = Patches.of(radiance)
        sky = patches.irradiance * (patches.labels >= patches.suns)[:, None]
        self._add(name, patches, sky.view(*BLOCKS, 3), radiance, scale)

    def _add_captured(self, scene: PrtScene, light: EnvironmentLight) -> None:
        """As the scene itself shades with it: a block for each pixel of its small map, and one for its sun."""
        radiance = scene.parameters["environment"].cpu()
        height, width = radiance.shape[:2]
        sky = radiance * row_solid_angles(height, width)[:, None, None]
        sun_direction, sun_irradiance = scene.parameters["sun"].cpu()[None].split(3, -1)
        patches = Patches(
            directions=torch.cat([sun_direction @ up_frame(light.up).T, map_directions(height, width).flatten(0, 1)]),
            irradiance=torch.cat([sun_irradiance, sky.flatten(0, 1)]),
            labels=torch.arange(1 + height * width).clamp(max=1),
            count=2,
            suns=1,
        )
        self._add(self._new_name(light, _CAPTURED), patches, sky, light.radiance, 1.0)

    def _add(
        self, name: str, patches: Patches, sky: Float[Tensor, "h w 3"], radiance: Float[Tensor, "H W 3"], scale: float
    ) -> None:
        """`sky` is the irradiance from each pixel of a small map, without the suns."""
        # In units of its mean radiance, any map fits in half floats.
        unit = float(patches.irradiance.mean(-1).sum()) / (4 * math.pi) or 1.0
        self.entries.append(
            {"name": name, "suns": patches.suns, "patches": patches.count, "unit": unit, "scale": scale}
        )
        tables = {
            "directions": Rounded(patches.directions, _DIRECTION_STEP),
            "irradiance": Rounded(patches.irradiance / unit),
            "labels": Rounded(patches.labels[:, None], 1),
            "backdrop": Rounded((_shrunk(radiance) / unit).clamp(min=_BACKDROP_BLACK).log2(), _BACKDROP_STEP),
        }
        if self._is_prefiltered:
            tables["prefiltered"] = Rounded(prefilter(sky / unit).half())
        self.tables |= {f"maps/{name}/{part}": table for part, table in tables.items()}


def _source_of(light: EnvironmentLight) -> str | int:
    return light.source or id(light.radiance)


def _shrunk(radiance: Float[Tensor, "H W 3"]) -> Float[Tensor, "h w 3"]:
    size = (min(radiance.shape[0], _MAX_BACKDROP_HEIGHT), min(radiance.shape[1], 2 * _MAX_BACKDROP_HEIGHT))
    return adaptive_avg_pool2d(radiance.permute(2, 0, 1), size).permute(1, 2, 0)
