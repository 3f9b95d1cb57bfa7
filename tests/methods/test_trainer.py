"""No work is lost to Ctrl-C, a full disk or a loss that is not finite."""

import errno
import math
import os
import signal
from pathlib import Path

import pytest
import torch

import nerfstudio_relight as nr
from tests.support.commands import held_out_psnr, trainer_for
from tests.support.scenes import VIEW


def at_step(trainer, step, action):
    iteration = trainer.train_iteration

    def watched(current):
        taken.append(current)
        if current == step:
            action()
        return iteration(current)

    taken = []
    trainer.train_iteration = watched
    return taken


@pytest.mark.parametrize(
    "method, stop, stage",
    [
        ("bigs", 50, "Geometry"),
        ("bigs-paper", 130, "Relighting"),
        ("prtgs", 60, "Geometry"),
        ("prtgs", 170, "Materials"),
        ("plenoctree", 20, "Field"),
        ("plenoctree", 190, "Octree"),
    ],
)
def test_ctrl_c_saves_and_the_run_resumes_in_its_stage(method, stop, stage, request, tmp_path):
    data = request.getfixturevalue("capture" if "bigs" in method else "photos")
    options = {"grid_resolution": 16, "octree_resolution": 32} if method == "plenoctree" else {"max_primitives": 600}
    first = trainer_for(method, data, tmp_path / "first", 200, **options)
    first.pipeline.datamanager.config.rays_per_batch = 512
    at_step(first, stop, lambda: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(SystemExit, match="--load-dir"):
        first.train()
    second = trainer_for(method, data, tmp_path / "second", None, first.base_dir, **options)
    for name, optimizer in first.optimizers.optimizers.items():
        torch.testing.assert_close(
            second.optimizers.optimizers[name].state_dict()["state"], optimizer.state_dict()["state"]
        )
    stages = []
    second.pipeline.datamanager.config.rays_per_batch = 512
    taken = at_step(second, stop + 2, lambda: stages.append(second.pipeline.model.stage_name()))
    second.train()
    assert taken == list(range(stop + 1, 200))
    assert stages[0].startswith(stage)
    assert [path.name for path in second.checkpoint_dir.iterdir()] == ["step-000000199.ckpt"]
    assert held_out_psnr(second) > 18


def test_a_full_disk_leaves_the_last_checkpoint(capture, tmp_path, monkeypatch):
    trainer = trainer_for("bigs", capture, tmp_path, 5, max_primitives=300)
    trainer.train()
    before = nr.load(trainer.base_dir).render(VIEW)["rgb"]
    opened = Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, mode="r", **k: opened(Path("/dev/full") if mode == "wb" else path, mode, **k)
    )
    with pytest.raises(
        nr.InputError, match=os.strerror(errno.ENOSPC) if os.path.exists("/dev/full") else "cannot be written"
    ):
        trainer.save_checkpoint(9)
    assert torch.equal(nr.load(trainer.base_dir).render(VIEW)["rgb"], before)
    assert not list(trainer.base_dir.glob(".partial*"))


def test_a_loss_that_is_not_finite_never_reaches_a_saved_model(capture, tmp_path):
    trainer = trainer_for("bigs", capture, tmp_path, 90, max_primitives=300)
    trainer.pipeline.datamanager.train_dataset[3]["image"].fill_(math.nan)
    trainer.train()
    assert nr.load(trainer.base_dir).render(VIEW)["rgb"].mean() > 0.02
    trainer.pipeline.model.means.data[0] = math.nan
    with pytest.raises(nr.InputError, match="not finite"):
        trainer.save_checkpoint(99)
