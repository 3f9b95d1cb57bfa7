from pathlib import Path

import pytest
import torch
from hypothesis import settings

from nerfstudio_relight.cpu import library

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=library.supported_builds())
def backend(request, monkeypatch):
    """Runs a test on each build of the kernels that this processor can run."""
    kernels = library.CpuKernels(request.param)
    monkeypatch.setattr(library, "load", lambda: kernels)
    return request.param


@pytest.fixture
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the third-party captures in ../shared/data are absent")
    return SHARED_DATA
