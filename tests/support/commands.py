"""Running nerfstudio's own commands, and its trainer in this process."""

import copy
import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import pytest

from nerfstudio_relight.cli.main import main


def program(name):
    return str(Path(sys.executable).with_name(name))


def offline():
    """An environment in which LPIPS cannot make a folder for its weights, and so never tries to download them."""
    return os.environ | {"TORCH_HOME": os.devnull, "COLUMNS": "300"}


def stock(command, *arguments, cwd=None, succeeds=True):
    line = [program(f"ns-{command}"), *map(str, arguments)]
    done = subprocess.run(line, cwd=cwd, env=offline(), capture_output=True, text=True, timeout=600)
    assert (done.returncode == 0) == succeeds, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout + done.stderr


def relight(*arguments):
    main(list(map(str, arguments)))


def refusal(*arguments):
    """The message with which `ns-relight` ends."""
    with pytest.raises(SystemExit) as stop:
        relight(*arguments)
    assert str(stop.value).startswith("error: ")
    return str(stop.value)


def trainer_for(method, data, output, steps, load_dir=None, cache_megabytes=1024, device="cpu", **model_options):
    (entry,) = importlib.metadata.entry_points(group="nerfstudio.method_configs", name=method)
    config = copy.deepcopy(entry.load().config)
    config.pipeline.datamanager.data, config.output_dir, config.load_dir = data, output, load_dir
    config.max_num_iterations, config.vis, config.timestamp = steps, "none", "t"
    config.pipeline.datamanager.cache_megabytes, config.machine.device_type = cache_megabytes, device
    for name, value in model_options.items():
        assert hasattr(config.pipeline.model, name)
        setattr(config.pipeline.model, name, value)
    config.save_config()
    trainer = config.setup(local_rank=0, world_size=1)
    trainer.setup()
    return trainer


def held_out_psnr(trainer):
    return trainer.pipeline.get_average_eval_image_metrics()["psnr"]
