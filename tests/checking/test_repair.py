"""`ns-relight check --repair` updates the paths in a moved run."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support.commands import run_nerfstudio, run_relight


@pytest.mark.parametrize("place", ["elsewhere/my run", "outputs/other/bigs/1"])
def test_one_command_repairs_a_moved_run(bigs_run, capture, tmp_path, place):
    run = Path(shutil.copytree(bigs_run, tmp_path / place))
    data = shutil.copytree(capture, tmp_path / "data")
    (run / "config.yml").write_text(
        (run / "config.yml").read_text().replace("- outputs", "- gone").replace("- still life", "- gone")
    )
    assert "gone" in (run / "config.yml").read_text()
    run_relight("check", run, "--repair", "--data", data)
    run_nerfstudio("eval", "--load-config", run / "config.yml", cwd=tmp_path)
    assert json.loads((tmp_path / "output.json").read_text())["checkpoint"].startswith(str(tmp_path))
