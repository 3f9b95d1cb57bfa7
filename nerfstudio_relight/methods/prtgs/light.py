"""The unknown light, as training sees it."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.sh_fitting import degrees_of
from nerfstudio_relight.lighting.environment import UpAxis, up_frame
from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.ops.sh import Y0, sh_basis
from nerfstudio_relight.scenes.prtgs.scene import ENVIRONMENT_SHAPE

_SKY_DEGREE = 8
_COLOUR_FALLOFF_BANDS = 2.5  # the SH band at which the sky keeps 1/e of its colour
_MOST_LOG_RADIANCE = 30
_SUN_CONE_RAD = math.radians(25)
_SUN_SHARE = 0.5  # of the sky's irradiance in that cone, which the sun starts with
_DIRECTION_LENGTH = 4.0  # so that one learning rate suits the sun's direction and its logarithmic irradiance


class LearnedEnvironment(nn.Module):
    """A sky whose logarithm is SH, so that it is never negative; and a sun, whose sharp shadow SH cannot hold."""

    _basis: Float[Tensor, "H W K"]

    def __init__(self) -> None:
        super().__init__()
        height, width, _ = ENVIRONMENT_SHAPE
        self.register_buffer("_basis", sh_basis(map_directions(height, width), _SKY_DEGREE), persistent=False)
        self.sky = nn.Parameter(torch.zeros(self._basis.shape[-1], 3))
        """[K, 3]: the SH coefficients of log radiance."""
        self.sun = nn.Parameter(torch.zeros(6))
        """A vector towards the sun and then its log RGB irradiance, or all zeros while there is no sun."""

    def forward(self) -> dict[str, Tensor]:
        """The light as a `PrtScene` stores it.

        Returns:
            `environment` [H, W, 3], the sky's radiance as an equirectangular map; and `sun` [6], a unit direction in
            the world frame and then RGB irradiance.
        """
        # Colour is left to the low bands, or it would paint each channel's errors into the sky.
        bands = degrees_of(len(self.sky), self.sky.device)[:, None]
        saturation = torch.exp(-(bands / _COLOUR_FALLOFF_BANDS).square())
        grey = self.sky.mean(-1, keepdim=True)
        coefficients = torch.lerp(grey, self.sky, saturation)
        sun = self._activated_sun()
        log_radiance = (self._basis @ coefficients).clamp(max=_MOST_LOG_RADIANCE)
        return {"environment": log_radiance.exp(), "sun": sun}

    def _activated_sun(self) -> Float[Tensor, "6"]:
        if not self.sun.any():
            return self.sun.new_tensor([0, 0, 1, 0, 0, 0])  # along +z, and black
        direction = normalize(self.sun[:3], dim=0)
        irradiance = self.sun[3:].exp()
        return torch.cat([direction, irradiance])

    @torch.no_grad()
    def make_uniform(self, radiance: float) -> None:
        """Gives a sky that has not been trained yet this radiance in every direction."""
        self.sky[0] = math.log(radiance) / Y0

    @torch.no_grad()
    def ensure_sun(self, up: UpAxis) -> None:
        """If there is no sun yet, puts one in the brightest part of the upper sky, with some of that part's light."""
        if self.sun.any():
            return
        radiance = self()["environment"].cpu()
        height, width, _ = radiance.shape
        radiance[height // 2 :] = 0  # below the horizon
        directions = (map_directions(height, width) @ up_frame(up)).flatten(0, 1)
        irradiance = (radiance * row_solid_angles(height, width)[:, None, None]).flatten(0, 1)
        brightness = radiance.flatten(0, 1).sum(-1)

        brightest_direction = directions[brightness.argmax()]
        in_cone = directions @ brightest_direction > math.cos(_SUN_CONE_RAD)
        weights = brightness * irradiance.sum(-1)
        sun_direction = normalize(weights[in_cone] @ directions[in_cone], dim=0, eps=1e-30)
        sun_irradiance = _SUN_SHARE * irradiance[in_cone].sum(0)
        self.sun.copy_(torch.cat([_DIRECTION_LENGTH * sun_direction, sun_irradiance.log()]))
