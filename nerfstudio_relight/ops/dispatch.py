"""What every operation does before a kernel runs: check shapes, and choose a back end."""

from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.cpu import library


def kernels_for(tensor: Tensor) -> Kernels | None:
    """The native kernels for this tensor, or None where the twin has to run."""
    if tensor.dtype != torch.float32:
        return None
    if tensor.is_cuda:
        from nerfstudio_relight.cuda.library import load

        return load(torch.cuda.get_device_capability(tensor.device))
    return library.load() if tensor.device.type == "cpu" else None


def check_shapes(**arguments: tuple[Tensor | None, str]) -> dict[str, int]:
    """Checks tensors against patterns such as "N 3", in which a name means one size throughout; returns the sizes."""
    sizes: dict[str, int] = {}
    for name, (tensor, pattern) in arguments.items():
        if tensor is None:
            continue
        axes = pattern.split()
        wanted = [int(axis) if axis.isdigit() else sizes.setdefault(axis, n) for axis, n in zip(axes, tensor.shape)]
        if len(axes) != tensor.dim() or wanted != list(tensor.shape):
            expected = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in axes)
            raise ValueError(f"expected `{name}` of shape [{expected}], got {list(tensor.shape)}")
    return sizes


def dense(*values: Any) -> list[Any]:
    """The values, with every tensor among them contiguous."""
    return [value.contiguous() if isinstance(value, Tensor) else value for value in values]
