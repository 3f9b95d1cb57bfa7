"""Builds the CUDA kernels with nvcc on first use, for the card at hand, and keeps the result."""

import ctypes
import fcntl
import functools
import hashlib
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import torch

from nerfstudio_relight.binding import INCLUDE, Kernels

SOURCES = Path(__file__).parent
FLAGS = "-O3", "-std=c++17", "--extended-lambda", "-Xcompiler", "-fPIC,-fvisibility=hidden"


class BuildError(OSError):
    pass


class CudaKernels(Kernels):
    def __init__(self, library: Path, device_type: str = "cuda") -> None:
        super().__init__(library, SOURCES.glob("*.cu"), "cuda", device_type)
        self.library.nr_use_stream.argtypes = [ctypes.c_int, ctypes.c_void_p]
        self.library.nr_take_error.restype = ctypes.c_char_p

    def run(self, function: Any, arguments: list[Any], device: torch.device) -> None:
        with torch.cuda.device(device):
            self.run_on(device.index, torch.cuda.current_stream(device).cuda_stream, function, arguments)

    def run_on(self, index: int, stream: int, function: Any, arguments: list[Any]) -> None:
        self.library.nr_use_stream(index, stream)
        function(*arguments)
        if error := self.library.nr_take_error():
            raise RuntimeError(
                f"{function.__name__} failed: {error.decode()}. "
                "Report it with the output of `ns-relight check --devices`."
            )


def find_nvcc() -> str | None:
    homes = [os.environ.get(name) for name in ("CUDA_HOME", "CUDA_PATH")]
    folders = [*(f"{home}/bin" for home in homes if home), os.environ.get("PATH", ""), "/usr/local/cuda/bin"]
    return shutil.which("nvcc", path=os.pathsep.join(folders))


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nerfstudio-relight"


def build(architecture: str, sources: Path = SOURCES) -> Path:
    """The library for an architecture such as "sm_86". Its name is a hash of the sources, the compiler and that."""
    if (nvcc := find_nvcc()) is None:
        raise BuildError("nvcc was not found")
    options = [*FLAGS, f"-arch={architecture}", "-shared"]
    digest = hashlib.sha256(_output([nvcc, "--version"]).encode() + " ".join(options).encode())
    for path in sorted([*sources.glob("*.cu*"), *INCLUDE.rglob("*.h")]):
        digest.update(path.name.encode() + path.read_bytes())
    library = cache_folder() / f"kernels-{architecture}-{digest.hexdigest()[:20]}.so"
    if library.exists():
        return library
    library.parent.mkdir(parents=True, exist_ok=True)
    # The system drops this lock when its holder dies, so a killed build leaves none behind.
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            print(
                f"Building nerfstudio-relight's CUDA kernels for {architecture}. This takes a minute, once.",
                file=sys.stderr,
                flush=True,
            )
            partial = library.with_suffix(f".{os.getpid()}.partial")  # a killed build's nvcc may still be writing
            try:
                _output(
                    [
                        nvcc,
                        *options,
                        "--threads=0",
                        f"-I{INCLUDE}",
                        *map(str, sorted(sources.glob("*.cu"))),
                        "-o",
                        str(partial),
                    ]
                )
                partial.replace(library)
            finally:
                for leftover in library.parent.glob(f"{library.stem}.*.partial"):
                    leftover.unlink(missing_ok=True)
    return library


def _output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise BuildError(f"nvcc failed: {(done.stdout + done.stderr).strip()[-600:]}")
    return done.stdout


@functools.cache
def load(capability: tuple[int, int]) -> Kernels | None:
    """None, after one warning, if the kernels cannot be built or loaded."""
    try:
        return CudaKernels(build("sm_{}{}".format(*capability)))
    except OSError as error:
        warnings.warn(
            f"The CUDA kernels are not available ({error}), so the much slower torch versions run on the GPU. Install "
            "a CUDA toolkit, 11.8 or later, that supports the card and the C++ compiler; "
            "put nvcc on PATH or set CUDA_HOME.",
            stacklevel=2,
        )
        return None
