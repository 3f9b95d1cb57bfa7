"""Which directions a capture has lit. A model knows nothing of the rest, so light from there fades out."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.sphere import fibonacci_directions

_CANDIDATE_GAPS = 400
_MIN_GAP_RADIUS = math.radians(45)  # the model interpolates across a smaller gap, so that counts as covered
_FADE_START = math.radians(15)
_FADE_END = math.radians(35)


class Coverage:
    """The sphere of directions, less its gaps: the large spherical caps that hold no training light."""

    def __init__(self, light_directions: Float[Tensor, "L 3"]) -> None:
        centres = fibonacci_directions(_CANDIDATE_GAPS).to(light_directions.device)
        radii = _angles_between(centres, light_directions).amin(-1)
        is_gap = radii > _MIN_GAP_RADIUS
        self._gap_centres = centres[is_gap]
        self._gap_radii = radii[is_gap]

    def weights(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        """For unit directions: 1 up to 15 degrees outside the covered region, falling smoothly to 0 at 35."""
        if not len(self._gap_centres):
            return directions.new_ones(len(directions))
        angle_into_gap = (self._gap_radii - _angles_between(directions, self._gap_centres)).amax(-1)
        ramp = ((_FADE_END - angle_into_gap) / (_FADE_END - _FADE_START)).clamp(0, 1)
        return ramp * ramp * (3 - 2 * ramp)  # smoothstep


def _angles_between(first: Float[Tensor, "A 3"], second: Float[Tensor, "B 3"]) -> Float[Tensor, "A B"]:
    """The angle in radians for every pair of unit directions."""
    return torch.acos((first @ second.T).clamp(-1, 1))


def gaps_deg(directions: Float[Tensor, "*batch 3"], light_directions: Float[Tensor, "L 3"]) -> Float[Tensor, "*batch"]:
    """The angle in degrees from each unit direction to the nearest light."""
    nearest_cosines = (directions @ light_directions.T).amax(-1)
    return nearest_cosines.clamp(-1, 1).acos().rad2deg()
