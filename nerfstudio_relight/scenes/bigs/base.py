"""What the two BiGS models share: learned light transfer, and lights limited to what the capture covered."""

import abc
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.lighting.coverage import Coverage
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, world_patches
from nerfstudio_relight.lighting.lights import light_table, scaled, seen_from
from nerfstudio_relight.lighting.patches import Patches, group_directions
from nerfstudio_relight.ops.shading import transfer
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.scene import SplatScene

_MOST_OWN_LIGHTS = 512


@dataclass(frozen=True)
class ShadingTerms:
    """The highest SH degree of each term that takes part, or -1 for none. Training raises them; a finished scene uses
    all that it stores."""

    direct: int = 4
    indirect: int = 4
    scattering: int = 4
    shadows: bool = True


class BigsLighting(NamedTuple):
    """The light that reaches each primitive from a group of lights."""

    lights: Float[Tensor, "L 8"]
    direct: Float[Tensor, "L N"]
    """The share of each light's irradiance that arrives directly."""
    indirect: Float[Tensor, "N 3"]
    """The radiance sent out of light that arrived by other paths."""
    gathered: Any = None
    """What a model has summed over the lights ahead of time."""


class OlatScene(SplatScene[BigsLighting]):
    components = ("albedo", "direct", "indirect", "scattering")

    def __init__(
        self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, bands: ShadingTerms | None = None
    ) -> None:
        super().__init__(parameters, capture_info)
        if not capture_info.lights:
            raise ValueError("it lists no training lights")
        self.bands = bands or ShadingTerms()
        self.albedo = parameters["albedo"].sigmoid()
        self._coverage: LastValueCache[Coverage] = LastValueCache()

    @abc.abstractmethod
    def shade_for_training(self, lights: Float[Tensor, "L 8"], eye: Tensor) -> tuple[Float[Tensor, "N 3"], Tensor]:
        """Differentiable radiance under training lights, and the model's penalty for being unphysical."""

    @abc.abstractmethod
    def _from_lamps(self, lights: Float[Tensor, "L 8"]) -> BigsLighting: ...

    @abc.abstractmethod
    def _from_sky(self, patches: Patches) -> BigsLighting: ...

    @abc.abstractmethod
    def _reflected(self, incident: BigsLighting, eye: Tensor) -> Float[Tensor, "N 3"]: ...

    def training_lights(self) -> Float[Tensor, "L 8"]:
        return self.splats.centre.new_tensor(self.capture_info.lights)

    def lit_share(self, directions: Tensor) -> Tensor:
        coverage = self._coverage.get(None, lambda: Coverage(seen_from(self.splats.centre, self.training_lights())[0]))
        return coverage.weights(directions.to(self.albedo.device)).to(directions.device)

    def _transfer(self, lights: Tensor) -> tuple[Tensor, Tensor]:
        direct, indirect = self.parameters["direct"], self.parameters["indirect"]
        direct_used = min((self.bands.direct + 1) ** 2, direct.shape[-1])
        indirect_used = min((self.bands.indirect + 1) ** 2, indirect.shape[-1])
        return transfer(self.splats.means, direct, direct_used, indirect, indirect_used, lights)

    def _incident(self, light: Light | None) -> BigsLighting:
        centre, gain = self.splats.centre, self.capture_info.gain
        if light is None:
            return self._from_lamps(scaled(self._mean_of_training_lights(), gain))
        if isinstance(light, EnvironmentLight):
            patches = world_patches(light, centre.device)
            weights = gain * self.lit_share(patches.directions)[:, None]
            return self._from_sky(dataclasses.replace(patches, irradiance=patches.irradiance * weights))
        table = light_table([light]).to(centre.device)
        return self._from_lamps(scaled(table, gain * self.lit_share(seen_from(centre, table)[0])[:, None]))

    def _mean_of_training_lights(self) -> Tensor:
        table = scaled(self.training_lights(), 1 / len(self.capture_info.lights))
        if len(table) <= _MOST_OWN_LIGHTS:
            return table
        # Neighbours are merged, since time and memory grow with the number of lights.
        directions, irradiance = seen_from(self.splats.centre, table)
        labels = group_directions(directions, irradiance.sum(-1), _MOST_OWN_LIGHTS // 4).unique(return_inverse=True)[1]
        counts = labels.bincount()[:, None]
        merged = table.new_zeros(len(counts), 8).index_add(0, labels, table) / counts
        total = irradiance.new_zeros(len(counts), 3).index_add(0, labels, irradiance)
        return scaled(merged, total / seen_from(self.splats.centre, merged)[1].clamp(min=1e-30))

    def _radiance(self, incident: BigsLighting, eye: Tensor) -> Tensor:
        return self._reflected(incident, eye) + incident.indirect

    def _component(self, name: str, incidents: list[BigsLighting], eye: Tensor) -> Tensor:
        if name == "albedo":
            return self.albedo
        if name == "indirect":
            return self._total([group.indirect for group in incidents])
        direct = self._total([self._direct_radiance(group) for group in incidents])
        if name == "direct":
            return direct
        return self._total([self._reflected(group, eye) for group in incidents]) - self.albedo * direct

    def _direct_radiance(self, incident: BigsLighting) -> Tensor:
        """What a white primitive with no scattering would send out."""
        total = torch.zeros_like(self.albedo)
        for light, share in zip(incident.lights, incident.direct):
            falloff = (light[:3] - self.splats.means).square().sum(-1).clamp(min=1e-24) ** -1 if light[3] else 1
            total += (share * falloff)[:, None] * light[4:7]
        return total
