"""What the two BiGS models share: learned light transfer, and lights limited to what the capture covered."""

import abc
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.lighting.coverage import Coverage
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, world_patches
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.lighting.patches import Patches, group_directions
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.shading import transfer
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.scene import SplatScene

# Time and memory grow with the number of lights, so a capture's own light is clustered if it has too many.
_MAX_UNMERGED_LIGHTS = 512
_MERGED_LIGHTS = 128


@dataclass(frozen=True, kw_only=True)
class ShadingTerms:
    """Which terms of the shading take part: the highest SH degree of each, or None for a term that is off.

    Training raises the degrees step by step. The defaults use all that a scene stores.
    """

    direct_degree: int | None = 4
    """Of the direct transfer, T_dir."""
    indirect_degree: int | None = 4
    """Of the indirect transfer, T_ind."""
    scattering_degree: int | None = 4
    """Of the scattering, s. `BigsScene` has no degrees of s: there, None only stops its gradient."""
    shadows: bool = True
    """Whether the splats shadow each other, which they do only in `BigsScene`."""


class BigsLighting(NamedTuple):
    """The light that reaches each splat from a group of lights."""

    lights: LightTable
    direct: Float[Tensor, "L N"]
    """The share of each light's irradiance that arrives directly."""
    indirect: Float[Tensor, "N 3"]
    """The outgoing radiance due to light that arrived by other paths."""
    reflected_sh: Float[Tensor, "N 3 K"] | None = None
    """The reflection of the direct light as SH in the view direction, if it was summed over the lights in advance."""


class OlatScene(SplatScene[BigsLighting]):
    """A scene learned from one-light-at-a-time (OLAT) photographs, after BiGS (Liu et al., 3DV 2025).

    Each splat stores its direct and indirect transfer, T_dir and T_ind, as SH in the world direction of the light.
    A subclass says how the direct light is reflected.
    """

    components = ("albedo", "direct", "indirect", "scattering")

    def __init__(
        self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, terms: ShadingTerms | None = None
    ) -> None:
        super().__init__(parameters, capture_info)
        if not capture_info.lights:
            raise ValueError("it lists no training lights")
        self.terms = terms or ShadingTerms()
        self.albedo = parameters["albedo"].sigmoid()
        self._coverage_cache: LastValueCache[Coverage] = LastValueCache()

    @abc.abstractmethod
    def shade_for_training(self, lights: LightTable, eye: Tensor) -> tuple[Float[Tensor, "N 3"], Float[Tensor, ""]]:
        """Shades differentiably under one photograph's lights, given in the capture's units.

        Returns:
            The linear radiance of each splat towards the world point `eye`, and the penalty on unphysical values.
        """

    @abc.abstractmethod
    def _lamp_lighting(self, lights: LightTable) -> BigsLighting:
        """The lighting from point and distant lights, to which the capture's gain has been applied."""

    @abc.abstractmethod
    def _environment_lighting(self, patches: Patches) -> BigsLighting:
        """The lighting from a map in the world frame, to which the capture's gain has been applied."""

    @abc.abstractmethod
    def _reflected_radiance(self, lighting: BigsLighting, eye: Tensor) -> Float[Tensor, "N 3"]:
        """The direct light that each splat sends on towards `eye`."""

    def training_lights(self) -> LightTable:
        """The capture's lights in its own units, on the scene's device."""
        return LightTable(self.splats.centre.new_tensor(self.capture_info.lights))

    def training_directions(self) -> Float[Tensor, "L 3"]:
        """The unit world direction from the scene's centre to each training light."""
        directions, _ = self.training_lights().seen_from(self.splats.centre)
        return directions

    def lit_share(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        coverage = self._coverage_cache.get(None, lambda: Coverage(self.training_directions()))
        return coverage.weights(directions.to(self.albedo.device)).to(directions.device)

    def _transfer(self, lights: LightTable) -> tuple[Float[Tensor, "L N"], Float[Tensor, "N 3"]]:
        """T_dir for each light, not clamped; and the sum over the lights of irradiance * max(T_ind, 0)."""
        direct = self.parameters["direct"]
        indirect = self.parameters["indirect"]
        direct_used = _coefficients_used(direct, self.terms.direct_degree)
        indirect_used = _coefficients_used(indirect, self.terms.indirect_degree)
        return transfer(self.splats.means, direct, direct_used, indirect, indirect_used, lights)

    def _compute_lighting(self, light: Light | None) -> BigsLighting:
        centre = self.splats.centre
        gain = self.capture_info.gain
        if light is None:
            return self._lamp_lighting(self._mean_of_training_lights().scaled(gain))
        if isinstance(light, EnvironmentLight):
            patches = world_patches(light, centre.device)
            weights = gain * self.lit_share(patches.directions)[:, None]
            return self._environment_lighting(dataclasses.replace(patches, irradiance=patches.irradiance * weights))
        table = light_table([light]).to(centre.device)
        directions, _ = table.seen_from(centre)
        weights = gain * self.lit_share(directions)[:, None]
        return self._lamp_lighting(table.scaled(weights))

    def _mean_of_training_lights(self) -> LightTable:
        """The capture's own light: all L training lights at once, each at 1 / L of its brightness."""
        lights = self.training_lights().scaled(1 / len(self.capture_info.lights))
        if len(lights) <= _MAX_UNMERGED_LIGHTS:
            return lights
        return _merge_neighbours(lights, self.splats.centre)

    def _radiance(self, lighting: BigsLighting, eye: Tensor) -> Tensor:
        return self._reflected_radiance(lighting, eye) + lighting.indirect

    def _component(self, name: str, lightings: list[BigsLighting], eye: Tensor) -> Tensor:
        if name == "albedo":
            return self.albedo
        if name == "indirect":
            return self._total([lighting.indirect for lighting in lightings])
        direct = self._total([self._direct_radiance(lighting) for lighting in lightings])
        if name == "direct":
            return direct
        # Scattering is all of the reflection that is not diffuse.
        reflected = self._total([self._reflected_radiance(lighting, eye) for lighting in lightings])
        return reflected - self.albedo * direct

    def _direct_radiance(self, lighting: BigsLighting) -> Float[Tensor, "N 3"]:
        """The radiance of a white splat with no scattering, under the direct light alone."""
        total = torch.zeros_like(self.albedo)
        for light, share in zip(lighting.lights, lighting.direct):
            if light.is_point:
                squared_distances = (light.vector - self.splats.means).square().sum(-1)
                share = share * squared_distances.clamp(min=1e-24) ** -1
            total += share[:, None] * light.colour
        return total


def _coefficients_used(coefficients: Float[Tensor, "*batch K"], degree: int | None) -> int:
    """How many of the stored SH coefficients lie within `degree`."""
    if degree is None:
        return 0
    return min((degree + 1) ** 2, coefficients.shape[-1])


def _merge_neighbours(lights: LightTable, centre: Float[Tensor, "3"]) -> LightTable:
    """One light for each cluster of directions, which gives `centre` the irradiance of the whole cluster."""
    directions, irradiance = lights.seen_from(centre)
    clusters = group_directions(directions, irradiance.sum(-1), _MERGED_LIGHTS)
    _, labels = clusters.unique(return_inverse=True)  # drops empty clusters
    sizes = labels.bincount()[:, None]
    row_sums = lights.packed.new_zeros(len(sizes), LightTable.COLUMNS).index_add(0, labels, lights.packed)
    merged = LightTable(row_sums / sizes)
    cluster_irradiance = irradiance.new_zeros(len(sizes), 3).index_add(0, labels, irradiance)
    _, merged_irradiance = merged.seen_from(centre)
    return merged.scaled(cluster_irradiance / merged_irradiance.clamp(min=1e-30))
