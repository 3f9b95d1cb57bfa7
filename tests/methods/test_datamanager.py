"""The data manager's image cache and reading thread."""

import functools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.support.commands import trainer_for


@pytest.mark.parametrize("method", ["bigs", "nerf-sh"])
def test_the_cache_is_bounded(method, capture, photos, tmp_path):
    trainer = trainer_for(method, capture if method == "bigs" else photos, tmp_path, 70, cache_megabytes=1)
    manager = trainer.pipeline.datamanager
    seen = set()
    for step in range(400):
        batch = manager.next_train(step)
        seen |= {batch[1]["image_idx"]} if method == "bigs" else set(map(tuple, batch[0][:200, 0].tolist()))
    kept = [value for data in manager.train_dataset._cache.values() for value in data.values()]
    kept.append(getattr(manager, "_pixels", None))
    assert 2**19 < sum(value.nbytes for value in kept if isinstance(value, torch.Tensor)) <= 2**20
    assert len(seen) == len(manager.train_dataset)


def test_only_the_reading_thread_is_limited_to_one_core(capture, tmp_path, request):
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(3)
    reader = trainer_for("bigs", capture, tmp_path, 10, max_primitives=100).pipeline.datamanager._reader
    with ThreadPoolExecutor(1) as later:
        counts = [pool.submit(torch.get_num_threads).result() for pool in (reader, later)]
    assert (*counts, torch.get_num_threads()) == (1, 3, 3)
