"""`ns-relight check --devices`."""

import importlib.metadata
import platform
import time

import torch

from nerfstudio_relight.cuda.library import find_nvcc
from nerfstudio_relight.ops.agreement import Case, both_versions, cases, results
from nerfstudio_relight.ops.dispatch import kernels_for

_COUNT, _TOLERANCE = 1001, 5e-3


def check_devices() -> bool:
    """Prints a plain table, fit for a bug report, and says whether everything agreed."""
    packages = "nerfstudio-relight", "nerfstudio", "torch", "gsplat", "nerfacc"
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
    print(
        f"Python {platform.python_version()} on {platform.platform()}; torch's CUDA: {torch.version.cuda}; "
        f"nvcc: {'found' if find_nvcc() else 'not found'}"
    )
    agreed = True
    for device in [torch.device("cpu"), *(torch.device("cuda", index) for index in range(torch.cuda.device_count()))]:
        name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{torch.get_num_threads()} threads"
        kernels = kernels_for(torch.zeros(1, device=device))
        print(f"\n{device} ({name}), kernels: {kernels.name if kernels else 'none, so the torch twins run'}")
        print(f"  {f'{_COUNT} primitives':<26}{'error':>9}{'ms':>9}{'twin ms':>9}")
        torch.manual_seed(0)
        for case in cases(_COUNT):
            try:
                error, timings = _compare(case, device)
                verdict = (
                    f"{error:9.1e}{timings[0]:9.2f}{timings[1]:9.2f}  {'ok' if error < _TOLERANCE else 'DISAGREES'}"
                )
            except Exception as failure:  # the table must go on, whatever a driver or compiler throws
                error, verdict = 1.0, f"FAILED: {type(failure).__name__}: {failure}"
            print(f"  {case.name:<26}{verdict}", flush=True)
            agreed &= error < _TOLERANCE
    if not torch.cuda.device_count():
        print("\nNo CUDA device is present, so the CUDA kernels were not run.")
    return agreed


def _compare(case: Case, device: torch.device) -> tuple[float, list[float]]:
    """The largest relative error of any output or gradient; and the times, copies included, here and of the twin."""
    actual, expected = both_versions(*case[1:], device)
    errors = torch.stack(
        [(actual[name] - values).norm() / (values.norm() + 1e-12) for name, values in expected.items()]
    )
    timings = []
    for place, dtype in ((device, torch.float32), (torch.device("cpu"), torch.float64)):
        start = time.perf_counter()
        results(*case[1:], place, dtype)
        timings.append(1000 * (time.perf_counter() - start))
    return float(errors.max()), timings
