"""Builds gsplat's CUDA extension, and hands it to gsplat.

gsplat's own build needs a whole toolkit and ninja on PATH, and deletes the lock of any other process that is building.
"""

import functools
import importlib.util
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

import torch

from nerfstudio_relight.cuda.toolkit import INSTALL_NVCC, BuildError, Nvcc, architecture_of

_SOURCE = Path(__file__).with_name("gsplat_bindings") / "module.cu"
_PREBUILT_MODULE = "gsplat.csrc"  # gsplat imports this if it can, and only otherwise builds its own
_GSPLAT_FLAGS = ("-O3", "--use_fast_math")
_TORCH_FLAGS = (
    "--expt-relaxed-constexpr",
    "-D__CUDA_NO_HALF_OPERATORS__",
    "-D__CUDA_NO_HALF_CONVERSIONS__",
    "-D__CUDA_NO_HALF2_OPERATORS__",
    "-D__CUDA_NO_BFLOAT16_CONVERSIONS__",
)
_TORCH_LIBRARIES = ("c10", "c10_cuda", "torch", "torch_cpu", "torch_cuda", "torch_python")


def _gsplat_folder() -> Path:
    specification = importlib.util.find_spec("gsplat")
    assert specification is not None and specification.origin is not None
    return Path(specification.origin).parent


def build(architecture: str) -> Path:
    """The extension for an architecture such as "sm_86", compiled now unless it is in the cache. Raises BuildError.

    If gsplat was installed with an extension, this is that one.
    """
    for prebuilt in _gsplat_folder().glob("csrc*.so"):
        return prebuilt
    nvcc = Nvcc()
    python_headers = Path(sysconfig.get_path("include"))
    _check_toolchain(nvcc, python_headers)

    sources = _gsplat_folder() / "cuda" / "csrc"
    torch_folder = Path(torch.__file__).parent
    headers = [sources, sources / "third_party/glm", python_headers]
    headers += [torch_folder / "include", torch_folder / "include/torch/csrc/api/include"]
    arguments = [*_GSPLAT_FLAGS, *_TORCH_FLAGS, f"-arch={architecture}", "-Xcompiler", "-fPIC"]
    arguments.append("-std=c++20" if nvcc.major >= 12 else "-std=c++17")  # as the torch of each CUDA needs
    arguments.append(f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}")
    arguments += [f"-I{folder}" for folder in headers]
    arguments += [str(_SOURCE), f"-L{torch_folder / 'lib'}", *(f"-l{name}" for name in _TORCH_LIBRARIES)]
    # This is the runtime that torch has loaded. Its wheel has no file without the version for -lcudart to find.
    arguments += ["--cudart=none", "-Xlinker", f"-l:libcudart.so.{nvcc.major if nvcc.major >= 12 else '11.0'}"]
    return nvcc.build(
        f"gsplat-{architecture}",
        arguments,
        inputs=[_SOURCE, *sources.glob("*.*")],
        description=f"gsplat's CUDA extension for {architecture}, which takes a few minutes, once",
        salt=f"{torch.__version__} {sysconfig.get_config_var('SOABI')}",
    )


def _check_toolchain(nvcc: Nvcc, python_headers: Path) -> None:
    """Raises BuildError now for what would fail minutes later, or only once the extension runs."""
    if torch.version.cuda is None:
        raise BuildError("this torch was built without CUDA. Delete the environment, and install again")
    torch_major = int(torch.version.cuda.split(".")[0])
    if nvcc.major != torch_major:
        cure = INSTALL_NVCC if torch_major >= 13 else f"Set CUDA_HOME to a CUDA {torch_major} toolkit, or upgrade torch"
        raise BuildError(f"{nvcc.path} is of CUDA {nvcc.major}, and torch needs CUDA {torch_major}. {cure}")
    if not (python_headers / "Python.h").exists():
        raise BuildError(f"{python_headers} has no Python.h. Install Python's headers: python3-dev, on Debian")


@functools.cache
def load(capability: tuple[int, int]) -> ModuleType:
    """The gsplat package, with kernels for a compute capability such as (8, 6). Raises BuildError."""
    import gsplat

    backend = sys.modules.get("gsplat.cuda._backend")
    if _PREBUILT_MODULE in sys.modules or getattr(backend, "_C", None) is not None:
        return gsplat  # the program has used gsplat already
    library = build(architecture_of(capability))
    if library.parent != _gsplat_folder():
        sys.modules[_PREBUILT_MODULE] = _import_extension(library)
        sys.modules.pop("gsplat.cuda._backend", None)  # if it was imported, it found no kernels
    return gsplat


def _import_extension(library: Path) -> ModuleType:
    specification = importlib.util.spec_from_file_location("gsplat_bindings", library)
    assert specification is not None and specification.loader is not None
    try:
        module = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
    except ImportError as error:
        raise BuildError(f"{library} does not load ({error}). Delete it, and it will be built again") from error
    vars(module).update(module.CameraModelType.__members__)  # gsplat looks for them in the module itself
    return module
