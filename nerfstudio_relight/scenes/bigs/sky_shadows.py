"""Soft shadows under an environment map, from shadows that are cast once."""

import math
from collections.abc import Callable

from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.lighting.patches import Patches
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.splats.scene import SplatScene

_SAMPLES = 256
_SAMPLE_SPACING = math.sqrt(4 * math.pi / _SAMPLES)  # in radians


class SkyShadows:
    """The visibility of each splat from fixed directions, which every environment map reuses.

    Args:
        scene: Directions whose light it does not use are left out.
        cast: Gives the transmittance [L, N] from each light of a table to each splat.
    """

    def __init__(self, scene: SplatScene, cast: Callable[[LightTable], Tensor]) -> None:
        directions = fibonacci_directions(_SAMPLES).to(scene.device)
        self._directions = directions[scene.lit_share(directions) > 0]
        lights = light_table(DirectionalLight(direction) for direction in self._directions.tolist())
        self._visibilities = cast(lights.to(scene.device))

    def of_patches(self, patches: Patches, wanted: Bool[Tensor, " P"]) -> Float[Tensor, "L N"]:
        """The mean visibility over each of the `wanted` patches that is not a sun."""
        weights = patches.shares(self._directions, _SAMPLE_SPACING)
        return weights[patches.suns :][wanted[patches.suns :]] @ self._visibilities
