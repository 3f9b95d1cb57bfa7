"""Indirect light from a grid of probes, each of which has learned how much of a light from any direction reaches it."""

import functools
import math

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.grid import interpolate
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.shading import transfer

PROBE_FUNCTIONS = 25  # SH of degree 4


class ProbeGrid:
    """An irradiance volume that depends on the light. Bounce light varies slowly, so splats share it.

    Args:
        coefficients: Each probe's T_ind for each colour channel, as SH in the direction to the light. [X, Y, Z, 3, 25]
        box: The world positions of the first and the last probe. [2, 3]
    """

    def __init__(self, coefficients: Tensor, box: Tensor) -> None:
        self._coefficients = coefficients
        self._low, self._high = box

    def light_at(self, points: Float[Tensor, "N 3"], lights: LightTable, degree: int = 4) -> Float[Tensor, "N 3"]:
        """The sum over the lights of irradiance * max(T_ind, 0) at the probes, interpolated at world points."""
        counts = self._coefficients.shape[:3]
        positions = torch.addcmul(self._low, self._high - self._low, _unit_lattice(counts, points.device, points.dtype))
        no_direct = positions.new_zeros(len(positions), 1)
        _, at_probes = transfer(positions, no_direct, 0, self._coefficients.flatten(0, 2), (degree + 1) ** 2, lights)
        in_unit_cube = (points.detach() - self._low) / (self._high - self._low)
        return interpolate(at_probes.view(*counts, 3), in_unit_cube)


@functools.lru_cache(maxsize=4)
def _unit_lattice(counts: torch.Size, device: torch.device, dtype: torch.dtype) -> Float[Tensor, "P 3"]:
    """The probes' positions in the unit cube."""
    with torch.inference_mode(False):
        return torch.cartesian_prod(*(torch.linspace(0, 1, count, device=device, dtype=dtype) for count in counts))


def probe_counts(box: Float[Tensor, "2 3"], total: int) -> list[int]:
    """How many probes go along each side of a box, for about `total` of them at even spacing."""
    sides = (box[1] - box[0]).tolist()
    spacing = (math.prod(sides) / total) ** (1 / 3)
    return [max(round(side / spacing), 2) for side in sides]
