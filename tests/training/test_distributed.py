"""Training in several processes."""

import socket
import subprocess
import sys

import pytest
import torch

from tests.support.commands import held_out_psnr, offline_environment, trainer_for
from tests.support.paths import REPOSITORY

WORKER = """
import os, sys, torch
from pathlib import Path
from tests.support.commands import trainer_for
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
    environment = offline_environment() | {
        "PYTHONPATH": str(REPOSITORY),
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
    assert all(torch.equal(*pair) for pair in zip(first, second, strict=True))
    assert max(len(parameter) for parameter in first) > 100
    if method == "bigs":
        alone = trainer_for(method, data, tmp_path / "alone", 2 * steps, max_primitives=1500)
        alone.train()
        together = trainer_for(
            method, data, tmp_path / "read", None, next(tmp_path.glob("*/bigs/t")), max_primitives=1500
        )
        assert held_out_psnr(together) == pytest.approx(held_out_psnr(alone), abs=0.6)
