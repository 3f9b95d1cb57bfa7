"""BiGS as published (Liu et al., 3DV 2025)."""

from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.rotations import frame_around
from nerfstudio_relight.geometry.sphere import disc_points
from nerfstudio_relight.lighting.lights import Lamp, source_radius
from nerfstudio_relight.lighting.patches import Patches
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.sh import Y0, sh_basis
from nerfstudio_relight.ops.shading import apply_triangle, reflect_triangle, triangle_size
from nerfstudio_relight.scenes.bigs.per_splat import BigsLighting, PerSplatScene
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES

_SH_DEGREE = 4
_SH_FUNCTIONS = (_SH_DEGREE + 1) ** 2
_DISC_LIGHTS = 8  # which is enough, since this model has no sharp shadow or highlight


class BigsPaperScene(PerSplatScene):
    """colour = E (max(T_dir, 0) max(albedo + s, 0) + max(T_ind, 0)), with E the light's irradiance at the splat.

    The scattering s(in, out) is a symmetric matrix over SH for each channel, stored as its lower triangle.
    """

    kind = "bigs-paper"
    shapes: ClassVar = GEOMETRY_SHAPES | {
        "albedo": (3,),
        "direct": (_SH_FUNCTIONS,),
        "indirect": (3, _SH_FUNCTIONS),
        "scattering": (3, triangle_size(_SH_DEGREE)),
    }

    def shade_for_training(self, lights: LightTable, eye: Tensor) -> tuple[Tensor, Tensor]:
        lights = lights.scaled(self.capture_info.gain)
        direct, indirect = self._transfer(lights)
        probes = None
        if self.terms.scattering_degree is not None:
            # A random pair of directions for each splat, at which negative scattering is penalized too.
            probes = torch.randn(2, *self.albedo.shape, device=eye.device)
        reflected, scattering_penalties = self._reflect(lights, direct.clamp(min=0), eye, probes=probes)
        radiance = reflected + indirect
        negative_transfer_penalty = direct.clamp(max=0).square().mean()
        scattering_penalty = scattering_penalties.mean() / 3  # each is a sum over the channels
        return radiance, negative_transfer_penalty + scattering_penalty

    def _reflect(
        self, lights: LightTable, direct: Float[Tensor, "L N"], eye: Tensor, *, probes: Float[Tensor, "2 N 3"] | None
    ) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
        """The reflected direct light, and each splat's penalty on its scattering."""
        degree = self.terms.scattering_degree
        if degree is None:
            # The stored coefficients stay unread and get no gradient, so the optimizer skips them too.
            scattering = self.albedo.new_zeros(len(self.albedo), 3, 1)
            degree = 0
        else:
            scattering = self.parameters["scattering"]
        return reflect_triangle(self.splats.means, self.albedo, scattering, degree, direct, lights, eye, probes)

    def _lamp_lighting(self, lights: LightTable, lamp: Lamp | None = None) -> BigsLighting:
        if source_radius(lamp):
            lights = self._over_disc(lights, source_radius(lamp))
        direct, indirect = self._transfer(lights)
        return self._in_beam(BigsLighting(lights, direct.clamp(min=0), indirect), lamp)

    def _over_disc(self, light: LightTable, radius: float) -> LightTable:
        """Small lights that stand for one of this `source_radius`."""
        directions, _ = light.seen_from(self.splats.centre)
        offsets = radius * disc_points(_DISC_LIGHTS).to(self.device) @ frame_around(directions[0])[:2]
        vectors = light.vector + offsets
        copies = light[[0] * _DISC_LIGHTS].scaled(1 / _DISC_LIGHTS)
        vectors = vectors if light.is_point else normalize(vectors, dim=-1)
        return LightTable.pack(vectors, copies.is_point, copies.colour, copies.spread)

    def _environment_lighting(self, patches: Patches) -> BigsLighting:
        """Sums the map in advance into SH of the view direction, which moves the clamp on albedo + s after the sum."""
        lights = patches.light_table()
        lighting = self._lamp_lighting(lights)
        light_sh = lights.colour[..., None] * sh_basis(lights.vector, _SH_DEGREE)[:, None]
        arriving_sh = (lighting.direct.T @ light_sh.flatten(1)).unflatten(1, (3, _SH_FUNCTIONS))
        reflected_sh = apply_triangle(self.parameters["scattering"], arriving_sh)
        reflected_sh[..., 0] += self.albedo * arriving_sh[..., 0] / Y0**2  # the diffuse term is constant
        return lighting._replace(reflected_sh=reflected_sh)

    def _reflected_radiance(self, lighting: BigsLighting, eye: Tensor) -> Tensor:
        if lighting.reflected_sh is None:
            radiance, _ = self._reflect(lighting.lights, lighting.direct, eye, probes=None)
            return radiance
        view_basis = sh_basis(eye - self.splats.means, _SH_DEGREE)
        return torch.einsum("nck,nk->nc", lighting.reflected_sh, view_basis).clamp(min=0)
