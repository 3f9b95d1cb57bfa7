import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from nerfstudio_relight.cli.main import main
from nerfstudio_relight.cpu import library
from nerfstudio_relight.methods import scores
from tests import twins
from tests.commands import stock, trainer_for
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
    monkeypatch.setattr(scores, "_lpips", lambda: None)


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the third-party captures in ../shared/data are absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def capture(tmp_path_factory):
    folder = tmp_path_factory.mktemp("captures") / "still life é"
    main(["synth", str(folder), "--images", "60", "--size", "64", "--samples", "16"])
    return folder


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("captures") / "photos"
    main(["synth", str(folder), "--layout", "tensoir", "--images", "36", "--size", "64", "--samples", "25"])
    return folder


@pytest.fixture(scope="session")
def prtgs_run(photos, tmp_path_factory):
    trainer = trainer_for("prtgs", photos, tmp_path_factory.mktemp("runs"), 900, max_primitives=4000)
    trainer.train()
    return trainer.base_dir


@pytest.fixture(scope="session")
def bigs_run(capture, tmp_path_factory):
    """A run folder from the real `ns-train`, which was given relative paths."""
    place = tmp_path_factory.mktemp("runs")
    options = "--max-num-iterations 900 --pipeline.model.max-primitives 4000 --experiment-name e --timestamp t"
    stock("train", "bigs", "--data", os.path.relpath(capture, place), *options.split(), cwd=place)
    return place / "outputs/e/bigs/t"
