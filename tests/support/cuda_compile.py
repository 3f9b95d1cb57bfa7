"""Compiles the CUDA sources with warnings as errors, and lists each kernel's registers and spills.

Usage: python -m tests.support.cuda_compile sm_75 sm_86
"""

import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from nerfstudio_relight.binding import INCLUDE
from nerfstudio_relight.cuda.library import FLAGS, SOURCES
from nerfstudio_relight.cuda.toolkit import INSTALL_NVCC, find_nvcc

STRICT = "-Werror all-warnings -Xcompiler -Wall,-Werror,-Wno-unknown-pragmas -Xptxas -v"
REPORT = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"


class KernelResources(NamedTuple):
    """What ptxas reports for one kernel."""

    name: str
    registers: int
    spilled_bytes: int
    local_bytes: int


def resources(architecture):
    """The `KernelResources` of every kernel, for an architecture such as sm_86."""

    def compile_one(source):
        with tempfile.TemporaryDirectory() as folder:
            line = [find_nvcc(), *FLAGS, *STRICT.split(), f"-arch={architecture}", f"-I{INCLUDE}", "-c", source]
            done = subprocess.run(line, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return re.findall(REPORT, done.stdout + done.stderr, re.DOTALL)

    with ThreadPoolExecutor(2) as pool:
        rows = [row for found in pool.map(compile_one, sorted(SOURCES.glob("*.cu"))) for row in found]
    names = subprocess.run(["c++filt", *(row[0] for row in rows)], capture_output=True, text=True).stdout.splitlines()
    kernels = []
    for name, (_, stack, spills, registers) in zip(names, rows):
        short_name = re.search(r"nr_\w+|\w+(<\w+>)?(?=\()", name.replace("(anonymous namespace)", ""))[0]
        kernels.append(KernelResources(short_name, int(registers), int(spills), int(stack)))
    return kernels


if __name__ == "__main__":
    if find_nvcc() is None:
        sys.exit(f"nvcc was not found. {INSTALL_NVCC}.")
    for architecture in sys.argv[1:]:
        print(f"\n{architecture:<28}{'registers':>10}{'spilled':>10}{'local':>10}")
        for row in resources(architecture):
            print("{:<28}{:>10}{:>10}{:>10}".format(*row))
