"""The shadow of one lamp or sun in a PRTGS scene."""

import dataclasses

from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.prtgs.transfer import SURFACE_THICKNESS
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.shadows import Shadows, ShadowSettings

_MIN_LIFT_COSINE = 0.2  # bounds the bias at grazing angles


class LampShadows:
    """The transmittance from one lamp, with a slope-scaled bias so that a surface does not shadow itself.

    It is differentiable in the lamp's direction, and not in the splats.

    Args:
        splats: The scene's.
        blocks: Which of them cast a shadow.
        lamp: A table of one row.
        radius: The lamp's `source_radius`.
    """

    def __init__(self, splats: Splats, blocks: Bool[Tensor, " N"], lamp: LightTable, radius: float) -> None:
        casters = dataclasses.replace(
            splats,
            means=splats.means.detach(),
            quats=splats.quats.detach(),
            scales=splats.scales.detach(),
            opacities=splats.opacities.detach() * blocks,
        )
        self._shadows = Shadows(casters, lamp, ShadowSettings(), radius)
        self._lamp = LightTable(lamp.packed.detach())
        self._to_lamp = self._lamp.seen_from(splats.centre)[0][0]
        self._scene_radius = splats.radius

    def at_splats(self, normals: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
        """At the splats' centres, whose unit normals are given."""
        cosines = normals.detach() @ self._to_lamp
        lift = self._lift(cosines)
        if not self._lamp.is_point:
            # A splat that faces away gets no light anyway. Lifted in front of every caster, it costs nothing.
            lift = lift.masked_fill(cosines < 0, 4 * self._scene_radius)
        return self._shadows.at_splats(lift)

    def at_points(self, points: Float[Tensor, "P 3"], normals: Float[Tensor, "P 3"]) -> Float[Tensor, " P"]:
        """At world points of the surface, with their unit normals."""
        directions = self._to_lamp
        if self._lamp.is_point:
            directions = self._lamp.vector - points
            directions = directions / directions.norm(dim=-1, keepdim=True).clamp(min=1e-12)
        lift = self._lift(normals.detach() @ self._to_lamp)
        return self._shadows.at_points(points + lift[:, None] * directions)

    def _lift(self, cosines: Tensor) -> Tensor:
        """How much nearer to the lamp a point receives its shadow, in world units."""
        return 0.5 * SURFACE_THICKNESS * self._scene_radius / cosines.clamp(min=_MIN_LIFT_COSINE)
