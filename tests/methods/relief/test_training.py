"""`ns-train bigs` on a single view, against a coin whose pictures have a closed form."""

import math

import cv2
import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.methods.relief import photographs, plan
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from tests.support import reliefs
from tests.support.commands import held_out_psnr, method_config, set_up_trainer, trainer_for
from tests.test_devices import FAKE_DEVICE, FakeDevice


@pytest.fixture(scope="module")
def coin(tmp_path_factory):
    return reliefs.write_coin_capture(tmp_path_factory.mktemp("relief") / "coin")


def test_it_finds_every_pixel_and_the_step_that_only_shadows_show(coin, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_STANDARD_CELLS", 800)  # cells of 2 x 2, as a large capture has
    monkeypatch.setattr(plan, "_SHAPE_SHARE", 0.6)
    trainer = trainer_for("bigs", coin, tmp_path, 600)
    trainer.train()
    scene = nr.load(trainer.base_dir)
    grazing = (0.6, -0.77, 0.22)
    outputs = scene.render_window(scene.whole(), [nr.DirectionalLight(grazing)], components=scene.components)
    assert (scene.size, scene.cell) == (reliefs.SIZE, 2)
    assert held_out_psnr(trainer) > 25

    cosines = (outputs["normal"] * reliefs.coin_normals()).sum(-1)
    assert cosines.median() > math.cos(math.radians(1.5))
    albedo = outputs["albedo"] * scene.capture_info.gain / math.pi
    assert (albedo / reliefs.coin_albedo() - 1).abs().median() < 0.02
    heights = outputs["height"][..., 0] / scene.pixel_size
    step = heights[reliefs.is_on_coin()].median() - heights[~reliefs.is_on_coin()].median()
    assert step == pytest.approx(reliefs.COIN_HEIGHT, abs=scene.cell)
    is_dark = outputs["linear"][..., 0] < 0.3 * reliefs.coin_albedo()[..., 0] * (
        reliefs.coin_normals() @ torch.tensor(grazing)
    )
    truth = reliefs.coin_shadow(grazing)
    assert (is_dark & truth).sum() / (is_dark | truth).sum() > 0.7


def test_a_stopped_run_holds_a_preview_and_resumes_to_all_the_pixels(coin, tmp_path, monkeypatch):
    monkeypatch.setattr(photographs, "_PREVIEW_SIDE", 32)
    first = trainer_for("bigs", coin, tmp_path / "first", 12)
    first._stop_signal.received = True
    with pytest.raises(SystemExit, match="small preview"):
        first.train()
    assert nr.load(first.base_dir).size == (32, 24)

    second = trainer_for("bigs", coin, tmp_path / "second", None, first.base_dir)
    assert torch.allclose(*(each.pipeline.model.get_extra_state()["heights"] for each in (first, second)), atol=1e-4)
    second.train()
    assert nr.load(second.base_dir).size == reliefs.SIZE
    assert second.step == 11


def test_a_mask_leaves_empty_space_and_no_tensor_is_on_the_wrong_device(tmp_path):
    capture = reliefs.write_coin_capture(tmp_path / "coin", count=6)
    cv2.imwrite(str(capture / "mask.png"), 255 * reliefs.is_on_coin().numpy().astype(np.uint8))
    with FakeDevice():
        trainer = trainer_for("bigs", capture, tmp_path, 4, device=str(FAKE_DEVICE))
        trainer.train()
        scene = trainer.pipeline.model.scene()
        lights = [nr.PointLight((0, 0, 2)), nr.DirectionalLight((1, 0, 1))]
        home = scene.capture_info.home_view()
        for view in (home.resized(20, 20), home.turned(torch.eye(3).roll(1, 0), torch.zeros(3)), home):
            outputs = scene.render(view, lights, components=scene.components)
            assert all(values.device == FAKE_DEVICE for values in outputs.values())
        coverage = outputs["accumulation"].cpu()
    assert torch.equal(coverage[..., 0] > 0, reliefs.is_on_coin())


def test_options_of_splats_choose_splats_or_are_refused(coin, tmp_path, capsys):
    for options in ({"shading": "splat"}, {"max_primitives": 100}):
        assert type(trainer_for("bigs", coin, tmp_path, 1, **options).pipeline.model.scene()) is BigsScene
    with pytest.raises(SystemExit, match=r"Leave out --pipeline\.model\.refine-lights"):
        trainer_for("bigs", coin, tmp_path, 1, shading="relief", refine_lights=True)

    config = method_config("bigs", coin, tmp_path, 1)
    config.optimizers["albedo"]["optimizer"].lr = 0.5
    trainer = set_up_trainer(config)
    trainer.train()
    assert type(nr.load(trainer.base_dir)) is ReliefScene
    assert "albedo.optimizer.lr has no effect" in " ".join(capsys.readouterr().out.split())


def test_black_photographs_are_refused(tmp_path):
    capture = reliefs.write_coin_capture(tmp_path / "coin", count=6)
    for path in capture.glob("*.png"):
        cv2.imwrite(str(path), np.zeros((48, 64, 3), np.uint8))
    with pytest.raises(SystemExit, match="every photograph is black"):
        trainer_for("bigs", capture, tmp_path, 1)
