"""BiGS with shadows from the splats, a sharp highlight and compact scattering. docs/bigs.md gives the formula."""

import math
from collections.abc import Mapping
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table, scaled
from nerfstudio_relight.lighting.patches import Patches
from nerfstudio_relight.ops.shading import reflect_lobes
from nerfstudio_relight.scenes.bigs.base import BigsLighting, OlatScene, ShadingTerms
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.scenes.splats.shadows import visibility

_SKY_SAMPLES = 256


class BigsScene(OlatScene):
    kind = "bigs"
    shapes: ClassVar = GEOMETRY_SHAPES | {
        "albedo": (3,),
        "direct": (16,),
        "indirect": (3, 16),
        "highlight": (5,),
        "scattering": (15,),
        "shadowing": (1,),
    }

    def __init__(
        self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, bands: ShadingTerms | None = None
    ) -> None:
        super().__init__(parameters, capture_info, bands)
        # The highlight's normal is the direction in which direct transfer grows, so no surface has to be assumed.
        self._normals = parameters["direct"] @ _band_one_to_vector(parameters["direct"])
        self._highlight = parameters["highlight"].sigmoid()
        self._leak = parameters["shadowing"].sigmoid().T
        self._sky: LastValueCache[tuple[Tensor, Tensor]] = LastValueCache()

    def shade_for_training(self, lights: Tensor, eye: Tensor) -> tuple[Tensor, Tensor]:
        incident = self._from_lamps(scaled(lights, self.capture_info.gain))
        radiance, penalties = self._reflect(incident, eye)
        return radiance + incident.indirect, penalties.mean() / 3

    def _visibilities(self, lights: Tensor) -> Float[Tensor, "L N"]:
        if not self.bands.shadows or not len(lights):
            return self.albedo.new_ones(len(lights), len(self.albedo))
        return torch.stack([visibility(self.splats, light) for light in lights])

    def _from_lamps(self, lights: Tensor) -> BigsLighting:
        return self._shadowed(lights, self._visibilities(lights))

    def _from_sky(self, patches: Patches) -> BigsLighting:
        """Each sun casts its own shadow. The other patches share shadows that were cast once, from fixed directions."""
        lights = patches.light_table()
        lit = lights[:, 4:7].sum(-1) > 0
        directions, cast = self._sky.get(None, self._cast_from_the_sky)
        soft = patches.shares(directions, math.sqrt(4 * math.pi / _SKY_SAMPLES))[patches.suns :][lit[patches.suns :]]
        sharp = self._visibilities(lights[: patches.suns][lit[: patches.suns]])
        return self._shadowed(lights[lit], torch.cat([sharp, soft @ cast]))

    def _cast_from_the_sky(self) -> tuple[Float[Tensor, "G 3"], Float[Tensor, "G N"]]:
        directions = fibonacci_directions(_SKY_SAMPLES).to(self.albedo.device)
        directions = directions[self.lit_share(directions) > 0]
        return directions, self._visibilities(
            light_table(map(DirectionalLight, directions.tolist())).to(directions.device)
        )

    def _shadowed(self, lights: Tensor, visibilities: Tensor) -> BigsLighting:
        direct, indirect = self._transfer(lights)
        shadow = torch.addcmul(visibilities, self._leak, 1 - visibilities)
        return BigsLighting(lights, direct.clamp(min=0) * shadow, indirect * (self.albedo + 0.05) * 0.25)

    def _reflect(self, incident: BigsLighting, eye: Tensor) -> tuple[Tensor, Tensor]:
        scattering = self.parameters["scattering"]
        material = (
            self.albedo,
            self._normals,
            self._highlight,
            scattering if self.bands.scattering >= 0 else scattering.detach(),
        )
        return reflect_lobes(self.splats.means, *material, incident.direct, incident.lights, eye)

    def _reflected(self, incident: BigsLighting, eye: Tensor) -> Tensor:
        return self._reflect(incident, eye)[0]

    def _direct_radiance(self, incident: BigsLighting) -> Tensor:
        return super()._direct_radiance(incident) / math.pi


def _band_one_to_vector(like: Tensor) -> Float[Tensor, "16 3"]:
    """Band 1 is (-y, +z, -x)."""
    return torch.nn.functional.pad(like.new_tensor([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]), (0, 0, 1, 12))
