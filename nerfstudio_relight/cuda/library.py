"""Builds our CUDA kernels on first use, for the GPU at hand, and loads them."""

import ctypes
import functools
import warnings
from pathlib import Path
from typing import Any

import torch

from nerfstudio_relight.binding import INCLUDE, Kernels
from nerfstudio_relight.cuda.toolkit import Nvcc, architecture_of

SOURCES = Path(__file__).parent
FLAGS = ("-O3", "-std=c++17", "--extended-lambda", "-Xcompiler", "-fPIC,-fvisibility=hidden")


class CudaKernels(Kernels):
    """The CUDA kernels. They launch on torch's current stream of their tensors' device."""

    def __init__(self, library: Path, device_type: str = "cuda") -> None:
        super().__init__(library, SOURCES.glob("*.cu"), name="cuda", device_type=device_type)
        self.library.nr_use_stream.argtypes = [ctypes.c_int, ctypes.c_void_p]
        self.library.nr_take_error.restype = ctypes.c_char_p

    def run(self, function: Any, arguments: list[Any], device: torch.device) -> None:
        with torch.cuda.device(device):
            stream = torch.cuda.current_stream(device).cuda_stream
            self.run_on(device.index, stream, function, arguments)

    def run_on(self, index: int, stream: int, function: Any, arguments: list[Any]) -> None:
        """Launches a kernel on the GPU with this index and the stream with this handle, and raises CUDA's error."""
        self.library.nr_use_stream(index, stream)
        function(*arguments)
        error = self.library.nr_take_error()
        if error:
            raise RuntimeError(
                f"{function.__name__} failed: {error.decode()}. "
                "Report it with the output of `ns-relight check --devices`."
            )


def build(architecture: str, sources: Path = SOURCES) -> Path:
    """The library for an architecture such as "sm_86", compiled now unless it is in the cache. Raises BuildError."""
    files = [str(path) for path in sorted(sources.glob("*.cu"))]
    return Nvcc().build(
        f"kernels-{architecture}",
        [*FLAGS, f"-arch={architecture}", "--threads=0", f"-I{INCLUDE}", *files],
        inputs=[*sources.glob("*.cu*"), *INCLUDE.rglob("*.h")],
        description=f"nerfstudio-relight's CUDA kernels for {architecture}, which takes a minute, once",
    )


@functools.cache
def load(capability: tuple[int, int]) -> Kernels | None:
    """The kernels for a compute capability such as (8, 6); None, after one warning, if they cannot be had."""
    try:
        return CudaKernels(build(architecture_of(capability)))
    except OSError as error:
        warnings.warn(
            f"The CUDA kernels are not available, so the much slower torch versions run on the GPU: {error}.",
            stacklevel=2,
        )
        return None
