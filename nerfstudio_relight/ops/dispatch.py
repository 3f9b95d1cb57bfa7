"""What every operation does before a kernel runs: check shapes, and choose a back end."""

import functools
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.cpu import library


def kernels_for(tensor: Tensor) -> Kernels | None:
    """The native kernels for this tensor, or None where the plain-torch twin in ops/reference has to run."""
    if tensor.dtype != torch.float32:
        return None
    if tensor.is_cuda:
        from nerfstudio_relight.cuda.library import load

        return load(torch.cuda.get_device_capability(tensor.device))
    return library.load() if tensor.device.type == "cpu" else None


def cpu_kernels_for(tensor: Tensor) -> Kernels | None:
    """As `kernels_for`, for an operation that has no CUDA kernel because its twin is fast enough on a GPU."""
    return None if tensor.is_cuda else kernels_for(tensor)


def gsplat_for(tensor: Tensor) -> ModuleType:
    """The gsplat package, with its extension built for this tensor's GPU. Raises OSError if that cannot be built."""
    from nerfstudio_relight.cuda.gsplat_extension import load

    return load(torch.cuda.get_device_capability(tensor.device))


def check_shapes(**arguments: tuple[Tensor | None, str]) -> dict[str, int]:
    """Checks tensors against patterns such as "N 3", in which a name means one size throughout; returns the sizes."""
    sizes: dict[str, int] = {}
    for name, (tensor, pattern) in arguments.items():
        if tensor is None:
            continue
        axes = _axes_of(pattern)
        shape = tensor.shape
        fits = len(axes) == len(shape)
        for axis, size in zip(axes, shape):
            fits &= size == (axis if isinstance(axis, int) else sizes.setdefault(axis, size))
        if not fits:
            expected = ", ".join(f"{axis}={sizes[str(axis)]}" if axis in sizes else str(axis) for axis in axes)
            raise ValueError(f"expected `{name}` of shape [{expected}], got {list(shape)}")
    return sizes


@functools.lru_cache(maxsize=256)
def _axes_of(pattern: str) -> tuple[int | str, ...]:
    return tuple(int(axis) if axis.isdigit() else axis for axis in pattern.split())


def contiguous(*values: Any) -> list[Any]:
    """The values, with every tensor among them contiguous."""
    return [value.contiguous() if isinstance(value, Tensor) else value for value in values]
