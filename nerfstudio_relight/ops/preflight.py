"""Decides whether a GPU can be trusted: its kernels must build, and agree with their twins on tiny inputs.

The comparison runs in a process of its own, because a faulty kernel can crash its process or leave CUDA unusable there.
"""

import contextlib
import functools
import hashlib
import os
import subprocess
import sys
from pathlib import Path

import torch

from nerfstudio_relight.cuda import gsplat_extension, library
from nerfstudio_relight.cuda.toolkit import architecture_of, cache_folder
from nerfstudio_relight.ops.agreement import GSPLAT_CASES, MAX_RELATIVE_ERROR, cases, relative_error
from nerfstudio_relight.ops.dispatch import kernels_for

SKIP_VARIABLE = "NERFSTUDIO_RELIGHT_SKIP_PREFLIGHT"
_COMPARISON = (sys.executable, "-m", "nerfstudio_relight.ops.preflight")
_WITH_GSPLAT = "--with-gsplat"
_RUNNING = "running: "
_FAULT = "fault: "
_PRIMITIVES = 301  # more than two blocks of threads, and a part of one
_MOST_SECONDS = 600
_REPORT_IT = "Update the NVIDIA driver; if that does not help, report the output of `ns-relight check --devices`"


@functools.cache
def gpu_fault(index: int, draws_splats: bool) -> str | None:
    """Why the GPU with this index cannot be used, with the cure; or None if it can.

    It builds what is not built yet. A pass is remembered on disk, for each build and model of card.

    Args:
        index: As in "cuda:0".
        draws_splats: Whether gsplat's rasterizer is needed besides our kernels.
    """
    try:
        architecture = architecture_of(torch.cuda.get_device_capability(index))
        card = torch.cuda.get_device_name(index)
    except (RuntimeError, AssertionError) as error:  # torch raises either
        return f"torch cannot start it ({_first_line(error)}). {_REPORT_IT}"
    try:
        libraries = [library.build(architecture)]
        if draws_splats:
            libraries.append(gsplat_extension.build(architecture))
    except OSError as error:
        return str(error)

    record = _record_of_pass(card, libraries)
    if record.exists() or os.environ.get(SKIP_VARIABLE) == "1":
        return None
    print(f"Checking the kernels on the {card}, once.", file=sys.stderr, flush=True)
    fault = _compare_in_child(index, draws_splats)
    if fault is not None:
        return f"{fault}. {_REPORT_IT}"
    with contextlib.suppress(OSError):  # a cache that cannot be written costs only a check at each start
        record.touch()
    return None


def _record_of_pass(card: str, libraries: list[Path]) -> Path:
    """The file that exists once these libraries, whose names hold their hashes, have passed on this card."""
    subject = " ".join([card, torch.__version__, *(path.name for path in libraries)])
    return cache_folder() / f"passed-{hashlib.sha256(subject.encode()).hexdigest()[:20]}"


def _compare_in_child(index: int, draws_splats: bool) -> str | None:
    """The first fault that `compare` finds, or how its process ended."""
    command = [*_COMPARISON, f"cuda:{index}", *([_WITH_GSPLAT] if draws_splats else [])]
    try:
        # `python -m` imports from the working folder first, so that is not the user's.
        child = subprocess.run(
            command, cwd=cache_folder(), capture_output=True, text=True, errors="replace", timeout=_MOST_SECONDS
        )
    except subprocess.TimeoutExpired:
        return f"the check of its kernels had not ended after {_MOST_SECONDS} s"
    if child.returncode == 0:
        return None
    reports = [line for line in child.stdout.splitlines() if line.startswith((_RUNNING, _FAULT))]
    if not reports:
        last_line = child.stderr.strip().rpartition("\n")[2]
        return f"the check of its kernels could not start ({last_line})"
    if reports[-1].startswith(_FAULT):
        return reports[-1].removeprefix(_FAULT)
    return f"`{reports[-1].removeprefix(_RUNNING)}` crashed, with exit code {child.returncode}"


def compare(device: torch.device, with_gsplat: bool) -> None:
    """The child process: runs each operation against its twin, and exits with 1 at the first fault."""
    torch.backends.cudnn.allow_tf32 = False  # its rounding is no fault of a kernel
    torch.manual_seed(0)
    if kernels_for(torch.zeros(1, device=device)) is None:
        _exit_with("its kernels were built, but do not load")
    for case in cases(_PRIMITIVES):
        if case.name in GSPLAT_CASES and not with_gsplat:
            continue
        print(f"{_RUNNING}{case.name}", flush=True)
        try:
            error = relative_error(case, device)
        except Exception as failure:  # whatever a driver throws
            _exit_with(f"`{case.name}` failed ({_first_line(failure)})")
        if not error < MAX_RELATIVE_ERROR:
            _exit_with(f"`{case.name}` differs from its torch version by {error:.1%}")


def _exit_with(fault: str) -> None:
    print(f"{_FAULT}{fault}", flush=True)
    sys.exit(1)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


if __name__ == "__main__":
    compare(torch.device(sys.argv[1]), with_gsplat=_WITH_GSPLAT in sys.argv)
