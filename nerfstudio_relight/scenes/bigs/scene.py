"""BiGS with shadows from the splats, a sharp highlight and compact scattering. docs/bigs.md explains the terms."""

import math
from collections.abc import Mapping
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.lighting.lights import Lamp, source_radius
from nerfstudio_relight.lighting.patches import Patches
from nerfstudio_relight.ops.records import Highlight, LightTable, Scattering
from nerfstudio_relight.ops.shading import reflect_lobes
from nerfstudio_relight.scenes.bigs.per_splat import BigsLighting, PerSplatScene, ShadingTerms
from nerfstudio_relight.scenes.bigs.sky_shadows import SkyShadows
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.scenes.splats.shadows import visibility

_SH_FUNCTIONS = 16  # degree 3

# T_ind is stored relative to (albedo + offset) * scale. Stored scenes depend on both.
_INDIRECT_ALBEDO_OFFSET = 0.05
_INDIRECT_SCALE = 0.25


class BigsScene(PerSplatScene):
    """colour = E (V max(T_dir, 0) (albedo / pi max(1 + s, 0) + h) + (albedo + 0.05) / 4 max(T_ind, 0)).

    E is the light's irradiance at the splat, V the shadow, s the scattering and h a GGX highlight.
    """

    kind = "bigs"
    shapes: ClassVar = GEOMETRY_SHAPES | {
        "albedo": (3,),
        "direct": (_SH_FUNCTIONS,),
        "indirect": (3, _SH_FUNCTIONS),
        "highlight": (5,),  # the logits of a `Highlight`
        "scattering": (15,),  # a `Scattering`
        "shadowing": (1,),  # the logit of the share of light that leaks into a full shadow
    }

    def __init__(
        self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, terms: ShadingTerms | None = None
    ) -> None:
        super().__init__(parameters, capture_info, terms)
        # The highlight's normal is the direction in which direct transfer grows, so no surface has to be assumed.
        self._normals = _band_one_vectors(parameters["direct"])
        self._highlight = Highlight(parameters["highlight"].sigmoid())
        self._shadow_leak = parameters["shadowing"].sigmoid().T
        self._sky_shadow_cache: LastValueCache[SkyShadows] = LastValueCache()

    def shade_for_training(self, lights: LightTable, eye: Tensor) -> tuple[Tensor, Tensor]:
        lighting = self._lamp_lighting(lights.scaled(self.capture_info.gain))
        reflected, penalties = self._reflect(lighting, eye)
        radiance = reflected + lighting.indirect
        return radiance, penalties.mean() / 3  # each penalty is a sum over the channels

    def _visibilities(self, lights: LightTable, radius: float = 0.0) -> Float[Tensor, "L N"]:
        if not self.terms.shadows or not len(lights):
            return self.albedo.new_ones(len(lights), len(self.albedo))
        return torch.stack([visibility(self.splats, light, radius=radius) for light in lights])

    def _lamp_lighting(self, lights: LightTable, lamp: Lamp | None = None) -> BigsLighting:
        visibilities = self._visibilities(lights, source_radius(lamp))
        return self._in_beam(self._shadowed_lighting(lights, visibilities), lamp)

    def _environment_lighting(self, patches: Patches) -> BigsLighting:
        """Each sun casts its own shadow. The other patches blend shadows that were cast once, from fixed directions."""
        lights = patches.light_table()
        is_lit = lights.colour.sum(-1) > 0
        suns = slice(None, patches.suns)
        sky_shadows = self._sky_shadow_cache.get(None, lambda: SkyShadows(self, self._visibilities))
        sun_visibilities = self._visibilities(lights[suns][is_lit[suns]])
        sky_visibilities = sky_shadows.of_patches(patches, is_lit)
        return self._shadowed_lighting(lights[is_lit], torch.cat([sun_visibilities, sky_visibilities]))

    def _shadowed_lighting(self, lights: LightTable, visibilities: Float[Tensor, "L N"]) -> BigsLighting:
        direct, indirect = self._transfer(lights)
        shadow = torch.addcmul(visibilities, self._shadow_leak, 1 - visibilities)
        return BigsLighting(
            lights,
            direct=direct.clamp(min=0) * shadow,
            indirect=indirect * (self.albedo + _INDIRECT_ALBEDO_OFFSET) * _INDIRECT_SCALE,
        )

    def _reflect(self, lighting: BigsLighting, eye: Tensor) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
        """The reflected direct light, and each splat's penalty on a negative 1 + s."""
        scattering = self.parameters["scattering"]
        if self.terms.scattering_degree is None:
            scattering = scattering.detach()
        return reflect_lobes(
            self.splats.means,
            self.albedo,
            self._normals,
            self._highlight,
            Scattering(scattering),
            lighting.direct,
            lighting.lights,
            eye,
        )

    def _reflected_radiance(self, lighting: BigsLighting, eye: Tensor) -> Tensor:
        radiance, _ = self._reflect(lighting, eye)
        return radiance

    def _direct_radiance(self, lighting: BigsLighting) -> Tensor:
        return super()._direct_radiance(lighting) / math.pi


def _band_one_vectors(coefficients: Float[Tensor, "N 16"]) -> Float[Tensor, "N 3"]:
    """The linear part of SH functions, as world vectors. Band 1 is (-y, +z, -x)."""
    band_one_axes = coefficients.new_tensor([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])
    all_axes = pad(band_one_axes, (0, 0, 1, _SH_FUNCTIONS - 4))  # rows of zeros for the other bands
    return coefficients @ all_axes
