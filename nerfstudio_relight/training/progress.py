"""Which stage is running and how long is left: a bar on a terminal, and a line now and then elsewhere."""

import time
from datetime import timedelta

from nerfstudio.utils.rich_utils import CONSOLE
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 15


class TrainingProgress(Progress):
    def __init__(self, total: int) -> None:
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[state]}"),
        )
        super().__init__(*columns, console=CONSOLE, disable=not CONSOLE.is_terminal, refresh_per_second=2)
        self._task, self._total, self._taken = self.add_task("", total=total, state=""), total, 0
        self._printed_at, self._step_seconds, self._stepped_at = 0.0, 0.0, time.monotonic()

    def stepped(self, step: int, stage: str, size: str) -> None:
        now, self._taken = time.monotonic(), self._taken + 1
        self._step_seconds += max(1 / self._taken, 0.01) * (now - self._stepped_at - self._step_seconds)
        self._stepped_at = now
        state = f"{size}, {timedelta(seconds=round(self._step_seconds * (self._total - step - 1)))} left"
        self.update(self._task, completed=step + 1, description=stage, state=state)
        if self.disable and now - self._printed_at > _SECONDS_BETWEEN_LINES and self._taken > 8:
            self._printed_at = now
            CONSOLE.print(f"{stage}: step {step + 1} of {self._total}, {state}")
