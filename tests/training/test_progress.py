"""The estimates of the time."""

import time
from types import SimpleNamespace

import pytest

from nerfstudio_relight.training import progress
from nerfstudio_relight.training.machine_speed import slowdown


def test_the_time_left_foresees_dearer_steps_and_leaves_out_pauses(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    display = progress.TrainingProgress([1] * 10 + [10] * 10)
    for step in range(3, 10):  # a resumed run, on a machine that takes 3 s for a unit
        clock.now += 500 if step in (3, 7) else 3
        display.stepped(step, "stage", "size")
        if step == 6:
            display.pause()
    assert display.seconds_left(9) == pytest.approx(300)
    assert display.tasks[0].fields["state"] == "size, 0:05:00 left"


def test_the_machine_is_measured_quickly():
    start = time.thread_time()
    assert 0.01 < slowdown() < 1000
    assert time.thread_time() - start < 0.2
