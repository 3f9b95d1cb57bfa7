"""The light under which a PRTGS scene was photographed: a small map of the sky, and suns too sharp for that map."""

import functools
import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import interpolate

from nerfstudio_relight.lighting.environment import EnvironmentLight, UpAxis, up_frame
from nerfstudio_relight.lighting.patches import map_directions, row_solid_angles
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.sh import sh_basis

_MAP_SIZE = (192, 384)  # of what `as_map` gives
_SUN_RADIUS = math.radians(1.5)  # of the smallest disc that stands for a sun in that map
_MOST_RADIANCE = 1e20


class OwnLight(NamedTuple):
    """A scene's own light, in the units of its photographs."""

    sky: Float[Tensor, "H W 3"]
    """Equirectangular radiance, with the top of the map along `up`."""
    suns: LightTable
    """Distant lights in the world frame. Some may be black."""
    up: UpAxis

    @classmethod
    def of(cls, sky: Float[Tensor, "H W 3"], suns: Float[Tensor, "S 7"], up: UpAxis) -> "OwnLight":
        """From stored suns: a unit world direction, an RGB irradiance, and the spread of a `LightTable`."""
        directions, irradiance, spread = suns.split([3, 3, 1], -1)
        return cls(sky, LightTable.pack(directions, torch.zeros_like(spread), irradiance, spread), up)

    def check(self) -> None:
        """Raises ValueError for a light that no training gives."""
        amounts = torch.cat([self.sky.flatten(), self.suns.colour.flatten(), self.suns.spread.flatten()])
        has_unit_directions = ((self.suns.vector.norm(dim=-1) - 1).abs() < 1e-3).all()
        if not (0 <= amounts.min() <= amounts.max() < _MOST_RADIANCE and has_unit_directions):
            raise ValueError("its environment is out of range")

    def lit_suns(self) -> LightTable:
        """The suns that are not black."""
        return self.suns[self.suns.colour.any(-1)]

    def sky_irradiance(self) -> Float[Tensor, "H W 3"]:
        """Each pixel of the sky times its solid angle."""
        return self.sky * row_solid_angles(*self.sky.shape[:2]).to(self.sky.device)[:, None, None]

    def sky_sh(self, degree: int) -> Float[Tensor, "K 3"]:
        """The sky's radiance as SH in the world frame."""
        basis = _sky_basis(self.sky.shape[:2], self.up, degree, self.sky.device)
        return basis @ self.sky_irradiance().flatten(0, 1)

    def as_map(self) -> EnvironmentLight:
        """One map on the CPU, with each sun drawn into it as a disc."""
        channels_first = self.sky.detach().cpu().permute(2, 0, 1)
        radiance = interpolate(channels_first[None], _MAP_SIZE, mode="bilinear")[0].permute(1, 2, 0)
        directions = map_directions(*_MAP_SIZE) @ up_frame(self.up)
        for sun in LightTable(self.suns.packed.detach().cpu()):
            # A disc of angular radius r has a spread of r^2 / 8.
            radius = min(max(math.sqrt(8 * float(sun.spread)), _SUN_RADIUS), math.pi)
            in_sun = directions @ sun.vector[0] > math.cos(radius)
            solid_angle = row_solid_angles(*_MAP_SIZE) @ in_sun.sum(1).float()
            radiance = radiance + in_sun[..., None] * sun.colour / solid_angle
        return EnvironmentLight(radiance.contiguous(), up=self.up)


@functools.lru_cache(maxsize=4)
def _sky_basis(size: tuple[int, int], up: UpAxis, degree: int, device: torch.device) -> Float[Tensor, "K pixels"]:
    directions = map_directions(*size).flatten(0, 1) @ up_frame(up)
    return sh_basis(directions, degree).T.contiguous().to(device)
