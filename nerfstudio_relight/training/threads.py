"""Training on as many threads as there are cores to spare.

The threads of a step wait for each other hundreds of times. If one of them has to share its core with another program,
all wait until it gets its turn again, and one thread fewer is much quicker.
"""

import os
import time
from typing import NamedTuple

import psutil
import torch

_SECONDS_BETWEEN_UPDATES = 1.0
_TOLERATED_LOAD = 0.4  # of a core: a lighter neighbour costs less than a thread gives


class CpuUse(NamedTuple):
    """Running totals in seconds, of which only differences have a meaning."""

    wall: float
    own: float
    """The CPU time of this process."""
    idle: float
    """The idle time of the cores that it may run on."""

    @classmethod
    def now(cls) -> "CpuUse":
        cores = psutil.cpu_times(percpu=True)
        if hasattr(os, "sched_getaffinity"):
            allowed = os.sched_getaffinity(0)
            if max(allowed) < len(cores):  # a container may number its cores anew
                cores = [cores[index] for index in allowed]
        idle = sum(core.idle + getattr(core, "iowait", 0) for core in cores)
        return cls(time.monotonic(), time.process_time(), idle)


def threads_for(earlier: CpuUse, later: CpuUse, most: int) -> int:
    """How many cores other programs left free between two moments, from 1 to `most`."""
    free_cores = (later.own - earlier.own + later.idle - earlier.idle) / (later.wall - earlier.wall)
    return min(max(int(free_cores + _TOLERATED_LOAD), 1), most)


class ThreadGovernor:
    """Lowers torch's number of threads, which our kernels follow, while other programs are busy, and raises it again.

    It leaves alone a number that the user fixed with OMP_NUM_THREADS.
    """

    def __init__(self) -> None:
        self._most = torch.get_num_threads()
        self._is_fixed = self._most == 1 or "OMP_NUM_THREADS" in os.environ
        self._last = CpuUse.now()

    def update(self) -> None:
        """Call it between steps."""
        if self._is_fixed or time.monotonic() - self._last.wall < _SECONDS_BETWEEN_UPDATES:
            return
        now = CpuUse.now()
        threads = threads_for(self._last, now, self._most)
        self._last = now
        if threads != torch.get_num_threads():
            torch.set_num_threads(threads)

    def restore(self) -> None:
        """Goes back to the number of threads that there was at first."""
        if not self._is_fixed:
            torch.set_num_threads(self._most)
