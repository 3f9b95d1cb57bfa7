"""The CPU kernels from other compilers and for Arm, built by the project's own CMakeLists.txt.

NR_TEST_BUILDS names those that the `backend` fixture adds; `make arm-check` and `make clang-check` set it.
"""

import functools
import os
import shutil
import subprocess
from typing import NamedTuple

import pytest

from nerfstudio_relight.cpu import library
from tests.support.emulated import CROSS_COMPILER, EMULATOR, EmulatedKernels
from tests.support.paths import REPOSITORY


class Build(NamedTuple):
    compiler: str
    openmp: bool
    arm: bool = False
    instruction_set: int = 0
    """Its place among those that this processor runs, from the slowest."""


BUILDS = {
    "neon_gcc": Build(CROSS_COMPILER, openmp=True, arm=True),  # as on Linux for Arm
    "neon_clang": Build("clang++", openmp=False, arm=True),  # as on a Mac
    "clang_threads": Build("clang++", openmp=False, instruction_set=-1),
    "clang_openmp": Build("clang++", openmp=True),
}
ARM_OPTIONS = ["SYSTEM_NAME=Linux", "SYSTEM_PROCESSOR=aarch64", "CXX_COMPILER_TARGET=aarch64-linux-gnu"]


def requested():
    return os.environ.get("NR_TEST_BUILDS", "").split()


@functools.cache
def load(name):
    """The kernels of one of BUILDS, which is brought up to date in build/. Any failure ends the whole test run."""
    build = BUILDS[name]
    needed = ["cmake", build.compiler, *([CROSS_COMPILER, EMULATOR] if build.arm else [])]
    if missing := [program for program in needed if not shutil.which(program)]:
        pytest.exit(f"{name} needs {', '.join(missing)}; docs/install.md names the packages.", 1)
    folder = REPOSITORY / "build" / name
    options = [f"CXX_COMPILER={build.compiler}", *(ARM_OPTIONS if build.arm else [])]
    if build.openmp:
        options.append("REQUIRE_FIND_PACKAGE_OpenMP=ON")
    definitions = [f"-DCMAKE_{option}" for option in options] + [f"-DNR_OPENMP={build.openmp}"]
    target = "baseline" if build.arm else library.supported_builds()[build.instruction_set]
    for arguments in (["-S", REPOSITORY, "-B", folder, *definitions], ["--build", folder, "--target", target]):
        done = subprocess.run(["cmake", *arguments], capture_output=True, text=True)
        if done.returncode:
            pytest.exit(f"{name} does not build:\n{done.stdout[-2000:]}{done.stderr[:6000]}", 1)
        print(done.stderr, end="")  # the compiler's warnings, which `pytest -s` shows
    return EmulatedKernels(folder) if build.arm else library.CpuKernels(target, folder)
