"""Running nerfstudio's commands and ours, and the trainer in this process."""

import copy
import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import pytest

from nerfstudio_relight.cli.main import main


def program(name):
    """The path of a command that is installed beside this Python."""
    return str(Path(sys.executable).with_name(name))


def offline_environment():
    """An environment in which LPIPS cannot make a folder for its weights, and so never tries to download them."""
    return os.environ | {"TORCH_HOME": os.devnull, "COLUMNS": "300"}


def run_nerfstudio(command, *arguments, cwd=None, succeeds=True):
    """Runs `ns-<command>` in a new process, checks whether it succeeds, and gives all that it printed."""
    line = [program(f"ns-{command}"), *map(str, arguments)]
    done = subprocess.run(line, cwd=cwd, env=offline_environment(), capture_output=True, text=True, timeout=600)
    assert (done.returncode == 0) == succeeds, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout + done.stderr


def run_relight(*arguments):
    """Runs `ns-relight` in this process."""
    main(list(map(str, arguments)))


def error_message(*arguments):
    """The message with which `ns-relight` ends."""
    with pytest.raises(SystemExit) as stop:
        run_relight(*arguments)
    assert str(stop.value).startswith("error: ")
    return str(stop.value)


def method_config(method, data, output, steps=None, defaults=None):
    """A copy of the config that `ns-train METHOD` starts from, or of `defaults`, for the CPU and with no viewer."""
    if defaults is None:
        (entry,) = importlib.metadata.entry_points(group="nerfstudio.method_configs", name=method)
        defaults = entry.load().config
    config = copy.deepcopy(defaults)
    config.pipeline.datamanager.data = data
    config.output_dir = output
    config.max_num_iterations = steps
    config.vis = "none"
    config.timestamp = "t"
    config.machine.device_type = "cpu"
    return config


def set_up_trainer(config):
    """A trainer that is set up as `ns-train` would, and has not yet trained."""
    config.save_config()
    trainer = config.setup(local_rank=0, world_size=1)
    trainer.setup()
    return trainer


def trainer_for(method, data, output, steps, load_dir=None, cache_megabytes=1024, device="cpu", **model_options):
    """`set_up_trainer` for a method with these options."""
    config = method_config(method, data, output, steps)
    config.load_dir = load_dir
    config.pipeline.datamanager.cache_megabytes = cache_megabytes
    config.machine.device_type = device
    for name, value in model_options.items():
        assert hasattr(config.pipeline.model, name)
        setattr(config.pipeline.model, name, value)
    return set_up_trainer(config)


def held_out_psnr(trainer):
    """The mean PSNR over the held-out images, as `ns-eval` reports it."""
    return trainer.pipeline.get_average_eval_image_metrics()["psnr"]
