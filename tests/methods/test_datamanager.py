"""The data manager's image cache and reading thread."""

import functools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from nerfstudio_relight.methods import datamanager
from nerfstudio_relight.methods.bigs import deferred_plan
from nerfstudio_relight.methods.training_images import TrainingImages
from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.training import sampling
from tests.support.commands import trainer_for


@pytest.mark.parametrize("method", ["bigs", "nerf-sh"])
def test_the_cache_is_bounded(method, capture, photos, tmp_path):
    trainer = trainer_for(method, capture if method == "bigs" else photos, tmp_path, 70, cache_megabytes=1)
    manager = trainer.pipeline.datamanager
    seen = set()
    for step in range(400):
        batch = manager.next_train(step)
        seen |= {batch[1]["image_idx"]} if method == "bigs" else set(map(tuple, batch[0][:200, 0].tolist()))
    kept_bytes = manager._images.cached_bytes() if method == "bigs" else manager._pixels.nbytes
    assert 2**19 < kept_bytes <= 2**20
    assert len(seen) == len(manager.train_dataset)


def test_only_the_reading_thread_is_limited_to_one_core(capture, tmp_path, request):
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(3)
    reader = trainer_for("bigs", capture, tmp_path, 10, max_primitives=100).pipeline.datamanager._reader
    with ThreadPoolExecutor(1) as later:
        counts = [pool.submit(torch.get_num_threads).result() for pool in (reader, later)]
    assert (*counts, torch.get_num_threads()) == (1, 3, 3)


def test_a_reduced_photograph_keeps_its_light():
    checks = ((torch.arange(9)[:, None] + torch.arange(8)) % 2).float()[..., None]
    images = TrainingImages(lambda _: {"image": checks.expand(-1, -1, 3), "alpha": checks, "white": 2.0}, 2**20)
    batch = images.get(0, downscale=2)
    assert batch["image"].shape == (4, 4, 3)
    assert batch["white"] == 2
    assert batch["image"].float().numpy() == pytest.approx(1.055 * 0.5 ** (1 / 2.4) - 0.055, abs=1e-3)
    assert (batch["alpha"] == 0.5).all()


def test_a_large_photograph_is_read_once_for_several_crops(capture, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "MAX_STEP_PIXELS", 32 * 32)
    monkeypatch.setattr(deferred_plan, "MAX_STEP_PIXELS", 32 * 32)
    trainer = trainer_for("bigs", capture, tmp_path, 48, cache_megabytes=0, max_primitives=300)
    readings = []
    sizes = []
    decode = datamanager.decode_targets
    blend = SortedSplats.blend_gbuffer
    monkeypatch.setattr(datamanager, "decode_targets", lambda *arguments: readings.append(1) or decode(*arguments))
    monkeypatch.setattr(
        SortedSplats,
        "blend_gbuffer",
        lambda self, *rest: sizes.append(self._width * self._height) or blend(self, *rest),
    )
    trainer.train()
    assert len(sizes) == 48
    assert max(sizes) <= 32 * 32
    assert len(readings) <= 48 // 4 + 3
