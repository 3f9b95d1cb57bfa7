"""Each kind of light in the one form that PRTGS shades with: a few lamps, and a sky."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import interpolate

from nerfstudio_relight.lighting.environment import EnvironmentLight, derived, map_to_world, world_patches
from nerfstudio_relight.lighting.glossy import prefilter, prefilter_sharply, shrunk_map
from nerfstudio_relight.lighting.lights import Lamp, light_table
from nerfstudio_relight.lighting.patches import BLOCKS, Patches
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.sh import sh_basis

# These decide how a stored scene looks, so they are part of its format.
_SHARP_MAP_ROWS = 128
_SHARP_TABLE_SIDE = 129
_SUN_FILL = 2.0  # where a sun was taken out, a mirror shows at most this many times the sky's mean


class Source(NamedTuple):
    """One light before it meets the scene, in the world frame."""

    lamps: LightTable
    """The light itself, or a map's suns."""
    sky_sh: Float[Tensor, "K 3"] | None = None
    """The radiance of the rest of a map."""
    prefiltered: Float[Tensor, "levels side side 3"] | None = None
    """That radiance blurred for each roughness, in the map's frame. Transfer matrices need none."""
    map_to_world: Float[Tensor, "3 3"] | None = None
    lamp: Lamp | None = None
    """A lamp, for its size and its cone."""


def lamp_source(lamp: Lamp, centre: tuple[float, ...], device: torch.device) -> Source:
    """A lamp that lights a scene around `centre`."""
    return Source(light_table([lamp], centre).to(device), lamp=lamp)


def map_source(
    light: EnvironmentLight, degree: int, blur: Callable[[EnvironmentLight], Tensor], device: torch.device
) -> Source:
    """A map's suns and the rest of it. `blur` is `coarse_table` or `sharp_table`."""
    patches = world_patches(light, device)
    return Source(
        lamps=patches.light_table()[: patches.suns],
        sky_sh=sh_basis(patches.directions, degree).T @ _without_suns(patches),
        prefiltered=blur(light).to(device) * light.scale,
        map_to_world=map_to_world(light).to(device),
    )


def whole_map_source(light: EnvironmentLight, degree: int, device: torch.device) -> Source:
    """The paper's form, in which the suns stay in the SH with the rest of the map."""
    patches = world_patches(light, device)
    no_lamps = LightTable(patches.directions.new_empty(0, LightTable.COLUMNS))
    return Source(no_lamps, sh_basis(patches.directions, degree).T @ patches.irradiance)


def coarse_table(light: EnvironmentLight) -> Float[Tensor, "levels side side 3"]:
    """The prefiltered map without its suns, no sharper than about 6 degrees, before its scale and rotation."""
    return derived(light, "prefiltered", lambda patches: prefilter(_without_suns(patches).view(*BLOCKS, 3)))


def sharp_table(light: EnvironmentLight) -> Float[Tensor, "levels side side 3"]:
    """As `coarse_table`, and sharp to under 2 degrees."""

    def compute(patches: Patches) -> Tensor:
        return prefilter_sharply(sky_without_suns(light.radiance, patches, _SHARP_MAP_ROWS), _SHARP_TABLE_SIDE)

    return derived(light, "sharply prefiltered", compute)


def sky_without_suns(radiance: Float[Tensor, "H W 3"], patches: Patches, rows: int) -> Float[Tensor, "rows 2*rows 3"]:
    """A map at another size, with the suns of its `patches` dimmed. Black holes would show in a mirror."""
    # At this size a pixel lies in one block, and in one pixel of the result.
    fine = shrunk_map(radiance.permute(2, 0, 1), math.lcm(rows, BLOCKS[0]))
    is_sun = (patches.labels < patches.suns).view(1, 1, *BLOCKS).float()
    is_sun = interpolate(is_sun, fine.shape[1:])[0] > 0
    mean_radiance = _without_suns(patches).sum(0) / (4 * math.pi)
    dimmed = torch.where(is_sun, fine.minimum(_SUN_FILL * mean_radiance[:, None, None]), fine)
    return shrunk_map(dimmed, rows).permute(1, 2, 0)


def _without_suns(patches: Patches) -> Float[Tensor, "B 3"]:
    return patches.irradiance * (patches.labels >= patches.suns)[:, None]
