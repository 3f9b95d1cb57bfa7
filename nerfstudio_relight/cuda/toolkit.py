"""Finds nvcc, and builds shared libraries with it: once each, however many processes ask."""

import hashlib
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from filelock import FileLock, Timeout

INSTALL_NVCC = "Run `pip install '.[cuda]'` in the clone, or put a CUDA toolkit's nvcc on PATH"
_SECONDS_BETWEEN_REPORTS = 30
_ERROR_CHARACTERS = 400


class BuildError(OSError):
    """A library cannot be built. The message gives the cause and the cure."""


def wheel_nvcc() -> str | None:
    """The path of the nvcc that the `cuda` extra installs. NVIDIA's wheels have one from CUDA 13 on."""
    try:
        files = importlib.metadata.files("nvidia-cuda-nvcc") or []
    except importlib.metadata.PackageNotFoundError:
        return None
    return next((str(file.locate()) for file in files if file.name == "nvcc"), None)


def find_nvcc() -> str | None:
    """The path of nvcc: the wheel's, which matches torch; or else from CUDA_HOME, CUDA_PATH, PATH, /usr/local/cuda."""
    homes = [os.environ.get(name) for name in ("CUDA_HOME", "CUDA_PATH")]
    folders = [f"{home}/bin" for home in homes if home]
    folders += [os.environ.get("PATH", ""), "/usr/local/cuda/bin"]
    return wheel_nvcc() or shutil.which("nvcc", path=os.pathsep.join(folders))


def architecture_of(capability: tuple[int, int]) -> str:
    """nvcc's name for a compute capability: "sm_86" for (8, 6)."""
    major, minor = capability
    return f"sm_{major}{minor}"


def cache_folder() -> Path:
    """Where built libraries are kept: under XDG_CACHE_HOME, or under ~/.cache."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nerfstudio-relight"


class Nvcc:
    """The compiler that `find_nvcc` gives. Raises BuildError if there is none that can run.

    Attributes:
        major: Its CUDA's major version, such as 13.
    """

    def __init__(self) -> None:
        if sys.platform != "linux":
            raise BuildError("the CUDA kernels are built only on Linux. On Windows, use WSL 2")
        path = find_nvcc()
        if path is None:
            raise BuildError(f"nvcc was not found. {INSTALL_NVCC}")
        self.path = path
        self._version = subprocess.run([path, "--version"], capture_output=True, text=True, errors="replace").stdout
        release = re.search(r"release (\d+)\.", self._version)
        if release is None:
            raise BuildError(f"{path} does not run. {INSTALL_NVCC}")
        self.major = int(release[1])

    def build(self, name: str, arguments: list[str], inputs: Iterable[Path], description: str, salt: str = "") -> Path:
        """A shared library, which is compiled now unless it is in the cache.

        Args:
            name: The start of the file's name.
            arguments: nvcc's options and source files.
            inputs: The sources and headers. A change to any of them makes a new library.
            description: What to tell the user is being built, and how long it takes.
            salt: Whatever else the library depends on, such as torch's version.
        """
        # Paths are left out of the key, so that environments with the same contents share a library.
        options = [argument for argument in arguments if os.sep not in argument]
        digest = hashlib.sha256(" ".join([self._version, salt, *options]).encode())
        for path in sorted(inputs, key=lambda path: path.parts[-2:]):
            digest.update(path.name.encode() + path.read_bytes())
        library = cache_folder() / f"{name}-{digest.hexdigest()[:20]}.so"
        if library.exists():
            return library
        library.parent.mkdir(parents=True, exist_ok=True)
        # The system drops this lock when its holder dies, so a killed build leaves none behind.
        lock = FileLock(library.with_suffix(".lock"))
        try:
            lock.acquire(timeout=0)
        except Timeout:
            _say(f"Waiting for another process to build {description}.")
            lock.acquire()
        try:
            if not library.exists():
                _say(f"Building {description}.")
                self._compile(arguments, library)
        finally:
            lock.release()
        return library

    def _compile(self, arguments: list[str], library: Path) -> None:
        """Writes `library` atomically, or else a log beside it."""
        # Each process has its own temporary file, because a killed build's nvcc may still be writing to another.
        partial = library.with_suffix(f".{os.getpid()}.partial")
        wheel_libraries = Path(self.path).parents[1] / "lib"  # nvcc itself looks in lib64
        command = [self.path, "-shared", *arguments, f"-L{wheel_libraries}", "-o", str(partial)]
        try:
            succeeded, output = _run_with_progress(command)
            if not succeeded:
                log = library.with_suffix(".log")
                log.write_text(f"{' '.join(command)}\n{output}", encoding="utf-8")
                raise BuildError(
                    f"nvcc failed ({_first_error(output)}); {log} has the rest. "
                    f"Check that CUDA {self.major} supports the card and the installed g++"
                )
            partial.replace(library)
        finally:
            for leftover in library.parent.glob(f"{library.stem}.*.partial"):
                leftover.unlink(missing_ok=True)


def _run_with_progress(command: list[str]) -> tuple[bool, str]:
    """Whether the command succeeded, and its output. Now and then it prints the time so far."""
    start = time.monotonic()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, errors="replace", **pipes) as process:  # type: ignore[call-overload]
        while True:
            try:
                output, _ = process.communicate(timeout=_SECONDS_BETWEEN_REPORTS)
            except subprocess.TimeoutExpired:
                _say(f"  still compiling, after {time.monotonic() - start:.0f} s")
            else:
                return process.returncode == 0, output


def _first_error(output: str) -> str:
    lines = output.strip().splitlines() or ["it said nothing"]
    first = next((line for line in lines if re.search(r"\b(error|fatal)\b", line)), lines[-1])
    return " ".join(first.split())[-_ERROR_CHARACTERS:]


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
