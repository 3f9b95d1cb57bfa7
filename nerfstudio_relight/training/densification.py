"""Densification to a budget.

gsplat's default strategy grows until a gradient threshold is met and pauses for an epoch after each opacity reset, so
its time and memory depend on the capture, and with thousands of images it never grows. This one uses gsplat's moves,
on the primitives with the largest gradients, as many as keep the count on a straight line to the budget.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from gsplat.strategy.ops import duplicate, remove, split
from torch import Tensor

from nerfstudio_relight.training import distributed

_ROUNDS = 30
_FEWEST_TO_CALL_UNSEEN = 30  # images; a round of a short or a resumed run may have had fewer
_FAINTEST = 0.02
_SMALL = 0.003  # in scene radii
_FIRST_SLACK = 4  # large splats find the surface sooner


@dataclass
class BudgetDensifier:
    budget: int
    first_step: int
    last_step: int
    radius: float
    widest: float
    """The largest standard deviation in the end, in units of the radius over the root of the count."""
    _counted: int = 0
    _state: dict[str, Tensor] = field(default_factory=dict)

    def wants_gradients(self, step: int) -> bool:
        return self.first_step <= step < self.last_step

    def limit_sizes(self, step: int, log_scales: Tensor) -> None:
        slack = _FIRST_SLACK ** max(0, 1 - step / max(self.last_step, 1))
        log_scales.data.clamp_(max=math.log(self.radius * min(slack * self.widest / math.sqrt(len(log_scales)), 0.5)))

    @torch.no_grad()
    def after_step(
        self, step: int, absgrad: Tensor, parameters: Any, optimizers: dict[str, torch.optim.Optimizer]
    ) -> None:
        self._state["score"] = self._state.get("score", 0) + absgrad.sum(-1).flatten().nan_to_num(0, 0, 0)
        self._counted += 1
        interval = max((self.last_step - self.first_step) // _ROUNDS, 10)
        rounds_left, remainder = divmod(self.last_step - 1 - step, interval)
        if remainder:
            return
        distributed.all_reduce_mean([self._state["score"]])
        moves = parameters, optimizers, self._state
        useless = parameters["opacities"].flatten().sigmoid() < _FAINTEST
        if self._counted >= _FEWEST_TO_CALL_UNSEEN:
            useless |= self._state["score"] == 0
        self._counted = 0
        if not useless.all():
            remove(*moves, useless)
        count = len(parameters["means"])
        growing = min(
            count // 3,
            max(self.budget - count, 0) // (rounds_left + 1) + int(useless.sum()),
            max(self.budget - count, 0),
        )
        chosen = torch.zeros_like(self._state["score"], dtype=torch.bool)
        chosen[self._state["score"].topk(growing).indices] = True
        small = chosen & (parameters["scales"].amax(-1).exp() < _SMALL * self.radius)
        duplicate(*moves, small)
        split(*moves, torch.cat([chosen & ~small, small.new_zeros(int(small.sum()))]))
        distributed.broadcast_parameters(parameters.values())
        self._state.clear()
