"""Fixtures for all tests: seeds, kernel builds, and the captures and runs that are made once a session."""

import os
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

from nerfstudio_relight.cpu import library
from nerfstudio_relight.scenes.io.storage import save_scene
from nerfstudio_relight.training import metrics
from tests.support import assertions, other_builds
from tests.support.commands import run_nerfstudio, run_relight, trainer_for
from tests.support.cuda_on_host import CudaOnHost
from tests.support.paths import OUTSIDE_DATA
from tests.support.scenes import olat_scene

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

BACKENDS = [*library.supported_builds(), "cuda_on_host"]
if torch.cuda.is_available():
    BACKENDS.append("gpu")
BACKENDS += other_builds.requested()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def cuda_on_host(tmp_path_factory):
    return CudaOnHost(tmp_path_factory.mktemp("shim"))


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    """Runs a test on each build of the kernels that this machine can run. On a GPU, twins are compared with it."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(threads, 2))
    request.addfinalizer(lambda: torch.set_num_threads(threads))
    if request.param == "gpu":
        monkeypatch.setattr(assertions, "DEVICE", "cuda")
        return request.param
    if request.param == "cuda_on_host":
        kernels = request.getfixturevalue("cuda_on_host")
    elif request.param in other_builds.BUILDS:
        kernels = other_builds.load(request.param)
    else:
        kernels = library.CpuKernels(request.param)
    monkeypatch.setattr(library, "load", lambda: kernels)
    return request.param


@pytest.fixture(autouse=True)
def no_lpips_download(monkeypatch):
    monkeypatch.setattr(metrics, "_lpips", lambda: None)


@pytest.fixture
def shared_data():
    if not OUTSIDE_DATA or not Path(OUTSIDE_DATA).is_dir():
        pytest.skip("NERFSTUDIO_RELIGHT_DATA names no folder of third-party captures")
    return Path(OUTSIDE_DATA).resolve()


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """Calls make(folder) in only one of the worker processes, and gives all of them the folder."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def get(name, make):
        with FileLock(base / f"{name}.lock"):
            if not (base / name).exists():
                make(base / name)
        return base / name

    return get


@pytest.fixture(scope="session")
def capture(shared_folder):
    """A synthetic OLAT capture, in a folder whose name has spaces and an accent."""
    return shared_folder(
        "still life é", lambda folder: run_relight("synth", folder, "--images", 60, "--size", 64, "--samples", 9)
    )


@pytest.fixture(scope="session")
def photos(shared_folder):
    """A synthetic capture under one environment map, in TensoIR's layout."""
    return shared_folder(
        "photos", lambda folder: run_relight("synth", folder, "--layout", "tensoir", "--images", 36, "--size", 64)
    )


@pytest.fixture(scope="session")
def prtgs_run(photos, shared_folder):
    """The folder of a `prtgs` run of 800 steps on `photos`."""

    def train(place):
        torch.manual_seed(0)  # `seeded` runs only after wider fixtures
        trainer_for("prtgs", photos, place, 800, max_primitives=3000).train()

    return shared_folder("prtgs", train) / "photos/prtgs/t"


@pytest.fixture(scope="session")
def bigs_run(capture, shared_folder):
    """A run folder from the real `ns-train`, which was given relative paths."""

    def train(place):
        place.mkdir()
        options = "--max-num-iterations 900 --pipeline.model.max-primitives 4000 --experiment-name e --timestamp t"
        run_nerfstudio("train", "bigs", "--data", os.path.relpath(capture, place), *options.split(), cwd=place)

    return shared_folder("bigs", train) / "outputs/e/bigs/t"


@pytest.fixture
def scene_file(tmp_path):
    """A hand-made BiGS scene, saved as the only file in `tmp_path`."""
    path = tmp_path / "scene.safetensors"
    save_scene(olat_scene(), path)
    return path
