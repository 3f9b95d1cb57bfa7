"""Keeping the process to one OpenMP team, the render loop's.

Each thread that runs a parallel operation gets a team of its own, and keeps it. Once the teams have more threads than
there are cores, GCC's OpenMP lets them all sleep between operations, and a frame's many operations each wait for a
thread to wake.
"""

import ctypes
import functools
import os

_OMP_PAUSE_SOFT = 1


def release_openmp_team() -> None:
    """Ends the calling thread's team. Its next parallel operation starts a new one."""
    library = _libgomp()
    if library is not None:
        library.omp_pause_resource_all(_OMP_PAUSE_SOFT)


@functools.cache
def _libgomp() -> ctypes.CDLL | None:
    """GCC's OpenMP, if torch has loaded it. In other runtimes a pause would stop every thread's team."""
    try:
        library = ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD)
    except (OSError, AttributeError):  # Windows has no such mode
        return None
    return library if hasattr(library, "omp_pause_resource_all") else None
