"""The CUDA sources, compiled against tests/shim to run on the host."""

import os
import subprocess

from nerfstudio_relight.binding import INCLUDE
from nerfstudio_relight.cpu.library import CpuKernels, supported_builds
from nerfstudio_relight.cuda.library import SOURCES, CudaKernels
from tests.support.paths import TESTS


class CudaOnHost(CudaKernels):
    """The CUDA kernels, built in `folder`. The CPU kernels do what a GPU would leave to gsplat, nerfacc or torch."""

    def __init__(self, folder, sources=SOURCES, files="*.cu"):
        sanitized = ["-fsanitize=address", "-g"] if "libasan" in os.environ.get("LD_PRELOAD", "") else []
        flags = [
            "-x",
            "c++",
            "-std=c++17",
            "-O1",
            "-fPIC",
            "-shared",
            "-fno-strict-aliasing",
            "-fno-gnu-unique",
            *sanitized,
        ]
        includes = [f"-I{path}" for path in (TESTS / "shim", INCLUDE)]
        whole = "".join(f'#include "{path}"\n' for path in sorted(sources.glob(files)))
        subprocess.run(["c++", *flags, *includes, "-", "-o", folder / "on_host.so"], input=whole.encode(), check=True)
        super().__init__(folder / "on_host.so", "cpu")
        self._rest = CpuKernels(supported_builds()[-1])

    def run(self, function, arguments, device):
        self.run_on(0, 0, function, arguments)

    def __getattr__(self, name):
        return super().__getattr__(name) if self.has(name) else getattr(self._rest, name)
