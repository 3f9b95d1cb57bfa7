"""Which stage of training is running, and how long is left."""

import itertools
import time
from collections.abc import Sequence
from datetime import timedelta

from nerfstudio.utils.rich_utils import CONSOLE
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 15
_WARM_UP_STEPS = 8  # until then, the estimate of the time left is too rough to print


class TrainingProgress(Progress):
    """A progress bar on a terminal. Elsewhere, such as in a log, it prints a line now and then.

    The time left is the modelled cost of the remaining steps, times the measured time over the modelled cost so far.

    Args:
        step_costs: The modelled cost of each step of the whole run, in any unit.
    """

    def __init__(self, step_costs: Sequence[float]) -> None:
        super().__init__(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[state]}"),
            console=CONSOLE,
            disable=not CONSOLE.is_terminal,
            refresh_per_second=2,
        )
        self._total_steps = len(step_costs)
        self._task = self.add_task("", total=self._total_steps, state="")
        self._step_costs = step_costs
        self._cost_through_step = list(itertools.accumulate(step_costs))
        self._steps_timed = 0
        self._seconds_timed = 0.0
        self._cost_timed = 0.0
        self._last_step_time: float | None = None  # the first step fills caches, and is not timed
        self._last_print_time = 0.0

    def pause(self) -> None:
        """Leaves the time until the end of the next step out of the measurement."""
        self._last_step_time = None

    def seconds_left(self, step: int) -> float | None:
        """The estimate for the steps after `step`, or None until one has been timed."""
        if not self._cost_timed:
            return None
        cost_left = self._cost_through_step[-1] - self._cost_through_step[step]
        return cost_left * self._seconds_timed / self._cost_timed

    def stepped(self, step: int, stage: str, size: str) -> None:
        """Reports that `step`, counted from 0, is done. `stage` and the model's `size` are shown as given."""
        now = time.monotonic()
        if self._last_step_time is not None:
            self._steps_timed += 1
            self._seconds_timed += now - self._last_step_time
            self._cost_timed += self._step_costs[step]
        self._last_step_time = now

        seconds_left = self.seconds_left(step)
        state = size if seconds_left is None else f"{size}, {timedelta(seconds=round(seconds_left))} left"
        self.update(self._task, completed=step + 1, description=stage, state=state)
        line_is_due = now - self._last_print_time > _SECONDS_BETWEEN_LINES and self._steps_timed > _WARM_UP_STEPS
        if self.disable and line_is_due:
            self._last_print_time = now
            CONSOLE.print(f"{stage}: step {step + 1} of {self._total_steps}, {state}")
