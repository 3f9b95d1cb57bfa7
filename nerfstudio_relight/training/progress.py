"""Which stage of training is running, and how long is left."""

import time
from datetime import timedelta

from nerfstudio.utils.rich_utils import CONSOLE
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 15
_WARM_UP_STEPS = 8  # until then, the estimate of the time left is too rough to print
_MIN_AVERAGING_WEIGHT = 0.01  # the time per step is averaged over about the last 100 steps


class TrainingProgress(Progress):
    """A progress bar on a terminal. Elsewhere, such as in a log, it prints a line now and then."""

    def __init__(self, total: int) -> None:
        super().__init__(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[state]}"),
            console=CONSOLE,
            disable=not CONSOLE.is_terminal,
            refresh_per_second=2,
        )
        self._task = self.add_task("", total=total, state="")
        self._total_steps = total
        self._steps_timed = 0
        self._seconds_per_step = 0.0
        self._last_step_time = time.monotonic()
        self._last_print_time = 0.0

    def stepped(self, step: int, stage: str, size: str) -> None:
        """Reports that `step`, counted from 0, is done. `stage` and the model's `size` are shown as given."""
        now = time.monotonic()
        self._steps_timed += 1
        weight = max(1 / self._steps_timed, _MIN_AVERAGING_WEIGHT)
        self._seconds_per_step += weight * (now - self._last_step_time - self._seconds_per_step)
        self._last_step_time = now

        steps_left = self._total_steps - step - 1
        time_left = timedelta(seconds=round(self._seconds_per_step * steps_left))
        state = f"{size}, {time_left} left"
        self.update(self._task, completed=step + 1, description=stage, state=state)
        line_is_due = now - self._last_print_time > _SECONDS_BETWEEN_LINES and self._steps_timed > _WARM_UP_STEPS
        if self.disable and line_is_due:
            self._last_print_time = now
            CONSOLE.print(f"{stage}: step {step + 1} of {self._total_steps}, {state}")
