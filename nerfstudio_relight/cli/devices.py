"""`ns-relight check --devices`."""

import importlib.metadata
import platform
import time

import torch

from nerfstudio_relight.cli.device_option import Device
from nerfstudio_relight.cuda.toolkit import find_nvcc
from nerfstudio_relight.ops.agreement import MAX_RELATIVE_ERROR, Case, cases, relative_error, results
from nerfstudio_relight.ops.dispatch import kernels_for

_PRIMITIVES = 1001


def check_devices(choice: Device = "auto") -> bool:
    """Compares every operation with its torch twin, on the chosen kind of device or on all. Gives whether all agreed.

    It prints a plain table, fit for a bug report.
    """
    _print_versions()
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    devices = [device for device in [torch.device("cpu"), *gpus] if choice in ("auto", device.type)]
    agreements = [_check_device(device) for device in devices]
    if not gpus:
        print("\nNo CUDA device is present, so the CUDA kernels were not run.")
    return all(agreements)


def _print_versions() -> None:
    packages = ("nerfstudio-relight", "nerfstudio", "torch", "gsplat", "nerfacc")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
    print(
        f"Python {platform.python_version()} on {platform.platform()}; torch's CUDA: {torch.version.cuda}; "
        f"nvcc: {find_nvcc() or 'not found'}"
    )


def _check_device(device: torch.device) -> bool:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{torch.get_num_threads()} threads"
    kernels = kernels_for(torch.zeros(1, device=device))
    print(f"\n{device} ({name}), kernels: {kernels.name if kernels else 'none, so the torch twins run'}")
    title = f"{_PRIMITIVES} primitives"
    print(f"  {title:<26}{'error':>9}{'ms':>9}{'twin ms':>9}")
    torch.manual_seed(0)
    all_agree = True
    for case in cases(_PRIMITIVES):
        try:
            error = relative_error(case, device)
            kernel_ms = _milliseconds(case, device, torch.float32)
            twin_ms = _milliseconds(case, torch.device("cpu"), torch.float64)
            agrees = error < MAX_RELATIVE_ERROR
            row = f"{error:9.1e}{kernel_ms:9.2f}{twin_ms:9.2f}  {'ok' if agrees else 'DISAGREES'}"
        except Exception as failure:  # the table must go on, whatever a driver or compiler throws
            agrees = False
            row = f"FAILED: {type(failure).__name__}: {failure}"
        print(f"  {case.name:<26}{row}", flush=True)
        all_agree &= agrees
    return all_agree


def _milliseconds(case: Case, device: torch.device, dtype: torch.dtype) -> float:
    """The time for the outputs and gradients, including the copies to and from the device."""
    start = time.perf_counter()
    results(case.operation, case.inputs, case.differentiable, device, dtype)
    return 1000 * (time.perf_counter() - start)
