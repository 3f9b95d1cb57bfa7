"""The CUDA build, its loader, and whether the shim can tell a wrong kernel. No test here needs a GPU."""

import inspect
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import gsplat
import nerfacc
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.cpu import library as cpu_library
from nerfstudio_relight.cuda import library
from nerfstudio_relight.ops import grid
from nerfstudio_relight.ops.agreement import cases
from tests.commands import relight
from tests.cuda_compile import resources
from tests.cuda_on_host import CudaOnHost
from tests.twins import assert_matches_twin

needs_nvcc = pytest.mark.skipif(library.find_nvcc() is None, reason="nvcc is not installed")
LEFT_TO_OTHERS = {"blend", "blend_backward", "count_bins", "fill_bins", "interpolate", "interpolate_backward", "march"}
LEFT_TO_OTHERS |= {"octree_picture", "split_depth", "srgb", "photometric_loss", "shadow", "shadow_backward"}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    library.load.cache_clear()
    yield
    library.load.cache_clear()


@needs_nvcc
def test_no_warning_and_no_spill():
    rows = resources("sm_86")
    assert len(rows) >= 20 and not [name for name, _, spilled, _ in rows if spilled]


@needs_nvcc
def test_the_library_loads_and_exports_all_that_python_calls():
    kernels = library.load((8, 6))
    sources = "".join(path.read_text() for path in Path(nr.__file__).with_name("ops").glob("*.py"))
    called = set(re.findall(r"kernels\.(\w+)\(", sources)) - {"has"} - LEFT_TO_OTHERS
    assert len(called) > 15 and all(callable(getattr(kernels, name)) for name in called)
    on_cpu = cpu_library.load()
    assert all(kernels._declared[f"nr_{name}"] == on_cpu._declared[f"nr_{name}"] for name in called if on_cpu.has(name))
    with pytest.raises(TypeError, match="on cuda"):
        kernels.sh_basis(1, torch.ones(1, 3), 1, torch.ones(1, 1))
    with pytest.raises(RuntimeError, match="nr_sh_basis failed"):  # no machine has this device
        kernels.run_on(9999, 0, kernels.library.nr_sh_basis, [0, None, 1, None])


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "tiny.cu").write_text("__global__ void nothing() {}\n")
    return tmp_path


def builder(sources):
    code = "import sys, pathlib; from nerfstudio_relight.cuda.library import build"
    code += "; print(build('sm_86', pathlib.Path(sys.argv[1])))"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", code, sources], text=True, start_new_session=True, **pipes)


@needs_nvcc
def test_the_cache_is_by_source_and_architecture(tiny, capsys):
    first = library.build("sm_86", tiny)
    assert library.build("sm_86", tiny) == first and capsys.readouterr().err.count("Building") == 1
    (tiny / "tiny.cu").write_text("__global__ void other() {}\n")
    assert len({first, library.build("sm_86", tiny), library.build("sm_75", tiny)}) == 3


@needs_nvcc
def test_two_processes_build_once_after_a_killed_one(tiny):
    killed = builder(tiny)
    assert "Building" in killed.stderr.readline()
    time.sleep(0.1)
    os.killpg(killed.pid, signal.SIGKILL)
    killed.communicate()
    assert not list(library.cache_folder().glob("*.so"))
    paths, messages = zip(*(process.communicate(timeout=300) for process in [builder(tiny), builder(tiny)]))
    assert paths[0] == paths[1] and Path(paths[0].strip()).is_file() and "".join(messages).count("Building") == 1


@needs_nvcc
def test_a_failed_build_warns_once_and_leaves_nothing():
    with pytest.warns(UserWarning, match="(?s)Unsupported gpu.*CUDA_HOME") as caught:
        assert library.load((1, 0)) is None and library.load((1, 0)) is None
    assert len(caught) == 1 and {path.suffix for path in library.cache_folder().iterdir()} == {".lock"}


def test_no_nvcc_warns(monkeypatch):
    monkeypatch.setattr(library, "find_nvcc", lambda: None)
    with pytest.warns(UserWarning, match="nvcc was not found"):
        assert library.load((8, 6)) is None


@pytest.mark.parametrize(
    "file, right, wrong, case",
    [
        ("triangle.cu", "in.direct[l * in.count + i]", "in.direct[i]", "BiGS triangle"),
        ("rows.cuh", "__syncthreads();", "", "BiGS transfer"),
        ("shadow.cu", "            __syncthreads();\n            for (int k", "            for (int k", "shadows"),
    ],
)
def test_a_planted_fault_is_found(tmp_path, monkeypatch, file, right, wrong, case):
    sources = Path(shutil.copytree(library.SOURCES, tmp_path / "cuda"))
    text = (sources / file).read_text()
    assert right in text
    (sources / file).write_text(text.replace(right, wrong, 1))
    faulty = CudaOnHost(tmp_path, sources)
    monkeypatch.setattr(cpu_library, "load", lambda: faulty)
    with pytest.raises(AssertionError, match="off by"):
        assert_matches_twin(*next(each for each in cases(130) if each.name == case)[1:], 1e-3)


def test_check_devices_reports_agreement(capsys):
    relight("check", "--devices")
    said = capsys.readouterr().out
    assert said.count(" ok\n") >= len(list(cases(1))) and "gsplat 1.4.0" in said


def test_our_rasterization_has_gsplats_signature():
    ours, theirs = (
        inspect.signature(function).parameters.values() for function in (nr.ops.rasterization, gsplat.rasterization)
    )
    assert [(each.name, each.default) for each in ours] == [(each.name, each.default) for each in theirs]


def test_our_call_fits_nerfaccs_sampler(monkeypatch):
    signature = inspect.signature(nerfacc.traverse_grids)

    def traverse(*arguments, **options):
        given = signature.bind(*arguments, **options).arguments
        assert (
            given["binaries"].shape == (1, 2, 3, 4)
            and given["binaries"].dtype == torch.bool
            and given["aabbs"].shape == (1, 6)
        )
        edges = {"is_left": torch.tensor([True, True, False]), "is_right": torch.tensor([False, True, True])}
        return nerfacc.RayIntervals(torch.tensor([1.0, 2, 3]), **edges), nerfacc.RaySamples(
            torch.zeros(2), ray_indices=torch.tensor([4, 4])
        )

    monkeypatch.setattr(nerfacc, "traverse_grids", traverse)
    rays, depths = grid._march_with_nerfacc(
        torch.ones(2, 3, 4).byte(), torch.rand(2, 3), torch.rand(5, 3), torch.rand(5, 3), 1.0, True
    )
    assert rays.tolist() == [4, 4] and depths.tolist() == [1.5, 2.5]
