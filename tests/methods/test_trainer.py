"""No work is lost: stopping, resuming, full disks, moved runs, big captures, and several processes."""

import errno
import functools
import json
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.files.atomic import replacing
from tests.commands import held_out_psnr, offline, relight, stock, trainer_for
from tests.made import VIEW


def at_step(trainer, step, action):
    iteration = trainer.train_iteration

    def watched(current):
        taken.append(current)
        if current == step:
            action()
        return iteration(current)

    taken, trainer.train_iteration = [], watched
    return taken


@pytest.mark.parametrize(
    "method, stop, stage",
    [
        ("bigs", 50, "Geometry"),
        ("bigs-paper", 130, "Relighting"),
        ("prtgs", 60, "Geometry"),
        ("prtgs", 170, "Materials"),
        ("plenoctree", 40, "Field"),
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
    stages, second.pipeline.datamanager.config.rays_per_batch = [], 512
    taken = at_step(second, stop + 2, lambda: stages.append(second.pipeline.model.stage_name()))
    second.train()
    assert taken == list(range(stop + 1, 200)) and stages[0].startswith(stage)
    assert [path.name for path in second.checkpoint_dir.iterdir()] == ["step-000000199.ckpt"] and held_out_psnr(
        second
    ) > 18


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
    assert torch.equal(nr.load(trainer.base_dir).render(VIEW)["rgb"], before) and not list(
        trainer.base_dir.glob(".partial*")
    )


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a.txt") as scratch:
        scratch.write_text("ne")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_loss_that_is_not_finite_never_reaches_a_saved_model(capture, tmp_path):
    trainer = trainer_for("bigs", capture, tmp_path, 90, max_primitives=300)
    trainer.pipeline.datamanager.train_dataset[3]["image"].fill_(math.nan)
    trainer.train()
    assert nr.load(trainer.base_dir).render(VIEW)["rgb"].mean() > 0.02
    trainer.pipeline.model.means.data[0] = math.nan
    with pytest.raises(nr.InputError, match="not finite"):
        trainer.save_checkpoint(99)


@pytest.mark.parametrize("place", ["elsewhere/my run", "outputs/other/bigs/1"])
def test_one_command_repairs_a_moved_run(bigs_run, capture, tmp_path, place):
    run, data = Path(shutil.copytree(bigs_run, tmp_path / place)), shutil.copytree(capture, tmp_path / "data")
    (run / "config.yml").write_text(
        (run / "config.yml").read_text().replace("- outputs", "- gone").replace("- still life", "- gone")
    )
    assert "gone" in (run / "config.yml").read_text()
    relight("check", run, "--repair", "--data", data)
    stock("eval", "--load-config", run / "config.yml", cwd=tmp_path)
    assert json.loads((tmp_path / "output.json").read_text())["checkpoint"].startswith(str(tmp_path))


@pytest.mark.parametrize("method", ["bigs", "nerf-sh"])
def test_the_cache_is_bounded(method, capture, photos, tmp_path):
    trainer = trainer_for(method, capture if method == "bigs" else photos, tmp_path, 70, cache_megabytes=1)
    manager, seen = trainer.pipeline.datamanager, set()
    for step in range(400):
        batch = manager.next_train(step)
        seen |= {batch[1]["image_idx"]} if method == "bigs" else set(map(tuple, batch[0][:200, 0].tolist()))
    kept = [value for data in manager.train_dataset._cache.values() for value in data.values()] + [
        getattr(manager, "_pixels", None)
    ]
    assert 2**19 < sum(value.nbytes for value in kept if isinstance(value, torch.Tensor)) <= 2**20
    assert len(seen) == len(manager.train_dataset)


def test_only_the_reading_thread_is_limited_to_one_core(capture, tmp_path, request):
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(3)
    reader = trainer_for("bigs", capture, tmp_path, 10, max_primitives=100).pipeline.datamanager._reader
    with ThreadPoolExecutor(1) as later:
        counts = [pool.submit(torch.get_num_threads).result() for pool in (reader, later)]
    assert (*counts, torch.get_num_threads()) == (1, 3, 3)


WORKER = """
import os, sys, torch
from pathlib import Path
from tests.commands import trainer_for
torch.manual_seed(0)
trainer = trainer_for(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4]), max_primitives=1500)
trainer.train()
parameters = [parameter.detach() for parameter in trainer.pipeline.model.parameters()]
torch.save(parameters, f"{sys.argv[3]}/{os.environ['RANK']}.pt")
"""


@pytest.mark.parametrize("method, steps", [("bigs", 400), ("prtgs", 60)])
def test_two_processes_stay_identical_and_score_as_one(method, steps, capture, photos, tmp_path):
    data = capture if method == "bigs" else photos
    (tmp_path / "worker.py").write_text(WORKER)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    environment = offline() | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1],
        "OMP_NUM_THREADS": "1",
    }
    done = subprocess.run(
        [sys.executable, *launch, tmp_path / "worker.py", method, data, tmp_path, str(steps)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert all(torch.equal(*pair) for pair in zip(first, second, strict=True)) and len(first[1]) > 100
    if method == "bigs":
        alone = trainer_for(method, data, tmp_path / "alone", 2 * steps, max_primitives=1500)
        alone.train()
        together = trainer_for(
            method, data, tmp_path / "read", None, next(tmp_path.glob("*/bigs/t")), max_primitives=1500
        )
        assert held_out_psnr(together) == pytest.approx(held_out_psnr(alone), abs=0.6)
