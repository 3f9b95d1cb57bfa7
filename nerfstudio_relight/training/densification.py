"""Densification to a budget.

gsplat's default strategy grows until a gradient threshold is met and pauses for an epoch after each opacity reset, so
its time and memory depend on the capture, and with thousands of images it never grows. This one applies gsplat's
operations to the splats with the largest gradients, choosing as many as make the count grow linearly to the budget.
"""

import math
from dataclasses import dataclass, field

import torch
from gsplat.strategy.ops import duplicate, remove, split
from jaxtyping import Bool, Float
from torch import Tensor, nn

from nerfstudio_relight.training import distributed

_ROUNDS = 30
_MIN_STEPS_PER_ROUND = 10
_MIN_STEPS_TO_PRUNE_UNSEEN = 30  # a round of a short or a resumed run may have seen too few images to tell
_MIN_OPACITY = 0.02
_MAX_SCALE_TO_DUPLICATE = 0.003  # in scene radii; larger splats are split
_MAX_SCALE = 0.5  # in scene radii
_INITIAL_SCALE_SLACK = 4  # large splats find the surface sooner

Optimizers = dict[str, torch.optim.Optimizer]


@dataclass
class BudgetDensifier:
    """Prunes, duplicates and splits splats in evenly spaced rounds, so that their count ends at the budget."""

    budget: int
    """The number of splats to end with."""
    first_step: int
    last_step: int
    """Densification runs from `first_step` up to, but not including, this step."""
    radius: float
    """The scene's, in world units."""
    widest: float
    """The final limit on a splat's standard deviation, in units of radius / sqrt(number of splats)."""
    _steps_in_round: int = 0
    _state: dict[str, Tensor] = field(default_factory=dict)
    """Its "score" is each splat's gradient, summed over the round. gsplat's operations resize it with the splats."""

    def wants_gradients(self, step: int) -> bool:
        """Whether this step should rasterize with `absgrad` and then call `after_step`."""
        return self.first_step <= step < self.last_step

    def limit_shapes(self, step: int, parameters: nn.ParameterDict) -> None:
        """Applies all its limits on the splats' scales, in place."""
        self.limit_sizes(step, parameters["scales"])

    def limit_sizes(self, step: int, log_scales: Float[Tensor, "N 3"]) -> None:
        """Clamps the scales in place, to a limit that tightens until `last_step`."""
        remaining_share = max(0, 1 - step / max(self.last_step, 1))
        slack = _INITIAL_SCALE_SLACK**remaining_share
        limit_in_radii = min(slack * self.widest / math.sqrt(len(log_scales)), _MAX_SCALE)
        log_scales.data.clamp_(max=math.log(self.radius * limit_in_radii))

    @torch.no_grad()
    def after_step(
        self, step: int, absgrad: Float[Tensor, "*cameras N 2"], parameters: nn.ParameterDict, optimizers: Optimizers
    ) -> None:
        """Accumulates one step's gradients, and densifies if the step ends a round.

        Args:
            step: The step that was just taken.
            absgrad: The absolute gradients of the splats' projected means, for one camera.
            parameters: Splatfacto's parameters and any others with a row for each splat. They are replaced in place.
            optimizers: One for each parameter, by name. Their state is resized to match.
        """
        gradients = absgrad.sum(-1).flatten().nan_to_num(nan=0, posinf=0, neginf=0)
        self._state["score"] = self._state.get("score", 0) + gradients
        self._steps_in_round += 1
        steps_per_round = max((self.last_step - self.first_step) // _ROUNDS, _MIN_STEPS_PER_ROUND)
        rounds_left, steps_left_in_round = divmod(self.last_step - 1 - step, steps_per_round)
        if steps_left_in_round:
            return

        distributed.all_reduce_mean([self._state["score"]])
        prunable = self._prunable(parameters)
        self._steps_in_round = 0
        if not prunable.all():
            remove(parameters, optimizers, self._state, prunable)
        count = len(parameters["means"])
        headroom = max(self.budget - count, 0)
        scheduled = headroom // (rounds_left + 1) + int(prunable.sum())
        self._grow(min(count // 3, scheduled, headroom), parameters, optimizers)
        distributed.broadcast_parameters(parameters.values())  # splitting draws random positions
        self._state.clear()

    def _prunable(self, parameters: nn.ParameterDict) -> Bool[Tensor, " N"]:
        """The splats that are nearly transparent, or that no image of this round has seen."""
        prunable = parameters["opacities"].flatten().sigmoid() < _MIN_OPACITY
        if self._steps_in_round >= _MIN_STEPS_TO_PRUNE_UNSEEN:
            prunable |= self._state["score"] == 0
        return prunable

    def _grow(self, count: int, parameters: nn.ParameterDict, optimizers: Optimizers) -> None:
        """Duplicates or splits the `count` splats with the largest gradients."""
        chosen = torch.zeros_like(self._state["score"], dtype=torch.bool)
        chosen[self._state["score"].topk(count).indices] = True
        is_small = parameters["scales"].amax(-1).exp() < _MAX_SCALE_TO_DUPLICATE * self.radius
        to_duplicate = chosen & is_small
        duplicate(parameters, optimizers, self._state, to_duplicate)
        # The duplicates were appended, and are not split.
        to_split = torch.cat([chosen & ~is_small, chosen.new_zeros(int(to_duplicate.sum()))])
        split(parameters, optimizers, self._state, to_split)
