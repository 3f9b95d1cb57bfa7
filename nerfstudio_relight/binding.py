"""Calls into a library of kernels, checking every argument against the C declaration."""

import ctypes
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch

INCLUDE = Path(__file__).with_name("include")
_DECLARATION = re.compile(r"^NR_API (\w+) (nr_\w+)\(([^)]*)\)", re.MULTILINE)
_PARAMETER = re.compile(r"(\w+) (\*?)(\w+)$")
_SCALAR_TYPES = {"int": ctypes.c_int, "int64_t": ctypes.c_int64, "float": ctypes.c_float}
_TENSOR_DTYPES = {
    "float": torch.float32,
    "int32_t": torch.int32,
    "int64_t": torch.int64,
    "uint8_t": torch.uint8,
}


class Parameter(NamedTuple):
    """One parameter of a C function. For a pointer, `c_type` is the type that it points to."""

    c_type: str
    is_pointer: bool
    name: str


class Declaration(NamedTuple):
    """The signature of an exported C function."""

    return_type: str
    parameters: tuple[Parameter, ...]


def declared_functions(sources: Iterable[Path]) -> dict[str, Declaration]:
    """The functions marked NR_API in these C++ or CUDA sources, by name. The sources are the only list of them."""
    declarations = {}
    for source in sources:
        for return_type, name, parameter_list in _DECLARATION.findall(source.read_text(encoding="utf-8")):
            parameters = tuple(_parse_parameter(text) for text in parameter_list.split(",") if text)
            declarations[name] = Declaration(return_type, parameters)
    return declarations


def _parse_parameter(text: str) -> Parameter:
    c_type, star, name = _PARAMETER.findall(text.strip())[0]
    return Parameter(c_type, is_pointer=bool(star), name=name)


class Kernels:
    """A shared library whose functions are attributes: `kernels.blend(...)` calls `nr_blend`.

    A kernel returns nothing. It takes a tensor for each pointer, or None for a null pointer.
    A size query, such as `nr_bin_count`, takes integers and returns the size of a buffer that a kernel needs.

    Args:
        library: The shared library.
        sources: The files that it was compiled from, which hold the declarations.
        name: What to call this build in reports.
        device_type: Where the tensors must be, "cpu" or "cuda".
    """

    def __init__(self, library: Path, sources: Iterable[Path], name: str, device_type: str) -> None:
        self.name = name
        self.library = ctypes.CDLL(str(library))
        self._device_type = device_type
        self._declared = declared_functions([*sources, *INCLUDE.glob("rows/*.h")])

    def has(self, name: str) -> bool:
        """Whether this library exports `nr_<name>`."""
        return f"nr_{name}" in self._declared

    def run(self, function: Any, arguments: list[Any], device: torch.device) -> None:
        """Runs a kernel on checked arguments. Subclasses set up threads or a stream here."""
        function(*arguments)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not self.has(name):
            raise AttributeError(name)
        return_type, parameters = self._declared[f"nr_{name}"]
        function = getattr(self.library, f"nr_{name}")
        function.argtypes = [
            ctypes.c_void_p if parameter.is_pointer else _SCALAR_TYPES[parameter.c_type] for parameter in parameters
        ]
        if return_type == "void":
            bound = self._with_tensor_arguments(name, function, parameters)
        else:
            # A size query touches no memory, so it needs no device, threads or stream.
            function.restype = _SCALAR_TYPES[return_type]
            bound = function
        setattr(self, name, bound)  # later lookups find this and skip __getattr__
        return bound

    def _with_tensor_arguments(
        self, name: str, function: Any, parameters: tuple[Parameter, ...]
    ) -> Callable[..., None]:
        """Wraps a kernel so that it checks each tensor's type, device and layout, and passes its address."""

        def call(*arguments: Any) -> None:
            c_arguments = []
            device = None
            for parameter, argument in zip(parameters, arguments, strict=True):
                if argument is None or not parameter.is_pointer:
                    c_arguments.append(argument)
                    continue
                device = device or argument.device
                dtype = _TENSOR_DTYPES[parameter.c_type]
                on_device = argument.device == device and device.type == self._device_type
                if argument.dtype != dtype or not on_device or not argument.is_contiguous():
                    raise TypeError(
                        f"{name}: expected `{parameter.name}` to be contiguous {dtype} on {self._device_type}, "
                        f"got {argument.dtype} on {argument.device} with strides {argument.stride()}"
                    )
                c_arguments.append(argument.data_ptr())
            assert device is not None
            self.run(function, c_arguments, device)

        return call
