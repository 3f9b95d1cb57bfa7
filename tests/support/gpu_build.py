"""Compiles and loads all that a GPU run would, with no GPU, and with no nvcc but that of NVIDIA's wheels.

Usage: python -m tests.support.gpu_build 8 6
"""

import inspect
import os
import re
import sys
from pathlib import Path

import pytest
import torch

from nerfstudio_relight.binding import INCLUDE, declared_functions
from nerfstudio_relight.cuda import gsplat_extension, library, toolkit
from nerfstudio_relight.ops.agreement import cases
from tests.support.paths import PACKAGE

# The functions of gsplat.cuda._wrapper that `gsplat.rasterization` and ops/blending.py reach.
WRAPPERS = "_FullyFusedProjection _FullyFusedProjectionPacked _RasterizeToPixels _SphericalHarmonics"
WRAPPERS += " isect_tiles isect_offset_encode"


def hide_installed_toolkits():
    for variable in ("CUDA_HOME", "CUDA_PATH"):
        os.environ.pop(variable, None)
    folders = os.environ["PATH"].split(os.pathsep)
    # A folder that has the C++ compiler too must stay. The wheel's nvcc is taken first in any case.
    kept = [folder for folder in folders if not Path(folder, "nvcc").exists() or Path(folder, "g++").exists()]
    os.environ["PATH"] = os.pathsep.join(kept)


def check_ours(capability):
    kernels = library.CudaKernels(library.build(toolkit.architecture_of(capability)))
    names = declared_functions([*library.SOURCES.glob("*.cu"), *INCLUDE.glob("rows/*.h")])
    assert all(getattr(kernels.library, name) for name in names)
    print(f"Our library loads, and exports all {len(names)} of its functions.")


def check_gsplat(capability):

    gsplat = gsplat_extension.load(capability)
    from gsplat.cuda import _wrapper
    from gsplat.cuda._backend import _C

    source = "".join(inspect.getsource(getattr(_wrapper, name)) for name in WRAPPERS.split())
    called = set(re.findall(r'_make_lazy_cuda_func\(\s*"(\w+)"', source))
    assert len(called) == 10, called
    assert all(callable(getattr(_C, name)) for name in called)
    # gsplat's own Python must get as far as the C++, which then refuses a CPU tensor.
    for packed in (False, True):
        with pytest.raises(RuntimeError, match=r"(?i)cuda"):
            gsplat.rasterization(**next(cases(10)).inputs, packed=packed)
    print(f"gsplat's extension loads, and has all {len(called)} functions that its rasterizer calls.")


def check_no_other_extension():
    """nerfacc builds an extension on the first call of these, and that one does not compile with torch 2.14."""
    sources = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    assert not re.search(r"traverse_grids|OccGridEstimator|pack_info", sources), "a GPU run would build nerfacc"


if __name__ == "__main__":
    hide_installed_toolkits()
    if toolkit.wheel_nvcc() is None or torch.version.cuda is None:
        sys.exit("This needs NVIDIA's nvcc wheel and torch's CUDA build. docs/install.md says how to get them.")
    print(f"torch {torch.__version__}, with {toolkit.find_nvcc()}")
    major, minor = map(int, sys.argv[1:])
    check_ours((major, minor))
    check_gsplat((major, minor))
    check_no_other_extension()
