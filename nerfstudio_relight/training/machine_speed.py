"""How this machine compares with that of docs/benchmarks.md, on which the plans' costs are modelled."""

import time

import numpy as np
import torch

_MEASURING_SECONDS = 0.1
_PROBE_VALUES = 2**16
_REFERENCE_PROBE_SECONDS = 2.2e-4
_REFERENCE_THREADS = 2
_SERIAL_SHARE = 0.18  # of a step's work; by Amdahl's law two threads are then 1.7 times as fast as one


def slowdown() -> float:
    """The seconds that this machine needs for one of the reference machine's. It takes a tenth of a second.

    One thread does vector arithmetic against the wall clock, so other load counts. The thread count scales that.
    """
    values = np.linspace(-4, 0, _PROBE_VALUES, dtype=np.float32)
    scratch = np.empty_like(values)
    start = time.perf_counter()
    probes = 0
    elapsed = 0.0
    while elapsed < _MEASURING_SECONDS:
        np.exp(values, out=scratch)
        scratch *= values
        scratch.sum()
        probes += 1
        elapsed = time.perf_counter() - start
    one_thread = elapsed / probes / _REFERENCE_PROBE_SECONDS
    return one_thread * _relative_time(torch.get_num_threads()) / _relative_time(_REFERENCE_THREADS)


def _relative_time(threads: int) -> float:
    return _SERIAL_SHARE + (1 - _SERIAL_SHARE) / threads
