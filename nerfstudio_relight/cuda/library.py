"""Builds the CUDA kernels with nvcc on first use, for the GPU at hand, and caches the library."""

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
FLAGS = ("-O3", "-std=c++17", "--extended-lambda", "-Xcompiler", "-fPIC,-fvisibility=hidden")
_ERROR_TAIL_CHARACTERS = 600


class BuildError(OSError):
    """nvcc is missing, or it failed."""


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


def find_nvcc() -> str | None:
    """The path of nvcc, from CUDA_HOME, CUDA_PATH, PATH or /usr/local/cuda, in that order."""
    homes = [os.environ.get(name) for name in ("CUDA_HOME", "CUDA_PATH")]
    folders = [f"{home}/bin" for home in homes if home]
    folders += [os.environ.get("PATH", ""), "/usr/local/cuda/bin"]
    return shutil.which("nvcc", path=os.pathsep.join(folders))


def cache_folder() -> Path:
    """Where built libraries are kept: under XDG_CACHE_HOME, or under ~/.cache."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nerfstudio-relight"


def build(architecture: str, sources: Path = SOURCES) -> Path:
    """The library for an architecture such as "sm_86", compiled now unless it is in the cache."""
    nvcc = find_nvcc()
    if nvcc is None:
        raise BuildError("nvcc was not found")
    options = [*FLAGS, f"-arch={architecture}", "-shared"]
    library = cache_folder() / f"kernels-{architecture}-{_cache_key(nvcc, options, sources)}.so"
    if library.exists():
        return library
    library.parent.mkdir(parents=True, exist_ok=True)
    # The system drops this lock when its holder dies, so a killed build leaves none behind.
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():  # another process may have built it while this one waited
            print(
                f"Building nerfstudio-relight's CUDA kernels for {architecture}. This takes a minute, once.",
                file=sys.stderr,
                flush=True,
            )
            _compile(nvcc, options, sources, library)
    return library


def _cache_key(nvcc: str, options: list[str], sources: Path) -> str:
    """A hash of the compiler's version, its options and every source file."""
    version = _run_nvcc([nvcc, "--version"])
    digest = hashlib.sha256(version.encode() + " ".join(options).encode())
    for path in sorted([*sources.glob("*.cu*"), *INCLUDE.rglob("*.h")]):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()[:20]


def _compile(nvcc: str, options: list[str], sources: Path, library: Path) -> None:
    """Writes `library` atomically."""
    # Each process has its own temporary file, because a killed build's nvcc may still be writing to another.
    partial = library.with_suffix(f".{os.getpid()}.partial")
    files = [str(path) for path in sorted(sources.glob("*.cu"))]
    try:
        _run_nvcc([nvcc, *options, "--threads=0", f"-I{INCLUDE}", *files, "-o", str(partial)])
        partial.replace(library)
    finally:
        for leftover in library.parent.glob(f"{library.stem}.*.partial"):
            leftover.unlink(missing_ok=True)


def _run_nvcc(command: list[str]) -> str:
    process = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if process.returncode:
        output = (process.stdout + process.stderr).strip()
        raise BuildError(f"nvcc failed: {output[-_ERROR_TAIL_CHARACTERS:]}")
    return process.stdout


@functools.cache
def load(capability: tuple[int, int]) -> Kernels | None:
    """The kernels for a compute capability such as (8, 6); None, after one warning, if they cannot be had."""
    major, minor = capability
    try:
        return CudaKernels(build(f"sm_{major}{minor}"))
    except OSError as error:
        warnings.warn(
            f"The CUDA kernels are not available ({error}), so the much slower torch versions run on the GPU. Install "
            "a CUDA toolkit, 11.8 or later, that supports the card and the C++ compiler; "
            "put nvcc on PATH or set CUDA_HOME.",
            stacklevel=2,
        )
        return None
