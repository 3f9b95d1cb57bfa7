"""What the methods' training plans share. Each method builds its own with `make_plan` in its folder's plan.py."""

from dataclasses import dataclass

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.methods.config import SplatModelConfig
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.densification import BudgetDensifier

_FEWEST_SPLATS = 100


@dataclass(frozen=True)
class Plan:
    """Everything that is decided about a training run before its first step."""

    steps: int
    """Of all stages together."""


@dataclass(frozen=True)
class SplatPlan(Plan):
    """The plan of a method that trains splats."""

    densifier: BudgetDensifier
    """Grows the splats to their budget, and limits their size."""


def check_splat_options(config: SplatModelConfig) -> None:
    """Raises InputError for a share or a number of splats that is out of range."""
    too_few_splats = (config.max_primitives or _FEWEST_SPLATS) < _FEWEST_SPLATS
    if too_few_splats or not 0 <= config.geometry_share < 1:
        raise InputError(f"expected a geometry-share from 0 to under 1, and max-primitives of {_FEWEST_SPLATS} or more")


def divided_among_processes(steps: int) -> int:
    """The steps that see as many images under `torchrun` as `steps` do in one process."""
    return max(steps // distributed.world_size(), 1)
