"""Neighbours share what few photographs can tell about each alone: highlights, scattering and indirect light."""

import torch
from torch import Tensor, nn

from nerfstudio_relight.scenes.splats.normals import neighbours

_EVERY, _NEIGHBOURS, _STEPS_BETWEEN_SEARCHES = 8, 8, 400
_RATE, _NORMAL_RATE = 0.04, 0.002


class NeighbourSmoothing:
    """Moves each splat's shading a little towards a neighbour's, which costs far less than the same in the loss."""

    def __init__(self) -> None:
        self._near: Tensor | None = None

    def forget_neighbours(self) -> None:
        self._near = None

    @torch.no_grad()
    def after_step(self, step: int, parameters: nn.ParameterDict, strength: float) -> None:
        if step % _EVERY:
            return
        if self._near is None or step % _STEPS_BETWEEN_SEARCHES == 0:
            self._near = neighbours(parameters["means"], _NEIGHBOURS)
        near = self._near[:, step // _EVERY % _NEIGHBOURS]
        for name in ("direct", "indirect", "highlight", "scattering", "shadowing"):
            values = parameters[name]
            rates = values.new_full(values.shape[-1:], _RATE)
            if name == "direct":
                rates[:4] = _NORMAL_RATE  # these are the normal, which holds fine detail
            values.lerp_(values.index_select(0, near), rates * strength)
