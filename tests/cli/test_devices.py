"""`ns-relight check --devices`, and every command's `--device`."""

import pytest
import torch

from nerfstudio_relight.cli.main import COMMANDS
from nerfstudio_relight.ops.agreement import cases
from tests.support.commands import error_message, run_relight


def test_check_devices_reports_agreement(capsys):
    run_relight("check", "--devices")
    said = capsys.readouterr().out
    assert said.count(" ok\n") >= len(list(cases(1)))
    assert "gsplat 1.4.0" in said


@pytest.mark.parametrize("command", sorted(COMMANDS))
def test_cuda_is_refused_where_there_is_no_gpu(command, scene_file, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    arguments = {
        "check": ["--devices"],
        "demo": ["--output", tmp_path / "demo"],
        "export": [scene_file, "--output", tmp_path / "page.html"],
        "synth": [tmp_path / "capture"],
        "view": [scene_file],
    }.get(command, [scene_file, "--output", tmp_path / "picture.png"])
    assert error_message(command, *arguments, "--device", "cuda").startswith("error: --device cuda: ")
    assert list(tmp_path.iterdir()) == [scene_file]
