"""`python -m benchmarks.training_step RUN`: how a training step of `bigs` divides among threads, and shares a machine.

RUN is the folder of a finished run, such as that of `python -m benchmarks.quality bigs:desk-olat`. It is not changed.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import torch
import yaml
from nerfstudio.engine.callbacks import TrainingCallbackLocation

from benchmarks.common import Figures, record
from nerfstudio_relight.training.threads import ThreadGovernor

_SHARE_OF_RUN = 0.7  # where the steps are taken: every splat is there, and the images have their full size
_IMAGES = 8  # few, so that all are in the cache, as they are after the first pass of a real run
_ROUNDS = 3


def step_of(run: Path, output: Path) -> Callable[[], None]:
    """A function that takes one more training step from the run's checkpoint."""
    config = yaml.load((run / "config.yml").read_text(), Loader=yaml.Loader)
    config.load_dir = run
    config.output_dir = output
    config.vis = "tensorboard"
    config.save_config()
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="2"):  # or the trainer would choose the number of threads
        trainer = config.setup(local_rank=0, world_size=1)
    trainer.setup()
    trainer.pipeline.train()
    datamanager = trainer.pipeline.datamanager
    steps = itertools.count(round(_SHARE_OF_RUN * config.max_num_iterations))
    first_step = next(steps)
    batches = itertools.cycle([datamanager.next_train(first_step) for _ in range(_IMAGES)])
    datamanager.next_train = lambda _: next(batches)

    def take_step() -> None:
        step = next(steps)
        for callback in trainer.callbacks:
            callback.run_callback_at_location(step, TrainingCallbackLocation.BEFORE_TRAIN_ITERATION)
        trainer.train_iteration(step)
        for callback in trainer.callbacks:
            callback.run_callback_at_location(step, TrainingCallbackLocation.AFTER_TRAIN_ITERATION)

    return take_step


def mean_ms(take_step: Callable[[], None], steps: int) -> float:
    """The mean wall time of so many steps. Not the median, since some work comes only every few steps."""
    start = time.perf_counter()
    for _ in range(steps):
        take_step()
    return 1000 * (time.perf_counter() - start) / steps


def scaling(take_step: Callable[[], None]) -> Figures:
    """A step on one thread and on two, and what Amdahl's law makes of that."""
    times: dict[int, list[float]] = {1: [], 2: []}
    for threads in _ROUNDS * [1, 2]:
        torch.set_num_threads(threads)
        times[threads].append(mean_ms(take_step, 2 * _IMAGES))
    one = min(times[1])
    two = min(times[2])
    serial_share = 2 * two / one - 1
    bounds = {f"bound_on_{cores}": round(1 / (serial_share + (1 - serial_share) / cores), 1) for cores in (8, 16)}
    measured = {"one_thread_ms": round(one, 1), "two_threads_ms": round(two, 1), "speed_up": round(one / two, 2)}
    return measured | {"serial_share": round(serial_share, 2)} | bounds


def beside_a_busy_process(take_step: Callable[[], None]) -> Figures:
    """Steps that begin on two threads, alone and then while another process takes a core."""
    torch.set_num_threads(2)
    governor = ThreadGovernor()

    def governed_step() -> None:
        take_step()
        governor.update()

    alone = mean_ms(governed_step, 8 * _IMAGES)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            shared = mean_ms(governed_step, 16 * _IMAGES)
        finally:
            neighbour.kill()
    return {"alone_ms": round(alone, 1), "shared_ms": round(shared, 1), "slowdown": round(shared / alone, 2)}


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        one_step = step_of(Path(sys.argv[1]).resolve(), Path(folder))
        mean_ms(one_step, _IMAGES)
        record("training step", scaling(one_step) | beside_a_busy_process(one_step))
