"""Finds the build of the CPU kernels that suits this processor."""

import ctypes
import functools
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from nerfstudio_relight import cpu
from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.errors import InputError

CHOICE_VARIABLE = "NERFSTUDIO_RELIGHT_CPU"
_BUILDS = ("baseline", "avx2", "avx512")  # indexed by nr_processor_level


class CpuKernels(Kernels):
    """One build of the CPU kernels, such as "avx2". It uses as many threads as torch does."""

    def __init__(self, build: str) -> None:
        sources = Path(__file__).parent.glob("*.cpp")
        super().__init__(_find_library(build), sources, name=build, device_type="cpu")

    def run(self, function: Any, arguments: list[Any], device: torch.device) -> None:
        self.library.nr_set_threads(torch.get_num_threads())
        function(*arguments)


def _find_library(build: str) -> Path:
    # An editable install keeps the libraries apart from the sources.
    for folder in cpu.__path__:
        path = Path(folder) / f"libkernels_{build}.so"
        if path.exists():
            return path
    raise FileNotFoundError(f"libkernels_{build}.so was not built")


def supported_builds() -> tuple[str, ...]:
    """The builds that this processor can run, slowest first."""
    baseline = ctypes.CDLL(str(_find_library("baseline")))
    return _BUILDS[: baseline.nr_processor_level() + 1]


@functools.cache
def load() -> Kernels | None:
    """The fastest build, or the one that NERFSTUDIO_RELIGHT_CPU names; None, after one warning, if none loads."""
    try:
        builds = supported_builds()
        build = os.environ.get(CHOICE_VARIABLE) or builds[-1]
        if build not in builds:
            raise InputError(f"{CHOICE_VARIABLE} is {build!r}; on this processor, set it to one of {', '.join(builds)}")
        return CpuKernels(build)
    except OSError as error:
        warnings.warn(
            f"The CPU kernels could not be loaded ({error}), so the much slower torch versions run. "
            "Install GCC or Clang, then reinstall nerfstudio-relight.",
            stacklevel=2,
        )
        return None
