"""Calls an Arm build of the CPU kernels from this process, through a small server that runs under qemu-user."""

import struct
import subprocess
import threading

import torch

from nerfstudio_relight.binding import INCLUDE, declared_functions
from nerfstudio_relight.cpu.library import SOURCES
from tests.support.paths import TESTS

CROSS_COMPILER = "aarch64-linux-gnu-g++"
EMULATOR = "qemu-aarch64"
ARM_SYSTEM_FOLDER = "/usr/aarch64-linux-gnu"
NULL = -1


class EmulatedKernels:
    """Stands in for `CpuKernels`, with the library in `folder`. tests/shim/serve_kernels.cpp has the protocol."""

    name = "neon"

    def __init__(self, folder):
        self._declared = declared_functions([*SOURCES.glob("*.cpp"), *INCLUDE.glob("rows/*.h")])
        (folder / "functions.h").write_text(functions_header(self._declared))
        server = folder / "serve_kernels"
        sources = [TESTS / "shim/serve_kernels.cpp", folder / "libkernels_baseline.so"]
        subprocess.run([CROSS_COMPILER, "-std=c++17", f"-I{folder}", *sources, "-o", server], check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._server = subprocess.Popen([EMULATOR, "-L", ARM_SYSTEM_FOLDER, server], **pipes)
        self._lock = threading.Lock()

    def has(self, name):
        return f"nr_{name}" in self._declared

    def __getattr__(self, name):
        if name.startswith("_") or not self.has(name):
            raise AttributeError(name)

        def call(*arguments):
            with self._lock:
                self._call("nr_set_threads", [torch.get_num_threads()])
                return self._call(f"nr_{name}", arguments)

        return call

    def _call(self, name, arguments):
        # Whole storages travel, so that views of one tensor overlap in the server as they do here.
        storages = {}
        words = []
        for parameter, argument in zip(self._declared[name].parameters, arguments, strict=True):
            if not parameter.is_pointer:
                words.append(struct.pack("<qd" if parameter.c_type == "float" else "<qq", NULL, argument))
            elif argument is None or not argument.numel():
                words.append(struct.pack("<qq", NULL, 0))
            else:
                assert argument.is_contiguous()
                storage = argument.untyped_storage()
                storages.setdefault(storage.data_ptr(), torch.empty(0, dtype=torch.uint8).set_(storage).numpy())
                offset = argument.data_ptr() - storage.data_ptr()
                words.append(struct.pack("<qq", list(storages).index(storage.data_ptr()), offset))

        request = self._server.stdin
        request.write(struct.pack("<qqq", list(self._declared).index(name), len(storages), len(words)))
        for memory in storages.values():
            request.write(struct.pack("<q", len(memory)))
            request.write(memory)
        request.write(b"".join(words))
        request.flush()

        result = self._server.stdout.read(8)
        assert result, f"{name} ended the emulator, with exit code {self._server.wait()}"
        for memory in storages.values():
            self._server.stdout.readinto(memory)
        return struct.unpack("<q", result)[0]


def functions_header(declared):
    """C++ that declares each function, and `call`, which calls one by its number."""
    prototypes = []
    branches = []
    for number, (name, (return_type, parameters)) in enumerate(declared.items()):
        types = ["void *" if parameter.is_pointer else parameter.c_type for parameter in parameters]
        prototypes.append(f'extern "C" {return_type} {name}({", ".join(types)});')
        arguments = ", ".join(f"arguments[{index}].as<{c_type}>()" for index, c_type in enumerate(types))
        branches.append(f"case {number}: return {name}({arguments}){', 0' if return_type == 'void' else ''};")
    call = ["int64_t call(int64_t function, const Argument *arguments) {", "switch (function) {", *branches]
    return "\n".join([*prototypes, *call, "}", "std::abort();", "}", ""])
