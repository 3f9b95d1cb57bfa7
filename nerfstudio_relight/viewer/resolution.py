"""Choosing the size of the drafts that are shown while something moves."""

import math
import statistics

FRAME_SECONDS = 0.042
"""The most that a draft should take. An input may wait for one draft to end and then needs its own."""
MIN_SIDE = 400
"""In pixels. Below it the work for each splat is most of the time, and a smaller picture is hardly quicker."""
_FIRST_SIDE = 640
_STEP = 2**0.25  # between one size and the next
_FRAMES_JUDGED = 3  # their median passes over the first frame at a new size, which sorts the splats anew


class DraftResolution:
    """The longest side at which drafts keep to `FRAME_SECONDS`.

    It changes in steps and otherwise stays put, since a scene keeps its sorted splats for one size at a time.
    """

    def __init__(self) -> None:
        self.side = _FIRST_SIDE
        self._seconds: list[float] = []

    def record(self, side: int, seconds: float) -> None:
        """Takes the time of a draft whose longest side was `side`, which is under `self.side` in a small window."""
        self._seconds = [*self._seconds, seconds][-_FRAMES_JUDGED:]
        if len(self._seconds) < _FRAMES_JUDGED:
            return
        # Time grows at most as fast as the number of pixels, so a step up that this allows is never taken back.
        affordable_scale = math.sqrt(FRAME_SECONDS / max(statistics.median(self._seconds), 1e-4))
        steps = math.floor(math.log(affordable_scale, _STEP))
        if steps < 0 or (steps > 0 and side >= self.side):
            self.side = max(round(side * _STEP**steps), MIN_SIDE)
            self._seconds = []
