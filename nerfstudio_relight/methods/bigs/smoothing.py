"""Smoothing between neighbouring splats, for the shading that a few photographs leave ambiguous in each alone."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Int
from torch import Tensor, nn

from nerfstudio_relight.scenes.splats.normals import neighbours

_NEIGHBOUR_COUNT = 8
_STEPS_BETWEEN_PASSES = 8
_STEPS_BETWEEN_SEARCHES = 400


class NeighbourSmoothing:
    """Moves each splat's shading a little towards a neighbour's, which costs far less than the same in the loss.

    Args:
        rates: For each parameter to smooth, the share of the way that one pass moves: one number, or one a column.
    """

    def __init__(self, rates: Mapping[str, float | Sequence[float]]) -> None:
        self._rates = rates
        self._neighbours: Int[Tensor, "N K"] | None = None

    def forget_neighbours(self) -> None:
        """Must be called when splats are added or removed, which renumbers them."""
        self._neighbours = None

    @torch.no_grad()
    def after_step(self, step: int, parameters: nn.ParameterDict, strength: float) -> None:
        """Every few steps, smooths `parameters` in place, at rates multiplied by `strength`."""
        pass_index, steps_since_pass = divmod(step, _STEPS_BETWEEN_PASSES)
        if steps_since_pass:
            return
        if self._neighbours is None or step % _STEPS_BETWEEN_SEARCHES == 0:
            self._neighbours = neighbours(parameters["means"], _NEIGHBOUR_COUNT)
        neighbour = self._neighbours[:, pass_index % _NEIGHBOUR_COUNT]  # each in turn
        for name, rates in self._rates.items():
            values = parameters[name]
            values.lerp_(values.index_select(0, neighbour), values.new_tensor(rates) * strength)
