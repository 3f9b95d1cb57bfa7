"""Running the CUDA sources on the host finds a wrong kernel."""

import shutil
from pathlib import Path

import pytest

from nerfstudio_relight.cpu import library as cpu_library
from nerfstudio_relight.cuda import library
from nerfstudio_relight.ops.agreement import cases
from tests.support.assertions import assert_matches_twin
from tests.support.cuda_on_host import CudaOnHost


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
