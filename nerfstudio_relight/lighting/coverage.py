"""Which directions a capture has lit. A model knows nothing of the rest, so light from there fades out."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.sphere import fibonacci_directions

_SMALLEST_GAP = math.radians(45)  # a hole of smaller radius among the lights is interpolated, and counts as covered
_FADE_START, _FADE_END = math.radians(15), math.radians(35)


class Coverage:
    """The sphere, less every large cap that holds no training light."""

    def __init__(self, light_directions: Float[Tensor, "L 3"]) -> None:
        centres = fibonacci_directions(400).to(light_directions.device)
        radii = _angles(centres, light_directions).amin(-1)
        self._centres, self._radii = centres[radii > _SMALLEST_GAP], radii[radii > _SMALLEST_GAP]

    def weights(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        """1 up to 15 degrees outside the covered region, falling smoothly to 0 at 35."""
        if not len(self._centres):
            return directions.new_ones(len(directions))
        outside = (self._radii - _angles(directions, self._centres)).amax(-1)
        left = ((_FADE_END - outside) / (_FADE_END - _FADE_START)).clamp(0, 1)
        return left * left * (3 - 2 * left)


def _angles(first: Tensor, second: Tensor) -> Tensor:
    return torch.acos((first @ second.T).clamp(-1, 1))
