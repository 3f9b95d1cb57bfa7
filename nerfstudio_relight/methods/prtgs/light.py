"""The unknown light, as training sees it."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sh_fitting import bands_of
from nerfstudio_relight.lighting.environment import UpAxis, up_frame
from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.ops.sh import Y0, sh_basis
from nerfstudio_relight.scenes.prtgs.scene import ENVIRONMENT_SHAPE

_DEGREE = 8
_SUN_REACH = math.radians(25)
_DIRECTION_LENGTH = 4.0  # so that one learning rate suits the sun's direction and its logarithmic irradiance


class LearnedEnvironment(nn.Module):
    """A sky whose logarithm is SH, so that it is never negative; and a sun, whose sharp shadow SH cannot hold."""

    _basis: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_basis", sh_basis(map_directions(*ENVIRONMENT_SHAPE[:2]), _DEGREE), persistent=False)
        self.sky = nn.Parameter(torch.zeros(self._basis.shape[-1], 3))
        self.sun = nn.Parameter(torch.zeros(6))

    def forward(self) -> dict[str, Tensor]:
        # Colour is left to the low bands, or it would paint each channel's errors into the sky.
        bands = bands_of(len(self.sky), self.sky.device)[:, None]
        coefficients = torch.lerp(self.sky.mean(-1, keepdim=True), self.sky, torch.exp(-(bands / 2.5).square()))
        sun = (
            torch.cat([normalize(self.sun[:3], dim=0), self.sun[3:].exp()])
            if self.sun.any()
            else torch.eye(6).to(self.sun)[2]
        )
        return {"environment": (self._basis @ coefficients).clamp(max=30).exp(), "sun": sun}

    @torch.no_grad()
    def make_even(self, radiance: float) -> None:
        self.sky[0] = math.log(radiance) / Y0

    @torch.no_grad()
    def raise_sun(self, up: UpAxis) -> None:
        """Once: puts the sun in the brightest part of the upper sky, with some of that part's light."""
        if self.sun.any():
            return
        radiance = self()["environment"].cpu()
        radiance[len(radiance) // 2 :] = 0
        directions = (map_directions(*radiance.shape[:2]) @ up_frame(up)).flatten(0, 1)
        irradiance = (radiance * row_solid_angles(*radiance.shape[:2])[:, None, None]).flatten(0, 1)
        near = directions @ directions[radiance.sum(-1).argmax()] > math.cos(_SUN_REACH)
        direction = normalize(
            (radiance.flatten(0, 1).sum(-1) * irradiance.sum(-1))[near] @ directions[near], dim=0, eps=1e-30
        )
        self.sun.copy_(torch.cat([_DIRECTION_LENGTH * direction, (0.5 * irradiance[near].sum(0)).log()]))
