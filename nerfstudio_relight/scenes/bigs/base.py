"""What all BiGS models share: lights that are limited to what the capture covered."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar

from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.lighting.coverage import Coverage
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, world_patches
from nerfstudio_relight.lighting.lights import Lamp, light_table
from nerfstudio_relight.lighting.patches import Patches, group_directions
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.scene import LightingT, SplatScene

_MERGED_LIGHTS = 128


class OlatScene(SplatScene[LightingT]):
    """A scene learned from one-light-at-a-time (OLAT) photographs, after BiGS (Liu et al., 3DV 2025).

    It scales each light by the capture's gain, and fades those from directions that the capture never lit.
    """

    components = ("albedo", "direct", "indirect", "scattering")
    _max_unmerged_lights: ClassVar[int] = 512
    """Time and memory grow with the number of lights, so a capture's own light is clustered if it has more."""

    def __init__(self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo) -> None:
        super().__init__(parameters, capture_info)
        if not capture_info.lights:
            raise ValueError("it lists no training lights")
        self._coverage_cache: LastValueCache[Coverage] = LastValueCache()

    @abc.abstractmethod
    def _lamp_lighting(self, lights: LightTable, lamp: Lamp | None = None) -> LightingT:
        """The lighting from point and distant lights, to which the capture's gain has been applied.

        If the table is that of one `lamp`, the lamp gives its size and its cone.
        """

    @abc.abstractmethod
    def _environment_lighting(self, patches: Patches) -> LightingT:
        """The lighting from a map in the world frame, to which the capture's gain has been applied."""

    def training_lights(self) -> LightTable:
        """The capture's lights in its own units, on the scene's device."""
        return LightTable(self.splats.centre.new_tensor(self.capture_info.lights))

    def training_directions(self) -> Float[Tensor, "L 3"]:
        """The unit world direction from the scene's centre to each training light."""
        directions, _ = self.training_lights().seen_from(self.splats.centre)
        return directions

    def lit_share(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        coverage = self._coverage_cache.get(None, lambda: Coverage(self.training_directions()))
        return coverage.weights(directions.to(self.device)).to(directions.device)

    def _compute_lighting(self, light: Light | None) -> LightingT:
        centre = self.splats.centre
        gain = self.capture_info.gain
        if light is None:
            own_light = mean_of_lights(self.training_lights(), centre, self._max_unmerged_lights)
            return self._lamp_lighting(own_light.scaled(gain))
        if isinstance(light, EnvironmentLight):
            patches = world_patches(light, centre.device)
            weights = gain * self.lit_share(patches.directions)[:, None]
            return self._environment_lighting(dataclasses.replace(patches, irradiance=patches.irradiance * weights))
        table = light_table([light], self.capture_info.centre).to(centre.device)
        directions, _ = table.seen_from(centre)
        weights = gain * self.lit_share(directions)[:, None]
        return self._lamp_lighting(table.scaled(weights), light)


def mean_of_lights(lights: LightTable, centre: Float[Tensor, "3"], most: int) -> LightTable:
    """All L lights at once, each at 1 / L of its brightness. More than `most` are merged, as seen from `centre`."""
    dimmed = lights.scaled(1 / len(lights))
    if len(dimmed) <= most:
        return dimmed
    return _merge_neighbours(dimmed, centre, min(most, _MERGED_LIGHTS))


def _merge_neighbours(lights: LightTable, centre: Float[Tensor, "3"], count: int) -> LightTable:
    """One light for each cluster of directions, which gives `centre` the irradiance of the whole cluster."""
    directions, irradiance = lights.seen_from(centre)
    clusters = group_directions(directions, irradiance.sum(-1), count)
    _, labels = clusters.unique(return_inverse=True)  # drops empty clusters
    sizes = labels.bincount()[:, None]
    row_sums = lights.packed.new_zeros(len(sizes), LightTable.COLUMNS).index_add(0, labels, lights.packed)
    merged = LightTable(row_sums / sizes)
    cluster_irradiance = irradiance.new_zeros(len(sizes), 3).index_add(0, labels, irradiance)
    _, merged_irradiance = merged.seen_from(centre)
    return merged.scaled(cluster_irradiance / merged_irradiance.clamp(min=1e-30))
