import os
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

from nerfstudio_relight.cpu import library
from nerfstudio_relight.training import metrics
from tests import twins
from tests.commands import relight, stock, trainer_for
from tests.cuda_on_host import CudaOnHost

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def cuda_on_host(tmp_path_factory):
    return CudaOnHost(tmp_path_factory.mktemp("shim"))


@pytest.fixture(params=[*library.supported_builds(), "cuda_on_host", *["gpu"] * torch.cuda.is_available()])
def backend(request, monkeypatch):
    """Runs a test on each build of the kernels that this machine can run. On a GPU, twins are compared with it."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(threads, 2))
    request.addfinalizer(lambda: torch.set_num_threads(threads))
    if request.param == "gpu":
        monkeypatch.setattr(twins, "DEVICE", "cuda")
    else:
        kernels = (
            request.getfixturevalue("cuda_on_host")
            if request.param == "cuda_on_host"
            else library.CpuKernels(request.param)
        )
        monkeypatch.setattr(library, "load", lambda: kernels)
    return request.param


@pytest.fixture(autouse=True)
def no_lpips_download(monkeypatch):
    monkeypatch.setattr(metrics, "_lpips", lambda: None)


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the third-party captures in ../shared/data are absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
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
def capture(made_once):
    return made_once(
        "still life é", lambda folder: relight("synth", folder, "--images", 60, "--size", 64, "--samples", 9)
    )


@pytest.fixture(scope="session")
def photos(made_once):
    return made_once(
        "photos", lambda folder: relight("synth", folder, "--layout", "tensoir", "--images", 36, "--size", 64)
    )


@pytest.fixture(scope="session")
def prtgs_run(photos, made_once):
    folder = made_once("prtgs", lambda place: trainer_for("prtgs", photos, place, 800, max_primitives=3000).train())
    return folder / "photos/prtgs/t"


@pytest.fixture(scope="session")
def bigs_run(capture, made_once):
    """A run folder from the real `ns-train`, which was given relative paths."""

    def train(place):
        place.mkdir()
        options = "--max-num-iterations 900 --pipeline.model.max-primitives 4000 --experiment-name e --timestamp t"
        stock("train", "bigs", "--data", os.path.relpath(capture, place), *options.split(), cwd=place)

    return made_once("bigs", train) / "outputs/e/bigs/t"
