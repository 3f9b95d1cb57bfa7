"""The unknown light, as training sees it."""

import abc
import math

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.sh_fitting import degrees_of
from nerfstudio_relight.lighting.environment import EnvironmentLight, UpAxis, radiance_along, up_frame, world_patches
from nerfstudio_relight.lighting.glossy import shrunk_map
from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.ops.sh import Y0, sh_basis
from nerfstudio_relight.scenes.prtgs.deferred import SKY_SHAPE, SUN_COUNT
from nerfstudio_relight.scenes.prtgs.own_light import OwnLight
from nerfstudio_relight.scenes.prtgs.scene import ENVIRONMENT_SHAPE
from nerfstudio_relight.scenes.prtgs.sources import sky_without_suns

_SKY_DEGREE = 8
_COLOUR_FALLOFF_BANDS = 2.5  # the SH band at which the sky keeps 1/e of its colour
_MOST_LOG_RADIANCE = 30
_SUN_CONE_RAD = math.radians(25)
_SUN_SHARE = 0.5  # of the sky's irradiance in that cone, which the sun starts with
_DIRECTION_LENGTH = 4.0  # so that one learning rate suits the sun's direction and its logarithmic irradiance

_DETAIL_SATURATION = 0.3  # the share of the detail's colour that is kept
_DARKEST = 1e-6  # of a given map's mean
_LAMP_CONE_RAD = math.radians(15)
_LEAST_LAMP_SHARE = 0.05  # of the light's power, within that cone; a uniform sky has 0.017 there
_FIRST_SPREAD = 0.003
_MOST_SPREAD = 0.01  # that of a disc 32 degrees across; the shadow of a larger light belongs to the sky


class LearnedLight(nn.Module, abc.ABC):
    """A sky whose logarithm is learned, so that it is never negative; and suns, whose shadows a sky cannot hold."""

    _basis: Float[Tensor, "H W K"]

    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        self.register_buffer("_basis", sh_basis(map_directions(height, width), _SKY_DEGREE), persistent=False)
        self.sky = nn.Parameter(torch.zeros(self._basis.shape[-1], 3))
        """[K, 3]: the SH coefficients of log radiance."""

    @abc.abstractmethod
    def forward(self) -> dict[str, Tensor]:
        """The light as a scene stores it: see its `light_shapes`."""

    @abc.abstractmethod
    def add_suns(self, searches: int, up: UpAxis) -> None:
        """Before each step: makes any of the first `searches` searches for a sun that is still to be made."""

    @torch.no_grad()
    def brighten(self, log_gain: Tensor | float) -> None:
        """Multiplies the light by the exponential of a number, or of one for each channel."""
        self.sky[0] += log_gain / Y0

    def _smooth_log_radiance(self) -> Float[Tensor, "H W 3"]:
        # Colour is left to the low bands, or it would paint each channel's errors into the sky.
        bands = degrees_of(len(self.sky), self.sky.device)[:, None]
        saturation = torch.exp(-(bands / _COLOUR_FALLOFF_BANDS).square())
        grey = self.sky.mean(-1, keepdim=True)
        return self._basis @ torch.lerp(grey, self.sky, saturation)


class SmoothLight(LearnedLight):
    """The light of a `PrtScene`: a sky of SH alone, and one sun."""

    def __init__(self) -> None:
        super().__init__(*ENVIRONMENT_SHAPE[:2])
        self.sun = nn.Parameter(torch.zeros(6))
        """A vector towards the sun and then its log RGB irradiance, or all zeros while there is no sun."""

    def forward(self) -> dict[str, Tensor]:
        sun = self.sun.new_tensor([0, 0, 1, 0, 0, 0])  # along +z, and black
        if self.sun.any():
            sun = torch.cat([normalize(self.sun[:3], dim=0), self.sun[3:].exp()])
        return {"environment": self._smooth_log_radiance().clamp(max=_MOST_LOG_RADIANCE).exp(), "sun": sun}

    @torch.no_grad()
    def add_suns(self, searches: int, up: UpAxis) -> None:
        if searches and not self.sun.any():
            direction, irradiance = _brightest_cone(self()["environment"].cpu(), up, _SUN_CONE_RAD)
            self.sun.copy_(torch.cat([_DIRECTION_LENGTH * direction, (_SUN_SHARE * irradiance).log()]))


class SharpLight(LearnedLight):
    """The light of a `DeferredPrtScene`: a sky of SH with a map of detail on top, and up to three suns."""

    searches: Tensor
    """How many searches for a sun have been made."""
    is_given: Tensor
    """Whether the user gave the light, so that only its exposure is learned."""

    def __init__(self) -> None:
        super().__init__(*SKY_SHAPE[:2])
        self.sky_detail = nn.Parameter(torch.zeros(SKY_SHAPE))
        """What each pixel adds to the log radiance."""
        self.sun = nn.Parameter(torch.zeros(SUN_COUNT, 7))
        """For each sun, a vector towards it, its log RGB irradiance and its log spread. All zeros stand for none."""
        self.register_buffer("searches", torch.tensor(0))
        self.register_buffer("is_given", torch.tensor(False))

    def forward(self, log_gain: Tensor | float = 0.0) -> dict[str, Tensor]:
        """With `log_gain`, the light as `brighten` would make it."""
        if self.is_given:
            log_exposure = Y0 * self.sky[0].mean()
            log_radiance = self.sky_detail.detach() + log_exposure
            suns = _activated_suns(self.sun.detach(), log_exposure + log_gain)
        else:
            grey_detail = self.sky_detail.mean(-1, keepdim=True)
            log_radiance = self._smooth_log_radiance() + torch.lerp(grey_detail, self.sky_detail, _DETAIL_SATURATION)
            suns = _activated_suns(self.sun, log_gain)
        return {"environment": (log_radiance + log_gain).clamp(max=_MOST_LOG_RADIANCE).exp(), "suns": suns}

    @torch.no_grad()
    def brighten(self, log_gain: Tensor | float) -> None:
        super().brighten(log_gain)
        if not self.is_given:
            self.sun[:, 3:6] += log_gain * self.sun.any(-1, keepdim=True)

    @torch.no_grad()
    def take_map(self, light: EnvironmentLight) -> None:
        """Becomes this light, scaled to a mean radiance of 1. The top of the map must be along the scene's up axis."""
        patches = world_patches(light, torch.device("cpu"))
        mean_radiance = float(patches.irradiance.mean(-1).sum()) / (4 * math.pi)
        if mean_radiance <= 0:
            raise InputError(f"{light.source}: is black. Give a map of the light in which the photographs were taken.")
        height, width, _ = SKY_SHAPE
        unturned = EnvironmentLight(sky_without_suns(light.radiance, patches, 2 * height), light.rotation_deg)
        turned = radiance_along(unturned, map_directions(2 * height, 2 * width))
        sky = shrunk_map(turned.permute(2, 0, 1), height).permute(1, 2, 0)
        self.sky_detail.copy_((sky / mean_radiance).clamp(min=_DARKEST).log())
        suns = patches.light_table()[: patches.suns]
        amounts = torch.cat([suns.colour / mean_radiance, suns.spread], -1)
        self.sun[: len(suns)] = torch.cat([suns.vector, amounts.clamp(min=_DARKEST).log()], -1).to(self.sun)
        self.is_given.fill_(True)

    @torch.no_grad()
    def add_suns(self, searches: int, up: UpAxis) -> None:
        """A search makes a sun of the brightest part of the upper sky. After the first, that must stand out enough.

        The first is always made, and may fade: with no sharp light at all, paint comes out too rough.
        """
        if self.is_given or self.searches >= searches:
            return
        slot = int(self.searches)
        self.searches += 1
        stored = {name: values.cpu() for name, values in self().items()}
        light = OwnLight.of(stored["environment"], stored["suns"], up)
        directions = map_directions(*SKY_SHAPE[:2]) @ up_frame(up)
        is_near_a_sun = (directions @ light.lit_suns().vector.T > math.cos(_SUN_CONE_RAD)).any(-1, keepdim=True)
        direction, irradiance = _brightest_cone(light.sky * ~is_near_a_sun, up, _LAMP_CONE_RAD)
        power = light.sky_irradiance().sum() + light.suns.colour.sum()
        if slot == 0 or irradiance.sum() > _LEAST_LAMP_SHARE * power:
            amounts = torch.cat([_SUN_SHARE * irradiance, torch.tensor([_FIRST_SPREAD])])
            self.sun[slot] = torch.cat([_DIRECTION_LENGTH * direction, amounts.log()]).to(self.sun)

    def detail_loss(self) -> Tensor:
        """The total variation of the sky's detail, which keeps noise out of it and lets a window have an edge."""
        across = self.sky_detail - self.sky_detail.roll(1, 1)
        return across.abs().mean() + self.sky_detail.diff(dim=0).abs().mean()


def _activated_suns(suns: Float[Tensor, "S 7"], log_gain: Tensor | float) -> Float[Tensor, "S 7"]:
    vectors, log_irradiance, log_spread = suns.split([3, 3, 1], -1)
    spread = log_spread.exp().clamp(max=_MOST_SPREAD)
    activated = torch.cat([normalize(vectors, dim=-1), (log_irradiance + log_gain).exp(), spread], -1)
    return activated.where(suns.any(-1, keepdim=True), suns.new_tensor([0, 0, 1, 0, 0, 0, 0]))


def _brightest_cone(
    sky: Float[Tensor, "H W 3"], up: UpAxis, angle_rad: float
) -> tuple[Float[Tensor, "3"], Float[Tensor, "3"]]:
    """The world direction of the brightest part of a map's upper half, and the RGB irradiance within a cone there."""
    height, width, _ = sky.shape
    radiance = sky.clone()
    radiance[height // 2 :] = 0
    directions = (map_directions(height, width) @ up_frame(up)).flatten(0, 1)
    irradiance = (radiance * row_solid_angles(height, width)[:, None, None]).flatten(0, 1)
    brightness = radiance.flatten(0, 1).sum(-1)
    in_cone = directions @ directions[brightness.argmax()] > math.cos(angle_rad)
    weights = brightness * irradiance.sum(-1)
    return normalize(weights[in_cone] @ directions[in_cone], dim=0, eps=1e-30), irradiance[in_cone].sum(0)
