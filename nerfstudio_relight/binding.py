"""Calls into a library of kernels, checking every argument against the C declaration."""

import ctypes
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

INCLUDE = Path(__file__).with_name("include")
_DECLARATION = re.compile(r"^NR_API \w+ (nr_\w+)\(([^)]*)\)", re.MULTILINE)
_PARAMETER = re.compile(r"(\w+) (\*?)(\w+)$")
_SCALARS = {"int": ctypes.c_int, "int64_t": ctypes.c_int64, "float": ctypes.c_float}
_DTYPES = {
    "float": torch.float32,
    "int32_t": torch.int32,
    "int64_t": torch.int64,
    "uint8_t": torch.uint8,
}


def declared_functions(sources: Iterable[Path]) -> dict[str, list[tuple[str, str, str]]]:
    """Each exported function's parameters, as (type, "*" or "", name). The sources are the only list of them."""
    return {
        name: [_PARAMETER.findall(parameter.strip())[0] for parameter in parameters.split(",") if parameter]
        for source in sources
        for name, parameters in _DECLARATION.findall(source.read_text())
    }


class Kernels:
    """`kernels.blend(...)` calls `nr_blend`, with tensors for pointers and None for a null pointer."""

    def __init__(self, library: Path, sources: Iterable[Path], name: str, device_type: str) -> None:
        self.name = name
        self.library = ctypes.CDLL(str(library))
        self._device_type = device_type
        self._declared = declared_functions([*sources, *INCLUDE.glob("rows/*.h")])

    def has(self, name: str) -> bool:
        return f"nr_{name}" in self._declared

    def run(self, function: Any, arguments: list[Any], device: torch.device) -> None:
        function(*arguments)

    def __getattr__(self, name: str) -> Callable[..., None]:
        if name.startswith("_") or not self.has(name):
            raise AttributeError(name)
        parameters = self._declared[f"nr_{name}"]
        function = getattr(self.library, f"nr_{name}")
        function.argtypes = [ctypes.c_void_p if pointer else _SCALARS[kind] for kind, pointer, _ in parameters]

        def call(*arguments: Any) -> None:
            raw, device = [], None
            for (kind, pointer, parameter), argument in zip(parameters, arguments, strict=True):
                if pointer and argument is not None:
                    device = device or argument.device
                    usable = argument.device == device and device.type == self._device_type
                    if argument.dtype != _DTYPES[kind] or not usable or not argument.is_contiguous():
                        raise TypeError(
                            f"{name}: expected `{parameter}` to be contiguous {_DTYPES[kind]} on {self._device_type}, "
                            f"got {argument.dtype} on {argument.device} with strides {argument.stride()}"
                        )
                    argument = argument.data_ptr()
                raw.append(argument)
            assert device is not None
            self.run(function, raw, device)

        setattr(self, name, call)
        return call
