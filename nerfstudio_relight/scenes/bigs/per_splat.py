"""What the BiGS models that give each splat one colour share: direct and indirect transfer as SH."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.lighting.lights import Lamp, SpotLight
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.shading import transfer
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo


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


class PerSplatScene(OlatScene[BigsLighting]):
    """Each splat stores its direct and indirect transfer, T_dir and T_ind, as SH in the world direction of the light.

    A subclass says how the direct light is reflected.
    """

    def __init__(
        self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, terms: ShadingTerms | None = None
    ) -> None:
        super().__init__(parameters, capture_info)
        self.terms = terms or ShadingTerms()
        self.albedo = parameters["albedo"].sigmoid()

    @abc.abstractmethod
    def shade_for_training(self, lights: LightTable, eye: Tensor) -> tuple[Float[Tensor, "N 3"], Float[Tensor, ""]]:
        """Shades differentiably under one photograph's lights, given in the capture's units.

        Returns:
            The linear radiance of each splat towards the world point `eye`, and the penalty on unphysical values.
        """

    @abc.abstractmethod
    def _reflected_radiance(self, lighting: BigsLighting, eye: Tensor) -> Float[Tensor, "N 3"]:
        """The direct light that each splat sends on towards `eye`."""

    def _transfer(self, lights: LightTable) -> tuple[Float[Tensor, "L N"], Float[Tensor, "N 3"]]:
        """T_dir for each light, not clamped; and the sum over the lights of irradiance * max(T_ind, 0)."""
        direct = self.parameters["direct"]
        indirect = self.parameters["indirect"]
        direct_used = _coefficients_used(direct, self.terms.direct_degree)
        indirect_used = _coefficients_used(indirect, self.terms.indirect_degree)
        return transfer(self.splats.means, direct, direct_used, indirect, indirect_used, lights)

    def _in_beam(self, lighting: BigsLighting, lamp: Lamp | None) -> BigsLighting:
        """The lighting without what lies outside a spot light's cone."""
        if not isinstance(lamp, SpotLight):
            return lighting
        beam = lamp.beam(self.splats.means)
        return lighting._replace(direct=lighting.direct * beam, indirect=lighting.indirect * beam[:, None])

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
