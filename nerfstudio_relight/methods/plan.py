"""What the methods' training plans share. Each method builds its own with `make_plan` in its folder's plan.py."""

import abc
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.methods.config import SplatModelConfig
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.densification import BudgetDensifier

_FEWEST_SPLATS = 100


@dataclass(frozen=True)
class Plan(abc.ABC):
    """Everything that is decided about a training run before its first step."""

    steps: int
    """Of all stages together."""

    samples_pixels: ClassVar[bool] = False
    """Whether the model picks some of each photograph's pixels, and so takes it in half precision as it is cached."""

    def downscale(self, step: int) -> int:
        """The whole number by which a step's photograph is smaller than the training size."""
        return 1

    def steps_per_reading(self, step: int, pixels: int) -> int:
        """How many steps can use one reading of a photograph that has so many pixels at the training size."""
        return 1

    @abc.abstractmethod
    def step_seconds(self, step: int, pixels: int) -> float:
        """The modelled time of a step on two Zen 4 cores. `pixels` are those of a training image or a batch of rays."""

    def predicts_seconds(self) -> bool:
        """Whether `step_seconds` is fit for an estimate before training. If not, only its ratios are used."""
        return True

    @abc.abstractmethod
    def size_in_words(self) -> str:
        """What the scene will grow to, such as "up to 25,000 splats"."""

    @abc.abstractmethod
    def budget_options(self) -> dict[str, int]:
        """The model's options that fix that size. config.yml keeps them, for resuming on any device."""


class SplatStepCost(NamedTuple):
    """The terms of a step's time, in seconds. They are fitted to the whole runs in docs/benchmarks.md."""

    fixed: float
    per_splat: float
    per_pixel: float


@dataclass(frozen=True)
class SplatPlan(Plan):
    """The plan of a method that trains splats."""

    densifier: BudgetDensifier
    """Grows the splats to their budget, and limits their size."""
    initial_splats: int = field(default=0, kw_only=True)
    """How many the model held when the plan was made."""

    step_cost: ClassVar[SplatStepCost] = SplatStepCost(fixed=9e-3, per_splat=0.9e-6, per_pixel=0.11e-6)

    def splats_at(self, step: int) -> int:
        """About how many splats a step trains. They grow on a straight line while they are densified."""
        densifier = self.densifier
        growing_steps = densifier.last_step - densifier.first_step
        if growing_steps <= 0:
            return self.initial_splats
        progress = min(max((step - densifier.first_step) / growing_steps, 0), 1)
        return self.initial_splats + round(progress * max(densifier.budget - self.initial_splats, 0))

    def step_seconds(self, step: int, pixels: int) -> float:
        cost = self.step_cost
        return cost.fixed + cost.per_splat * self.splats_at(step) + cost.per_pixel * pixels

    def size_in_words(self) -> str:
        return f"up to {self.splats_at(self.steps):,} splats"

    def budget_options(self) -> dict[str, int]:
        return {"max_primitives": self.densifier.budget}


def check_splat_options(config: SplatModelConfig) -> None:
    """Raises InputError for a share or a number of splats that is out of range."""
    too_few_splats = (config.max_primitives or _FEWEST_SPLATS) < _FEWEST_SPLATS
    if too_few_splats or not 0 <= config.geometry_share < 1:
        raise InputError(f"expected a geometry-share from 0 to under 1, and max-primitives of {_FEWEST_SPLATS} or more")


def divided_among_processes(steps: int) -> int:
    """The steps that see as many images under `torchrun` as `steps` do in one process."""
    return max(steps // distributed.world_size(), 1)
