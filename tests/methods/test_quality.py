"""--quality, the training size, and the size at which a run is scored."""

import json
import shutil
from types import SimpleNamespace

import pytest
import tyro
from nerfstudio.scripts.eval import ComputePSNR

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.methods import config as model_configs
from nerfstudio_relight.methods.bigs import plan as bigs
from nerfstudio_relight.methods.pipeline import _size_results
from nerfstudio_relight.methods.plenoctree import plan as plenoctree
from nerfstudio_relight.methods.prtgs import evaluation
from nerfstudio_relight.methods.prtgs import plan as prtgs
from nerfstudio_relight.scenes.io.run_capture import training_frames
from tests.methods.test_flags import CAPTURE, small_config
from tests.support.commands import method_config, run_relight, set_up_trainer
from tests.support.paths import STORED


@pytest.fixture
def frames():
    return read_capture(CAPTURE).train


@pytest.fixture
def side(frames, monkeypatch):
    """The photographs' side, which is made twice the standard limit."""
    side = max(frames[0].size)
    monkeypatch.setattr(model_configs, "standard_image_side", lambda on_gpu: side // 2)
    return side


def default_run(method, quality, frames):
    """The image side, the plan and its modelled seconds, for 300 photographs of 1280 x 1280."""
    model = method_config(method, CAPTURE, None).pipeline.model
    model.quality = quality
    if method == "bigs":
        model.shading = "splat"  # deferred shading has its own plan and sizes
    side = model.image_side(frames, on_gpu=False)
    frames = [frame.downscaled(frame.size[0] / side) for frame in (frames * 300)[:300]]
    info = SimpleNamespace(centre=(0, 0, 0), radius=1)
    pixels = side**2
    if "bigs" in method:
        plan = bigs.make_plan(model, frames, info, steps=None, on_gpu=False)
    elif method == "prtgs":
        plan = prtgs.make_plan(model, frames, info, steps=None, on_gpu=False, surroundings=None)
    else:
        plan = plenoctree.make_plan(model, frames, steps=None, on_gpu=False)
        pixels = 4096
    return side, plan, sum(plan.step_seconds(step, pixels) for step in range(plan.steps))


def scores_of(run):
    ComputePSNR(run / "config.yml", run / "scores.json").main()
    return json.loads((run / "scores.json").read_text())["results"]


def training_side(trainer):
    return max(trainer.pipeline.datamanager.train_dataset.frames[0].size)


@pytest.mark.parametrize(
    "method, steps, budget",
    [
        ("bigs", 6000, [25_000]),
        ("bigs-paper", 4000, [15_000]),
        ("prtgs", 4000, [60_000]),
        ("nerf-sh", 3000, [160]),
        ("plenoctree", 3000, [64, 256]),
    ],
)
def test_the_three_qualities(method, steps, budget, frames):
    sides, plans, seconds = zip(*(default_run(method, quality, frames) for quality in ("draft", "standard", "high")))
    draft, standard, high = (list(plan.budget_options().values()) for plan in plans)
    assert sides == (320, 640, 1280)
    assert (plans[1].steps, standard) == (steps, budget)
    assert draft < standard < high
    assert 0.1 < seconds[0] / seconds[1] < 0.33
    assert 2 < seconds[2] / seconds[1] < 7


def test_deferred_shading_affords_larger_images(frames):
    model = method_config("bigs", CAPTURE, None).pipeline.model
    assert model.image_side(frames, on_gpu=False) == 1024


def test_the_flag_parses(tmp_path):
    default = method_config("bigs", CAPTURE, tmp_path)
    default.vis = "viewer"
    assert tyro.cli(type(default), default=default, args=["--quality", "high"]).quality == "high"


@pytest.mark.parametrize("method", ["bigs", "prtgs", "plenoctree"])
def test_a_run_trains_small_and_is_scored_at_full_size(method, side, tmp_path, capsys, monkeypatch):
    truth_sizes = []
    monkeypatch.setattr(evaluation, "truth_scores", lambda _, frames, *rest: truth_sizes.append(frames[0].size) or {})
    trainer = set_up_trainer(small_config(method, tmp_path, steps=4))
    trainer.train()
    said = capsys.readouterr().out
    half = side // 2
    for words in (f"images of {half} x {half}", f"are {side} x {side}", "--max-image-side", "4 steps", "Estimated"):
        assert words in said
    assert ("8^3 cells" if method == "plenoctree" else " splats;") in said
    assert trainer.pipeline.datamanager.next_eval(0)[1]["image"].shape[0] == half

    monkeypatch.setattr(model_configs, "standard_image_side", lambda on_gpu: 1000)  # as on another machine
    scores = scores_of(trainer.base_dir)
    assert {key: value for key, value in scores.items() if "image" in key} == {
        "image_width": side,
        "image_height": side,
    }
    assert truth_sizes == ([(side, side)] if method == "prtgs" else [])
    assert training_frames(trainer.base_dir, nr.load(trainer.base_dir).capture_info)[0].size == (half, half)


@pytest.mark.parametrize("flag", ["downscale_factor", "max_image_side"])
def test_a_given_size_overrides_the_quality_and_holds_for_scores(flag, side, tmp_path):
    config = small_config("bigs", tmp_path, steps=2)
    config.quality = "high"
    setattr(config.pipeline.datamanager.dataparser, flag, 2 if flag == "downscale_factor" else side // 2)
    trainer = set_up_trainer(config)
    trainer.train()
    assert training_side(trainer) == scores_of(trainer.base_dir)["image_width"] == side // 2


def test_a_resumed_run_keeps_its_settings_unless_given_others(side, tmp_path, monkeypatch):
    config = small_config("bigs", tmp_path / "first", steps=2)
    config.quality = "high"
    first = set_up_trainer(config)
    first.train()
    monkeypatch.setattr(model_configs, "standard_image_side", lambda on_gpu: side)

    def resumed(quality=None, splats=None, factor=None):
        config = method_config("bigs", CAPTURE, tmp_path / "second")
        config.load_dir = first.base_dir
        config.quality = quality
        config.pipeline.model.max_primitives = splats
        config.pipeline.datamanager.dataparser.downscale_factor = factor
        trainer = set_up_trainer(config)
        model = trainer.pipeline.model
        return model.config.quality, training_side(trainer), model.plan().densifier.budget, model.plan().steps

    assert resumed() == resumed("high") == ("high", side, 200, 2)
    assert resumed(splats=300, factor=2) == ("high", side // 2, 300, 2)
    assert resumed("draft") == ("draft", side // 2, 8000, 600)


def test_an_older_run_is_scored_at_the_size_in_its_config(side, tmp_path):
    run = shutil.copytree(STORED / "v1/bigs", tmp_path / "run")
    run_relight("check", run, "--repair", "--data", CAPTURE)
    path = run / "config.yml"
    path.write_text(path.read_text().replace("max_image_side: 640", f"max_image_side: {side // 2}"))
    assert scores_of(run)["image_width"] == side // 2


def test_mixed_sizes_are_named_by_one_that_exists():
    results = _size_results([(40, 30), (30, 40), (30, 40)])
    assert results == {"image_width": 30, "image_height": 40, "image_size_count": 2}
