"""BiGS as published: colour = E (max(T_dir, 0) max(albedo + s, 0) + max(T_ind, 0)), all in SH of degree 4."""

from typing import ClassVar

import torch
from torch import Tensor

from nerfstudio_relight.lighting.lights import scaled
from nerfstudio_relight.lighting.patches import Patches
from nerfstudio_relight.ops.sh import Y0, sh_basis
from nerfstudio_relight.ops.shading import apply_triangle, reflect_triangle, triangle_size
from nerfstudio_relight.scenes.bigs.base import BigsLighting, OlatScene
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES


class BigsPaperScene(OlatScene):
    kind = "bigs-paper"
    shapes: ClassVar = GEOMETRY_SHAPES | {
        "albedo": (3,),
        "direct": (25,),
        "indirect": (3, 25),
        "scattering": (3, triangle_size(4)),
    }

    def shade_for_training(self, lights: Tensor, eye: Tensor) -> tuple[Tensor, Tensor]:
        lights = scaled(lights, self.capture_info.gain)
        direct, indirect = self._transfer(lights)
        probes = torch.randn(2, *self.albedo.shape, device=eye.device) if self.bands.scattering >= 0 else None
        radiance, penalties = self._reflect(lights, direct.clamp(min=0), eye, probes)
        return radiance + indirect, direct.clamp(max=0).square().mean() + penalties.mean() / 3

    def _reflect(self, lights: Tensor, direct: Tensor, eye: Tensor, probes: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.bands.scattering < 0:  # leaves the 975 coefficients unread, and without a gradient to step
            scattering, degree = self.albedo.new_zeros(len(self.albedo), 3, 1), 0
        else:
            scattering, degree = self.parameters["scattering"], self.bands.scattering
        return reflect_triangle(self.splats.means, self.albedo, scattering, degree, direct, lights, eye, probes)

    def _from_lamps(self, lights: Tensor) -> BigsLighting:
        direct, indirect = self._transfer(lights)
        return BigsLighting(lights, direct.clamp(min=0), indirect)

    def _from_sky(self, patches: Patches) -> BigsLighting:
        """Sums the map ahead of time into SH of the view direction, which moves the clamp to after the sum."""
        incident = self._from_lamps(patches.light_table())
        weighted_basis = incident.lights[:, 4:7, None] * sh_basis(incident.lights[:, :3], 4)[:, None]
        arriving = (incident.direct.T @ weighted_basis.flatten(1)).unflatten(1, (3, 25))
        outgoing = apply_triangle(self.parameters["scattering"], arriving)
        outgoing[..., 0] += self.albedo * arriving[..., 0] / Y0**2
        return incident._replace(gathered=outgoing)

    def _reflected(self, incident: BigsLighting, eye: Tensor) -> Tensor:
        if incident.gathered is None:
            return self._reflect(incident.lights, incident.direct, eye, None)[0]
        return torch.einsum("nck,nk->nc", incident.gathered, sh_basis(eye - self.splats.means, 4)).clamp(min=0)
