"""Finds the build of the CPU kernels that suits this processor."""

import functools
import os
import warnings
from pathlib import Path
from typing import Any

import torch

from nerfstudio_relight import cpu
from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.errors import InputError

SOURCES = Path(__file__).parent
CHOICE_VARIABLE = "NERFSTUDIO_RELIGHT_CPU"
_BUILDS = ("baseline", "avx2", "avx512")  # a processor that runs one of these runs those before it


class CpuKernels(Kernels):
    """One build of the CPU kernels, such as "avx2". It uses as many threads as torch does.

    Args:
        build: The instruction set.
        folder: Where the library is, if it is not the installed one.
    """

    def __init__(self, build: str, folder: Path | None = None) -> None:
        library = _find_library(build) if folder is None else folder / _file_name(build)
        if library is None:
            raise FileNotFoundError(f"{_file_name(build)} was not built")
        super().__init__(library, SOURCES.glob("*.cpp"), name=build, device_type="cpu")

    def run(self, function: Any, arguments: list[Any], device: torch.device) -> None:
        self.library.nr_set_threads(torch.get_num_threads())
        function(*arguments)


def _file_name(build: str) -> str:
    return f"libkernels_{build}.so"


def _find_library(build: str) -> Path | None:
    # An editable install keeps the libraries apart from the sources.
    candidates = (Path(folder) / _file_name(build) for folder in cpu.__path__)
    return next((path for path in candidates if path.exists()), None)


def _runnable_builds() -> tuple[str, ...]:
    """torch asks the processor for the same features as our builds use."""
    best = torch.backends.cpu.get_cpu_capability().lower()
    return _BUILDS[: _BUILDS.index(best) + 1] if best in _BUILDS else _BUILDS[:1]


def supported_builds() -> tuple[str, ...]:
    """The installed builds that this processor can run, slowest first."""
    return tuple(build for build in _runnable_builds() if _find_library(build) is not None)


@functools.cache
def load() -> Kernels | None:
    """The fastest build, or the one that NERFSTUDIO_RELIGHT_CPU names; None, after one warning, if none loads."""
    builds = supported_builds()
    try:
        if not builds:
            raise FileNotFoundError("none was built for this processor")
        build = os.environ.get(CHOICE_VARIABLE) or builds[-1]
        if build not in builds:
            cure = ", or run `make develop`, which builds them all" if build in _runnable_builds() else ""
            raise InputError(f"{CHOICE_VARIABLE} is {build!r}; here, set it to one of {', '.join(builds)}{cure}")
        return CpuKernels(build)
    except OSError as error:
        warnings.warn(
            f"The CPU kernels could not be loaded ({error}), so the much slower torch versions run. "
            "Install GCC or Clang, then reinstall nerfstudio-relight with `pip install .` or `make develop`.",
            stacklevel=2,
        )
        return None
