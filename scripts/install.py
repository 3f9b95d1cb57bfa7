"""Makes a virtual environment and installs nerfstudio-relight in it, as lightly as this computer allows.

The Makefile runs this. It uses only the standard library, and docs/install.md describes what it decides.
"""

from __future__ import annotations

import argparse
import ast
import ctypes
import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

PYTHON_VERSIONS = ((3, 10), (3, 11))  # as requires-python in pyproject.toml
_UV = "uv>=0.9"
_PROBE_SECONDS = 15
_CUDA_13 = 13000  # as cuDriverGetVersion counts

# pip's settings that uv has too: uv's environment variable, and what separates the items of a list in it.
_UV_VARIABLES = {
    "index-url": ("UV_INDEX_URL", None),
    "extra-index-url": ("UV_EXTRA_INDEX_URL", " "),
    "find-links": ("UV_FIND_LINKS", ","),
    "constraint": ("UV_CONSTRAINT", " "),
    "trusted-host": ("UV_INSECURE_HOST", " "),
    "cert": ("SSL_CERT_FILE", None),
    "timeout": ("UV_HTTP_TIMEOUT", None),
    "default-timeout": ("UV_HTTP_TIMEOUT", None),
    "retries": ("UV_HTTP_RETRIES", None),
}
_SOURCE_SETTINGS = {"index-url", "extra-index-url", "find-links"}
_SETTINGS_WITHOUT_EFFECT = {
    "break-system-packages",
    "disable-pip-version-check",
    "no-input",
    "progress-bar",
    "require-virtualenv",
    "root-user-action",
}

# Between them, these import nearly everything that a command does: about a quarter of the installed modules.
_FIRST_IMPORTS = (
    "nerfstudio.scripts.train",
    "nerfstudio.scripts.eval",
    "nerfstudio_relight.methods.bigs.model",
    "nerfstudio_relight.methods.prtgs.model",
    "nerfstudio_relight.methods.plenoctree.model",
    "nerfstudio_relight.cli.export",
    "nerfstudio_relight.cli.render",
    "nerfstudio_relight.cli.view",
    "torch._dynamo",  # which torch's optimizers import
)


class MissingPackage(NamedTuple):
    """A system package that is not installed, by its name on Debian and Ubuntu."""

    name: str
    purpose: str
    is_essential: bool


def driver_cuda_version() -> int | None:
    """The newest CUDA that the NVIDIA driver runs, such as 13000; None if there is no driver."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    version = ctypes.c_int()
    failed = driver.cuDriverGetVersion(ctypes.byref(version))
    return None if failed else version.value


def missing_packages() -> list[MissingPackage]:
    """What the system lacks for the install, and for the commands afterwards."""
    missing = []
    if importlib.util.find_spec("ensurepip") is None:
        missing.append(MissingPackage("python3-venv", "makes the environment", is_essential=True))
    compilers = [*os.environ.get("CXX", "").split()[:1], "c++", "g++", "clang++"]
    if not any(map(shutil.which, compilers)):
        missing.append(MissingPackage("g++", "compiles the kernels", is_essential=True))
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        purpose = "is needed to build fpsample, pyliblzfse and gsplat"
        missing.append(MissingPackage("python3-dev", purpose, is_essential=True))
    if sys.platform == "linux":
        libraries = {"libgl1": "libGL.so.1", "libglib2.0-0": "libglib-2.0.so.0", "libusb-1.0-0": "libusb-1.0.so.0"}
        absent = [name for name, library in libraries.items() if not _can_load(library)]
        missing += [MissingPackage(name, "is needed by nerfstudio's ns-export", is_essential=False) for name in absent]
    return missing


def _can_load(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def check_system(driver_version: int | None) -> None:
    """Names all that is missing, with the cure, and exits if the install cannot do without it."""
    if sys.version_info[:2] not in PYTHON_VERSIONS:
        names = [f"{major}.{minor}" for major, minor in PYTHON_VERSIONS]
        sys.exit(
            f"error: {sys.executable} is Python {sys.version.split()[0]}; expected one of {', '.join(names)}. "
            f"Name another, as in `make PYTHON=python{names[-1]}`."
        )
    if driver_version is not None and driver_version < _CUDA_13:
        _say("warning: the NVIDIA driver is too old for torch's CUDA 13. Update it to 580 or later to use the GPU.")
    missing = missing_packages()
    if not missing:
        return
    lines = [f"  {package.name}, which {package.purpose}" for package in missing]
    if sys.platform == "darwin":
        cure = "On macOS, run: xcode-select --install"
    else:
        cure = f"On Debian or Ubuntu, run: sudo apt install {' '.join(package.name for package in missing)}"
    message = "\n".join(["this computer lacks", *lines, cure])
    if any(package.is_essential for package in missing):
        sys.exit(f"error: {message}")
    _say(f"warning: {message}")


def pip_settings(listing: str) -> dict[str, str]:
    """The settings that `pip install` would use, from the output of `pip config list`."""
    settings = {}
    for section in ("global", "install", ":env:"):  # each overrides those before it
        for line in listing.splitlines():
            key, _, value = line.partition("=")
            if key.startswith(f"{section}."):
                settings[key.partition(".")[2]] = ast.literal_eval(value)
    return {name: value for name, value in settings.items() if name not in _SETTINGS_WITHOUT_EFFECT}


def uv_variables(settings: dict[str, str]) -> dict[str, str] | None:
    """The environment in which uv obeys pip's settings; None if one of them has no counterpart."""
    if settings.keys() - _UV_VARIABLES.keys():
        return None
    variables = {"UV_INDEX_STRATEGY": "unsafe-best-match"}  # pip's rule: the best version in any index
    for name, value in settings.items():
        variable, separator = _UV_VARIABLES[name]
        variables[variable] = value if separator is None else separator.join(value.split())
    return variables


def install(python: Path, requirement: list[str], wants_cpu_torch: bool) -> None:
    """Installs with uv, which is several times quicker, and with pip if uv cannot do it.

    Args:
        python: The environment's interpreter.
        requirement: The arguments of `pip install` that name the package.
        wants_cpu_torch: Whether to try torch's CPU build first.
    """
    pip = [str(python), "-m", "pip", "--disable-pip-version-check"]
    listing = subprocess.run([*pip, "config", "list"], capture_output=True, text=True, check=True).stdout
    settings = pip_settings(listing)
    variables = uv_variables(settings)
    # PyTorch's own index would take the place of the sources that the user has chosen.
    tries_cpu_torch = wants_cpu_torch and not settings.keys() & _SOURCE_SETTINGS
    if variables is None:
        _say(f"uv cannot follow pip's setting {min(settings.keys() - _UV_VARIABLES.keys())}, so pip installs.")
    elif _succeeds([*pip, "install", "--quiet", _UV]) and _uv_installs(python, requirement, variables, tries_cpu_torch):
        return
    else:
        _say("uv could not install, so pip does.")
    if not _succeeds([*pip, "install", "--no-compile", *requirement]):
        sys.exit("error: the install failed. pip's message is above.")


def _uv_installs(python: Path, requirement: list[str], variables: dict[str, str], tries_cpu_torch: bool) -> bool:
    uv = [str(python.with_name("uv")), "pip", "install", "--python", str(python)]
    ours = ["--reinstall-package", "nerfstudio-relight", *requirement]  # uv does not notice a change to the C++
    if tries_cpu_torch:
        from_cpu_index = [*uv, "--torch-backend", "cpu"]
        probe = [*from_cpu_index, "--quiet", "--dry-run", "--no-deps", "torch", "torchvision"]
        can_be_had = _succeeds(probe, {**variables, "UV_HTTP_RETRIES": "0"}, timeout=_PROBE_SECONDS)
        if can_be_had and _succeeds([*from_cpu_index, *ours], variables):
            return True
        _say("torch's CPU build cannot be had, so the usual one is installed.")
    return _succeeds([*uv, *ours], variables)


def compile_bytecode(python: Path, everything: bool) -> None:
    """Imports what the commands do, which shows that the install works and byte-compiles only those modules.

    Python compiles any other module when it is first imported, unless PYTHONDONTWRITEBYTECODE is set. The tests start
    many processes, so with that variable `everything` is compiled for them now.
    """
    _say("Importing it for the first time.")
    statement = f"import {', '.join(_FIRST_IMPORTS)}"
    if not _succeeds([str(python), "-I", "-W", "ignore", "-c", statement]):  # -I ignores that variable
        sys.exit(f"error: the installed package does not import. Delete {python.parents[1]}, and try again.")
    if everything and sys.dont_write_bytecode:
        # Some packages ship files that are not valid Python, so its exit code says nothing.
        _succeeds([str(python), "-W", "ignore", "-m", "compileall", "-qq", "-j", "0", str(python.parents[1] / "lib")])


def _succeeds(command: list[str], variables: dict[str, str] | None = None, timeout: float | None = None) -> bool:
    try:
        return subprocess.run(command, env={**os.environ, **(variables or {})}, timeout=timeout).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def main() -> None:
    """Checks the system before anything is downloaded, and then installs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("environment", type=Path, help="the virtual environment, which is made if need be")
    parser.add_argument("--develop", action="store_true", help="add the test tools and every build of the kernels")
    parser.add_argument("--wheel", type=Path, help="install this wheel, in place of the checkout")
    options = parser.parse_args()

    driver_version = driver_cuda_version()
    check_system(driver_version)
    python = options.environment.absolute() / "bin" / "python"
    if not python.with_name("pip").exists():
        subprocess.run([sys.executable, "-m", "venv", str(options.environment)], check=True)

    extras = "test" if options.develop else "synth"
    if driver_version is not None:
        extras += ",cuda"
    if not options.develop:
        os.environ["NR_ONLY_THIS_PROCESSOR"] = "1"  # for CMakeLists.txt
    checkout = Path(__file__).resolve().parents[1]
    requirement = [f"{options.wheel}[{extras}]"] if options.wheel else ["--editable", f"{checkout}[{extras}]"]
    # On macOS, the usual torch has no CUDA.
    install(python, requirement, wants_cpu_torch=driver_version is None and sys.platform == "linux")
    compile_bytecode(python, everything=options.develop)


if __name__ == "__main__":
    main()
