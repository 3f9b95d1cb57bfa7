"""The number of threads follows the cores that other programs leave free."""

import itertools

import pytest
import torch

from nerfstudio_relight.training.threads import CpuUse, ThreadGovernor, threads_for


@pytest.mark.parametrize(
    ("own", "idle", "most", "expected"),
    [
        (1.8, 0.2, 2, 2),  # alone
        (1.33, 0, 2, 1),  # three threads share two cores
        (1, 0, 2, 1),  # the neighbour is still there
        (1, 1, 2, 2),  # it has gone
        (1.6, 0.15, 2, 2),  # a light neighbour
        (0.2, 0, 2, 1),
        (7.1, 0, 8, 7),
        (4, 12, 4, 4),
    ],
)
def test_threads_follow_the_free_cores(own, idle, most, expected):
    assert threads_for(CpuUse(10, 5, 7), CpuUse(12, 5 + 2 * own, 7 + 2 * idle), most) == expected


def test_the_clocks_run_forwards():
    earlier = CpuUse.now()
    sum(range(2_000_000))
    later = CpuUse.now()
    assert later.own > earlier.own
    assert later.idle >= earlier.idle


@pytest.mark.parametrize(("fixed", "expected"), [(False, [1, 4, 2, 4]), (True, [4, 4, 4, 4])])
def test_the_governor_yields_and_recovers_unless_the_user_chose(monkeypatch, fixed, expected):
    threads = [4]
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads[-1])
    monkeypatch.setattr(torch, "set_num_threads", threads.append)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if fixed:
        monkeypatch.setenv("OMP_NUM_THREADS", "4")
    long_ago = itertools.count(-1e9)
    idle_totals = itertools.accumulate([0, 1, 4, 2])
    monkeypatch.setattr(CpuUse, "now", lambda: CpuUse(next(long_ago), 0, next(idle_totals)))
    governor = ThreadGovernor()
    seen = []
    for act in (governor.update, governor.update, governor.update, governor.restore):
        act()
        seen.append(threads[-1])
    assert seen == expected
