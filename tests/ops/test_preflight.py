"""A GPU that does not build or does not agree costs no run. torch is told that there is one, and the CPU plays it."""

import functools
import shutil
import sys
from pathlib import Path

import pytest
import torch
from nerfstudio.utils.eval_utils import eval_setup

import nerfstudio_relight as nr
from nerfstudio_relight.cuda import gsplat_extension, library, toolkit
from nerfstudio_relight.ops import agreement, preflight
from nerfstudio_relight.training import distributed
from tests.support.commands import error_message, run_relight, trainer_for
from tests.support.paths import REPOSITORY, STORED

CAPTURE = STORED / "v1/capture"
MESSAGE = "this runs on the CPU, because the GPU cannot be used"
build_ours = library.build


@pytest.fixture(autouse=True)
def played_gpu(tmp_path, monkeypatch):
    """A card of compute capability 8.6, for which both libraries are built."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    toolkit.cache_folder().mkdir(parents=True)
    monkeypatch.setenv("PYTHONPATH", str(REPOSITORY))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 6))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "played card")
    monkeypatch.setattr(library, "build", lambda _: Path("kernels-1.so"))
    monkeypatch.setattr(gsplat_extension, "build", lambda _: Path("gsplat-1.so"))
    preflight.gpu_fault.cache_clear()
    yield
    preflight.gpu_fault.cache_clear()


def plant(behaviour, monkeypatch):
    monkeypatch.setattr(preflight, "_COMPARISON", (sys.executable, "-m", "tests.support.played_gpu", behaviour))


def refuse_to_build(_):
    raise toolkit.BuildError("the planted cause")


def train_asking_for_the_gpu(method, folder, monkeypatch, capsys):
    """Trains to the end, and gives the one message about the GPU."""
    options = {"max_primitives": 200} if method == "bigs" else {"grid_resolution": 8}
    with monkeypatch.context() as patch:  # torch's optimizers would go on to ask the driver
        patch.setattr(torch.cuda, "is_available", lambda: True)
        trainer = trainer_for(method, CAPTURE, folder, 8, device="cuda", **options)
    trainer.train()
    assert trainer.step == 7
    assert nr.load(trainer.base_dir).device.type == "cpu"
    (message,) = [line for line in capsys.readouterr().out.splitlines() if "GPU" in line]
    assert MESSAGE in message
    return message


@pytest.mark.skipif(sys.platform != "linux", reason="the test extra has nvcc only on Linux")
def test_training_goes_on_after_a_failed_build(tmp_path, monkeypatch, capsys):
    (tmp_path / "broken.cu").write_text("__global__ void broken() { undeclared(); }\n")
    monkeypatch.setattr(library, "build", functools.partial(build_ours, sources=tmp_path))
    message = train_asking_for_the_gpu("nerf-sh", tmp_path, monkeypatch, capsys)
    (log,) = toolkit.cache_folder().glob("*.log")
    assert '"undeclared" is undefined' in message
    assert str(log) in message


def test_training_goes_on_after_a_wrong_kernel(tmp_path, monkeypatch, capsys):
    plant("wrong", monkeypatch)
    message = train_asking_for_the_gpu("bigs", tmp_path, monkeypatch, capsys)
    assert "`SH basis` differs from its torch version" in message
    assert "ns-relight check --devices" in message
    assert not list(toolkit.cache_folder().glob("passed-*"))


def test_a_crash_is_survived_and_named(monkeypatch):
    plant("crash", monkeypatch)
    assert preflight.gpu_fault(0, False).startswith("`SH basis` crashed")


def test_a_pass_is_kept_until_the_build_changes(monkeypatch):
    plant("right", monkeypatch)
    assert preflight.gpu_fault(0, True) is None
    monkeypatch.setattr(preflight, "_COMPARISON", (sys.executable, "-c", "raise SystemExit('run again')"))
    preflight.gpu_fault.cache_clear()
    assert preflight.gpu_fault(0, True) is None
    monkeypatch.setattr(library, "build", lambda _: Path("kernels-2.so"))
    preflight.gpu_fault.cache_clear()
    assert "run again" in preflight.gpu_fault(0, True)
    monkeypatch.setenv(preflight.SKIP_VARIABLE, "1")
    preflight.gpu_fault.cache_clear()
    assert preflight.gpu_fault(0, True) is None


def test_only_splats_need_gsplat(monkeypatch):
    monkeypatch.setattr(gsplat_extension, "build", refuse_to_build)
    monkeypatch.setenv(preflight.SKIP_VARIABLE, "1")
    assert preflight.gpu_fault(0, True) == "the planted cause"
    assert preflight.gpu_fault(0, False) is None
    assert set(agreement.GSPLAT_CASES) <= {case.name for case in agreement.cases(2)}


def test_a_fault_in_another_process_sends_this_one_to_the_cpu(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv(preflight.SKIP_VARIABLE, "1")
    monkeypatch.setattr(distributed, "gather", lambda fault: [fault, "the other card is at fault"])
    assert "the other card" in train_asking_for_the_gpu("bigs", tmp_path, monkeypatch, capsys)


def test_nerfstudios_other_commands_fall_back(tmp_path, monkeypatch, capsys):
    run = Path(shutil.copytree(STORED / "v1/bigs", tmp_path / "run"))
    run_relight("check", run, "--repair", "--data", CAPTURE)
    monkeypatch.setattr(library, "build", refuse_to_build)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert eval_setup(run / "config.yml")[1].device.type == "cpu"
    assert capsys.readouterr().out.count(MESSAGE) == 1


def test_the_device_flag_with_a_faulty_gpu(scene_file, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(library, "build", refuse_to_build)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    command = ["export", scene_file, "--output", tmp_path / "copy.safetensors"]
    assert "the planted cause" in error_message(*command, "--device", "cuda")
    run_relight(*command, "--device", "cpu")
    assert "GPU" not in capsys.readouterr().err
    (tmp_path / "copy.safetensors").unlink()
    run_relight(*command)
    assert capsys.readouterr().err.count(MESSAGE) == 1
    assert (tmp_path / "copy.safetensors").exists()
