"""The soft shadows of distant casters, under a light that has a size.

The casters are drawn into slices across the light's view, as in occlusion textures (Eisemann and Décoret, 2008). Rays
from each of some points on the light are then followed through all the slices. So a penumbra widens with its distance
from the caster, and two casters that hide the same part of the light do not darken it twice.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.geometry.sphere import disc_points
from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.ops.grid import interpolate
from nerfstudio_relight.ops.records import ProjectedGaussians
from nerfstudio_relight.ops.shadows import sweep_slices

CELLS = 192
"""Along each side of a slice."""

_SLICES = 48
_LAYERS_BEHIND = 8  # for a floor, which goes on behind the last caster
_GROWTH_BEHIND = 1.9  # from the thickness of each of those layers to that of the next
_LIGHT_POINTS = 32
_MIN_GAP = 1.5  # in slices; any nearer, a surface would shadow itself
_MIN_PENUMBRA_RADIUS = 0.5  # in cells; a narrower one is left to the exact, hard shadow


class SlicedView(NamedTuple):
    """A light's view of `CELLS` x `CELLS` pixels. Depths are along its axis, in world units."""

    front: float
    back: float
    """With `front`, the range of depths that is cut into slices."""
    radius: float
    """The light's `source_radius` times the view's focal length in cells."""
    orthographic: bool

    def parallax(self, depths: Tensor) -> Tensor:
        """How far a ray from the light's rim has moved across the view at each depth, in cells, up to a constant."""
        return -self.radius * depths if self.orthographic else self.radius / depths


class Penumbra:
    """A volume that holds the mean transmittance from a light, through the casters that are not close by.

    Args:
        casters: The splats in `view`.
        opacities: Theirs, from 0 to 1. [N]
        view: The light's view.
    """

    def __init__(self, casters: ProjectedGaussians, opacities: Tensor, view: SlicedView) -> None:
        self._view = view
        self._thickness = (view.back - view.front) / _SLICES
        middle = (view.front + view.back) / 2
        cells_per_depth = view.radius if view.orthographic else view.radius / middle**2
        self._gap = max(_MIN_GAP * self._thickness, _MIN_PENUMBRA_RADIUS / cells_per_depth)
        self.reach = self._gap + self._thickness
        """Casters that are nearer than this to a point are missing from its transmittance, wholly or in part."""

        # Each slice's end, in slices from the front.
        ends_behind = _SLICES + (_GROWTH_BEHIND ** torch.arange(1, _LAYERS_BEHIND + 1) - 1) / (_GROWTH_BEHIND - 1)
        ends = torch.cat([torch.arange(_SLICES + 1), ends_behind])
        end_depths = view.front + self._thickness * ends
        at_casters = self._shifts((end_depths - self._thickness / 2).clamp(min=view.front))
        at_receivers = self._shifts(end_depths + self._gap)
        slices = self._draw_slices(casters, opacities)
        self._layers = sweep_slices(slices, at_casters.to(slices.device), at_receivers.to(slices.device))

    def transmittance(self, places: Float[Tensor, "R 2"], depths: Float[Tensor, " R"]) -> Float[Tensor, " R"]:
        """At points of the view, whose x and y run from 0 to 1. One at a depth of 0 or less is fully lit."""
        in_slices = (depths - self._gap - self._view.front) / self._thickness
        behind = (in_slices - _SLICES).clamp(min=0)
        layers = in_slices.clamp(max=_SLICES) + (behind * (_GROWTH_BEHIND - 1)).log1p() / math.log(_GROWTH_BEHIND)
        x, y = ((places * CELLS - 0.5) / (CELLS - 1)).unbind(-1)
        in_volume = torch.stack([layers / (len(self._layers) - 1), y, x], -1)
        is_in_view = (x >= 0) & (x <= 1) & (y >= 0) & (y <= 1)
        return torch.where(is_in_view, interpolate(self._layers[..., None], in_volume)[:, 0], 1)

    def _shifts(self, depths: Float[Tensor, " L"]) -> Int[Tensor, "L K 2"]:
        """Where the rays from each point of the light are at each depth, in cells from where they are at the back."""
        parallax = self._view.parallax(depths) - self._view.parallax(torch.tensor(self._view.back))
        return (parallax.clamp(-CELLS, CELLS)[:, None, None] * disc_points(_LIGHT_POINTS)).round().long()

    def _draw_slices(self, casters: ProjectedGaussians, opacities: Tensor) -> Float[Tensor, "L S S"]:
        """Each slice's opacity. The first is empty, and so are those behind. All are drawn as one tall image."""
        slices = ((casters.depths - self._view.front) / self._thickness).floor().clamp(0, _SLICES - 1)
        rows = casters.means2d[:, 1]
        means2d = casters.means2d + pad(CELLS * (1 + slices[:, None]), (1, 0))
        radii = casters.radii * ((rows > 0) & (rows < CELLS))  # any other would be drawn in the wrong slice
        height = CELLS * (1 + _SLICES + _LAYERS_BEHIND)
        tall = SortedSplats(means2d, casters.conics, opacities, casters.depths, radii, CELLS, height)
        _, alpha = tall.blend(opacities[:, None])
        return alpha.view(-1, CELLS, CELLS)
