"""The CUDA build and its loader. No test here needs a GPU."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from nerfstudio_relight.cpu import library as cpu_library
from nerfstudio_relight.cuda import gsplat_extension, library, toolkit
from tests.support.cuda_compile import resources
from tests.support.paths import PACKAGE

needs_nvcc = pytest.mark.skipif(sys.platform != "linux", reason="the test extra has nvcc only on Linux")
# On a GPU, gsplat, nerfacc, torch or a kernel of another name does this work.
CPU_ONLY = {"blend", "blend_backward", "count_bins", "fill_bins", "interpolate", "interpolate_backward", "march"}
CPU_ONLY |= {"relight_gbuffer"}
CPU_ONLY |= {"octree_picture", "split_depth", "srgb", "photometric_loss", "shadow", "shadow_backward"}
CPU_ONLY |= {"smooth_octree_picture"}
CPU_ONLY |= {"blend_gbuffer", "blend_gbuffer_backward", "caster_width", "count_casters", "list_casters"}
CPU_ONLY |= {"bin_count", "boxed_splat_width", "blend_backward_scratch_width", "blend_backward_totals_width"}


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    library.load.cache_clear()
    yield
    library.load.cache_clear()


@needs_nvcc
def test_no_warning_and_no_spill():
    rows = resources("sm_86")
    assert len(rows) >= 20
    assert not [row.name for row in rows if row.spilled_bytes]


@needs_nvcc
def test_the_library_loads_and_exports_all_that_python_calls():
    kernels = library.load((8, 6))
    sources = "".join(path.read_text() for path in (PACKAGE / "ops").glob("*.py"))
    called = set(re.findall(r"kernels\.(\w+)\(", sources)) - {"has"} - CPU_ONLY
    assert len(called) > 15
    assert all(callable(getattr(kernels, name)) for name in called)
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
    assert library.build("sm_86", tiny) == first
    assert capsys.readouterr().err.count("Building") == 1
    (tiny / "tiny.cu").write_text("__global__ void other() {}\n")
    assert len({first, library.build("sm_86", tiny), library.build("sm_75", tiny)}) == 3


@needs_nvcc
def test_two_processes_build_once_after_a_killed_one(tiny):
    killed = builder(tiny)
    assert "Building" in killed.stderr.readline()
    time.sleep(0.1)
    os.killpg(killed.pid, signal.SIGKILL)
    killed.communicate()
    assert not list(toolkit.cache_folder().glob("*.so"))
    paths, messages = zip(*(process.communicate(timeout=300) for process in [builder(tiny), builder(tiny)]))
    assert paths[0] == paths[1]
    assert Path(paths[0].strip()).is_file()
    assert "".join(messages).count("Building") == 1


@needs_nvcc
def test_a_failed_build_warns_once_and_leaves_only_a_log():
    with pytest.warns(UserWarning, match="Unsupported gpu.*supports the card") as caught:
        assert library.load((1, 0)) is None
        assert library.load((1, 0)) is None
    assert len(caught) == 1
    assert {path.suffix for path in toolkit.cache_folder().iterdir()} - {".lock"} == {".log"}


@needs_nvcc
def test_no_nvcc_warns(monkeypatch):
    monkeypatch.setattr(toolkit, "find_nvcc", lambda: None)
    with pytest.warns(UserWarning, match="nvcc was not found"):
        assert library.load((8, 6)) is None


@needs_nvcc
def test_nvcc_comes_from_the_wheel_whatever_the_environment_names(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/nvcc").touch(mode=0o755)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    assert "site-packages" in toolkit.find_nvcc()
    monkeypatch.setattr(toolkit, "wheel_nvcc", lambda: None)
    assert toolkit.find_nvcc() == str(tmp_path / "bin/nvcc")


@needs_nvcc
def test_gsplat_is_not_built_with_the_wrong_toolchain(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "11.8")
    with pytest.raises(toolkit.BuildError, match="torch needs CUDA 11"):
        gsplat_extension.build("sm_86")
    monkeypatch.setattr(torch.version, "cuda", f"{toolkit.Nvcc().major}.0")
    monkeypatch.setattr(gsplat_extension.sysconfig, "get_path", lambda _: tmp_path)
    with pytest.raises(toolkit.BuildError, match="python3-dev"):
        gsplat_extension.build("sm_86")
