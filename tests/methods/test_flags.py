"""Every flag in `ns-train METHOD --help` works, or is refused with a reason."""

import copy
import dataclasses
import importlib.metadata
import re
import sys

import pytest
import torch
import tyro
from nerfstudio.data.dataparsers.nerfstudio_dataparser import NerfstudioDataParserConfig
from nerfstudio.scripts.train import main as ns_train
from nerfstudio.utils import profiler, writer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.methods.flags import REFUSED, Rule, check_flags, flag_values
from tests.support.commands import method_config, set_up_trainer
from tests.support.paths import STORED

CAPTURE = STORED / "v1/capture"
METHODS = [
    entry.name
    for entry in importlib.metadata.entry_points(group="nerfstudio.method_configs")
    if entry.module.startswith("nerfstudio_relight")
]
SMALL = {"max_primitives": 200, "grid_resolution": 8, "octree_resolution": 16}
# What nerfstudio carries out with no help from our trainer or models, outside a plain run.
NERFSTUDIOS_OWN = Rule(
    """data load_config machine.seed steps_per_eval_* logging.local_writer.* viewer.websocket_* viewer.image_format
    viewer.max_num_display_images viewer.jpeg_quality viewer.make_share_url viewer.camera_frustum_scale
    viewer.default_composite_depth""",
    reason="",
)


def small_config(method, output, steps=12):
    config = method_config(method, CAPTURE, output, steps)
    for part, options in ((config.pipeline.model, SMALL), (config.pipeline.datamanager, {"rays_per_batch": 64})):
        for name in options.keys() & vars(part).keys():
            setattr(part, name, options[name])
    return config


def flags_in_help(config, capsys):
    with pytest.raises(SystemExit):
        tyro.cli(
            type(config), default=config, args=["--help"], config=[tyro.conf.SuppressFixed, tyro.conf.FlagConversionOff]
        )
    names = re.findall(r"^│? {0,2}--([a-z][\w.-]*)", capsys.readouterr().out, re.MULTILINE)
    return {name.replace("-", "_") for name in names}


def record_reads(config, monkeypatch):
    """Gives a set, to which a flag's path is added when it is read for any purpose but copying or checking."""
    paths = {(id(owner), path.rpartition(".")[2]): path for path, _, owner in flag_values(config)}
    read = set()

    def get(owner, name):
        if (id(owner), name) in paths and not sys._getframe(1).f_code.co_filename.endswith(("classes.py", "flags.py")):
            read.add(paths[id(owner), name])
        return object.__getattribute__(owner, name)

    for owner_class in {type(owner) for _, _, owner in flag_values(config) if dataclasses.is_dataclass(owner)}:
        monkeypatch.setattr(owner_class, "__getattribute__", get, raising=False)
    return read


def is_refused(config, path):
    """Whether the flag is refused for every value but its default, as judged by a value that is in range."""
    changed = copy.deepcopy(config)
    value, owner = next((value, owner) for each, value, owner in flag_values(changed) if each == path)
    if not any(rule.names(path) for rule in REFUSED):
        return False
    other = not value if isinstance(value, bool) else value + 1 if isinstance(value, int | float) else 2
    if path == "vis":
        other = "viewer"
    name = path.rpartition(".")[2]
    owner.update({name: other}) if isinstance(owner, dict) else setattr(owner, name, other)
    try:
        check_flags(changed)
    except InputError as error:
        return re.match(f"--{path.replace('_', '-')} is refused: .{{10}}", str(error)) is not None
    return False


@pytest.mark.parametrize("method", METHODS)
def test_every_flag_is_refused_or_read_in_training(method, tmp_path, monkeypatch, capsys):
    config = small_config(method, tmp_path)
    flags = flags_in_help(dataclasses.replace(config, vis="viewer"), capsys)
    assert len(flags) > 60
    assert not flags - {path for path, _, _ in flag_values(config)}
    refused = {path for path in flags if is_refused(config, path)}
    assert {"mixed_precision", "use_grad_scaler", "gradient_accumulation_steps", "prompt"} <= refused

    for name in {"refine_cameras", "refine_lights", "room_light"} & vars(config.pipeline.model).keys():
        setattr(config.pipeline.model, name, True)
    if hasattr(config.pipeline.model, "exposure"):
        config.pipeline.model.exposure = "learned"
    read = record_reads(config, monkeypatch)
    trainer = set_up_trainer(config)
    trainer.train()
    trainer.pipeline.get_average_eval_image_metrics()
    unread = {path for path in flags - refused - read if not NERFSTUDIOS_OWN.names(path)}
    assert all(path.startswith("optimizers.flash.") for path in unread), unread  # this capture has no flash


def test_the_rate_of_a_group_that_the_capture_does_not_train_gets_a_warning(tmp_path, capsys):
    config = small_config("bigs", tmp_path)
    config.optimizers["flash"]["optimizer"].lr = 0.1
    config.optimizers["albedo"]["optimizer"].lr = 0.1
    set_up_trainer(config)
    printed = " ".join(capsys.readouterr().out.split())
    assert "--optimizers.flash.optimizer.lr has no effect" in printed
    assert "--optimizers.albedo" not in printed


def test_resuming_without_a_group_that_the_run_learned_says_so(tmp_path):
    first = set_up_trainer(small_config("bigs", tmp_path / "first"))
    first.train()
    config = small_config("bigs", tmp_path / "second", steps=20)
    config.load_dir = first.checkpoint_dir
    config.pipeline.model.exposure = "steady"
    with pytest.raises(SystemExit, match="learned `response`"):
        set_up_trainer(config)


def test_ns_train_names_every_refused_flag_and_makes_no_folder(tmp_path):
    config = small_config("bigs", tmp_path)
    config.mixed_precision = True
    config.machine.num_devices = 2
    config.optimizers["means"]["optimizer"].lr = -1
    config.pipeline.datamanager.dataparser = NerfstudioDataParserConfig(scene_scale=2)
    with pytest.raises(SystemExit) as stop:
        ns_train(config)
    named = set(re.findall(r"--(\S+) is refused", str(stop.value)))
    assert named == {"mixed-precision", "machine.num-devices", "optimizers.means.optimizer.lr", "scene-scale"}
    assert not list(tmp_path.iterdir())


def test_a_flag_that_needs_another_says_which(tmp_path):
    config = small_config("bigs", tmp_path)
    assert check_flags(config) == []
    config.optimizers["cameras"]["optimizer"].lr = 1e-3
    (warning,) = check_flags(config)
    assert "--pipeline.model.refine-cameras" in warning
    config.pipeline.model.refine_cameras = True
    assert check_flags(config) == []


@pytest.mark.parametrize("method, parameter", [("bigs", "gauss_params.means"), ("plenoctree", "tables.leaves")])
def test_gradients_and_evaluations_are_logged(method, parameter, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "EVENT_WRITERS", [])
    config = small_config(method, tmp_path)
    config.vis = "tensorboard"
    config.log_gradients = True
    config.logging.steps_per_log = 1
    config.logging.local_writer.enable = True
    config.steps_per_eval_batch = config.steps_per_eval_image = config.steps_per_eval_all_images = 11
    trainer = set_up_trainer(config)
    trainer.train()
    writer.EVENT_WRITERS[0].tb_writer.close()
    events = EventAccumulator(str(trainer.base_dir)).Reload()
    assert events.Scalars(f"Train Metrics Dict/Gradients/{parameter}")[-1].value > 0
    for name in ("Eval Loss", "Eval Images Metrics/psnr", "Eval Images Metrics Dict (all images)/psnr"):
        assert events.Scalars(name)[0].value > 0


def test_the_pytorch_profiler_traces_a_step(tmp_path, monkeypatch):
    monkeypatch.setattr(profiler, "PROFILER", [])
    monkeypatch.setattr(profiler, "PYTORCH_PROFILER", None)
    config = small_config("nerf-sh", tmp_path, steps=13)
    config.logging.profiler = "pytorch"
    set_up_trainer(config).train()
    assert list(tmp_path.rglob("profiler_traces/trace_train_12*"))


def test_max_norm_clips_a_groups_gradient(tmp_path):
    config = small_config("bigs", tmp_path, steps=2)
    config.optimizers["means"]["optimizer"].max_norm = 1e-6
    trainer = set_up_trainer(config)
    trainer.train()
    assert trainer.pipeline.model.means.grad.norm() == pytest.approx(1e-6, rel=0.01)
    assert trainer.pipeline.model.scales.grad.norm() > 1e-5


def test_resuming_takes_the_step_and_the_optimizer_flags_that_are_given(tmp_path):
    first = small_config("bigs", tmp_path / "first", steps=6)
    first.steps_per_save = 2
    first.save_only_latest_checkpoint = False
    set_up_trainer(first).train()
    second = small_config("bigs", tmp_path / "second", steps=6)
    second.load_dir = first.get_base_dir()
    second.load_step = 3
    with pytest.raises(SystemExit, match=r"its folder has step-000000002\.ckpt, step-000000004\.ckpt"):
        set_up_trainer(second)
    second.load_step = 2
    second.optimizers["means"]["optimizer"].eps = 0.5
    trainer = set_up_trainer(second)
    assert trainer._start_step == 3
    assert trainer.optimizers.optimizers["means"].param_groups[0]["eps"] == 0.5


def test_a_converted_run_that_is_given_more_steps_never_raises_its_rate(tmp_path):
    first = small_config("plenoctree", tmp_path / "first", steps=10)
    set_up_trainer(first).train()
    second = small_config("plenoctree", tmp_path / "second", steps=60)
    second.load_dir = first.get_base_dir()
    plan = set_up_trainer(second).pipeline.model.plan()
    factors = torch.tensor([plan.octree_rate_factor(step) for step in range(10, 40)])
    assert factors[0] == 1
    assert (factors.diff() < 0).all()
