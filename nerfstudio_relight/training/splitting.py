"""Densification by splitting along the long axis, which keeps the splats in spatial order."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from nerfstudio_relight.geometry.rotations import rotation_matrices
from nerfstudio_relight.ops.octree import morton_codes
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.densification import BudgetDensifier, Optimizers

_ROUNDS = 30
_MIN_STEPS_PER_ROUND = 10
_MIN_STEPS_TO_PRUNE_UNSEEN = 30
_MIN_OPACITY = 0.05
_UNSEEN_SCORE = 0.02  # relative to the median
_MAX_GROWTH = 0.4  # of the count, in one round
_GROWTH_EXPONENT = 1.3  # the count rises slowly while the images are small

# The two halves together have nearly their parent's extent.
_OFFSET = 0.85  # in the parent's standard deviations
_SHRINK = 0.55

_MORTON_BITS = 10


@dataclass
class SplittingDensifier(BudgetDensifier):
    """Prunes splats that no image needs, and halves those with the largest gradients along their longest axis.

    Unlike a split at random, that hardly changes the picture, so few steps go on repairs. Splats are kept in Morton
    order: those that a step sees then lie together in memory, and the kernels skip the others a vector at a time.
    """

    initial_count: int = 0
    """The number of splats from which the count rises."""

    def count_at(self, step: int) -> int:
        """How many splats there are meant to be after a step."""
        progress = min(max((step + 1 - self.first_step) / max(self.last_step - self.first_step, 1), 0), 1)
        return round(self.initial_count + (self.budget - self.initial_count) * progress**_GROWTH_EXPONENT)

    @torch.no_grad()
    def after_step(
        self, step: int, absgrad: Float[Tensor, "*cameras N 2"], parameters: nn.ParameterDict, optimizers: Optimizers
    ) -> None:
        self._state["gradients"] = self._state.get("gradients", 0) + absgrad.nan_to_num(nan=0, posinf=0, neginf=0)
        self._steps_in_round += 1
        steps_per_round = max((self.last_step - self.first_step) // _ROUNDS, _MIN_STEPS_PER_ROUND)
        if (self.last_step - 1 - step) % steps_per_round:
            return
        scores = self._state.pop("gradients").sum(-1).flatten()
        distributed.all_reduce_mean([scores])

        is_kept = parameters["opacities"].flatten().sigmoid() >= _MIN_OPACITY
        if self._steps_in_round >= _MIN_STEPS_TO_PRUNE_UNSEEN:
            is_kept &= self._is_needed(scores, parameters["means"])
        self._steps_in_round = 0
        kept = is_kept.nonzero()[:, 0] if is_kept.any() else torch.arange(len(scores), device=scores.device)
        kept = kept[_morton_order(parameters["means"][kept])]

        added = min(max(self.count_at(step) - len(kept), 0), round(_MAX_GROWTH * len(kept)))
        copies = torch.ones_like(kept)
        copies[self._priorities(scores, parameters["means"])[kept].topk(added).indices] = 2
        is_whole = (copies == 1).repeat_interleave(copies)
        _select_rows(kept.repeat_interleave(copies), is_whole, parameters, optimizers)
        _halve((copies.cumsum(0) - 2)[copies == 2], parameters)

    def _is_needed(self, scores: Float[Tensor, " N"], means: Float[Tensor, "N 3"]) -> Bool[Tensor, " N"]:
        """Which splats are kept, from their gradients summed over a round."""
        return scores > _UNSEEN_SCORE * scores.median()

    def _priorities(self, scores: Float[Tensor, " N"], means: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
        """The splats for which this is highest are split."""
        return scores


def _morton_order(points: Float[Tensor, "N 3"]) -> Int[Tensor, " N"]:
    offsets = points - points.amin(0)
    cells = (offsets / offsets.max().clamp(min=1e-30) * (2**_MORTON_BITS - 1)).nan_to_num(0).long()
    return morton_codes(cells, _MORTON_BITS).argsort(stable=True)


def _select_rows(
    rows: Int[Tensor, " M"], keeps_moments: Bool[Tensor, " M"], parameters: nn.ParameterDict, optimizers: Optimizers
) -> None:
    """Replaces each parameter by the given rows of it. Their optimizer's moments go with them, or else start at 0."""
    for name, old in list(parameters.items()):
        parameters[name] = new = nn.Parameter(old.index_select(0, rows), old.requires_grad)
        optimizer = optimizers[name]
        state = optimizer.state.pop(old, {})
        row_weights = keeps_moments.view(-1, *[1] * (old.dim() - 1))
        moments = {
            key: state[key].index_select(0, rows) * row_weights for key in ("exp_avg", "exp_avg_sq") if key in state
        }
        optimizer.state[new] = state | moments
        optimizer.param_groups[0]["params"] = [new]


def _halve(first: Int[Tensor, " M"], parameters: nn.ParameterDict) -> None:
    """Turns the equal splats in the rows `first` and `first + 1` into the two halves of one."""
    log_scales = parameters["scales"][first]
    longest = nn.functional.one_hot(log_scales.argmax(-1), 3).to(log_scales)
    offsets = rotation_matrices(parameters["quats"][first]) @ (_OFFSET * longest * log_scales.exp())[..., None]
    for rows, side in ((first, -1), (first + 1, 1)):
        parameters["means"][rows] += side * offsets[..., 0]
        parameters["scales"][rows] = log_scales + longest * log_scales.new_tensor(_SHRINK).log()
