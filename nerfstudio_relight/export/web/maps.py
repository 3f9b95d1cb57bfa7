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
from nerfstudio_relight.geometry.rotations import frame_around
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight, Light, up_frame
from nerfstudio_relight.lighting.patches import Patches, map_directions
from nerfstudio_relight.lighting.procedural import procedural_map
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.scene import Scene

_CAPTURED = "captured"
_BUILT_IN_IRRADIANCE = 3.0  # about what each built-in map gives a surface that faces its light
_MAX_BACKDROP_HEIGHT = 512
_BACKDROP_STEP = 1 / 48  # in stops
_BACKDROP_BLACK = 2**-14  # of the map's mean
_BRIGHTEST_HALF = 6e4
_DIRECTION_STEP = 2**-14
_PREFILTERED_STEP = 1 / 48  # in stops


class PageMaps:
    """The light that PRTGS recovered, the maps among `lights`, and the built-in ones, scaled to `irradiance`."""

    def __init__(self, scene: Scene, lights: Sequence[Light], irradiance: float) -> None:
        self.entries: list[dict[str, Any]] = []
        """Each map's `MapEntry` in the manifest."""
        self.tables: dict[str, Rounded] = {}
        self.captured_light: EnvironmentLight | None = None
        self._prefilter = scene.map_table if isinstance(scene, PrtScene) else None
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
        prefiltered = None if self._prefilter is None else self._prefilter(EnvironmentLight(radiance))
        self._add(name, Patches.of(radiance), prefiltered, radiance, scale)

    def _add_captured(self, scene: PrtScene, light: EnvironmentLight) -> None:
        """As the scene itself shades with it: a block for each pixel of its small map, and a patch for each sun."""
        own = scene.own_light()
        suns = own.suns.to("cpu")
        sky = own.sky_irradiance().cpu()
        sky_directions = map_directions(*sky.shape[:2]).flatten(0, 1)
        # The page reads a patch's spread off its blocks, so a sun is two blocks, as far apart as gives its own.
        axes = suns.vector @ up_frame(light.up).T
        cosines = (1 - 2 * suns.spread).clamp(min=0)
        sideways = frame_around(axes)[:, 0] * (1 - cosines**2).sqrt()
        sun_labels = torch.arange(len(suns))
        patches = Patches(
            directions=torch.cat([cosines * axes + sideways, cosines * axes - sideways, sky_directions]),
            irradiance=torch.cat([suns.colour / 2, suns.colour / 2, sky.flatten(0, 1)]),
            labels=torch.cat([sun_labels, sun_labels, torch.full((len(sky_directions),), len(suns))]),
            count=len(suns) + 1,
            suns=len(suns),
        )
        self._add(self._new_name(light, _CAPTURED), patches, scene.own_table().cpu(), light.radiance, 1.0)

    def _add(
        self, name: str, patches: Patches, prefiltered: Tensor | None, radiance: Float[Tensor, "H W 3"], scale: float
    ) -> None:
        """`prefiltered` is PRTGS's table of the map without its suns."""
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
        if prefiltered is not None:
            stops = (prefiltered / unit).clamp(_BACKDROP_BLACK, _BRIGHTEST_HALF).log2()
            tables["prefiltered"] = Rounded(stops, _PREFILTERED_STEP)
        self.tables |= {f"maps/{name}/{part}": table for part, table in tables.items()}


def _source_of(light: EnvironmentLight) -> str | int:
    return light.source or id(light.radiance)


def _shrunk(radiance: Float[Tensor, "H W 3"]) -> Float[Tensor, "h w 3"]:
    size = (min(radiance.shape[0], _MAX_BACKDROP_HEIGHT), min(radiance.shape[1], 2 * _MAX_BACKDROP_HEIGHT))
    return adaptive_avg_pool2d(radiance.permute(2, 0, 1), size).permute(1, 2, 0)
