"""What released versions promised: programs keep working, and stored files keep opening.

tests/stored holds files that the product made. Never change or remove one; `python -m tests.stored.make` adds those of
a new format version. Names and flags may be added to public.txt, and none may leave it.
"""

import dataclasses
import importlib
import importlib.metadata
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from nerfstudio.utils.eval_utils import eval_setup

import nerfstudio_relight as nr
from nerfstudio_relight.cli.main import COMMANDS, command_class
from nerfstudio_relight.scenes.io.composition import compose_scenes
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.uncertainty.analysis import MaterialEstimate
from tests.support.commands import run_relight
from tests.support.paths import STORED
from tests.support.scenes import VIEW


def recorded_picture(path):
    """The stored scene at 16 x 16, under its own light and under the stored lighting, one above the other."""
    scene = compose_scenes(path) if path.name == "composition.json" else nr.load(path)
    lights = nr.load_lights(path.parent / "lighting.json") if scene.components else None
    return torch.cat([scene.render(VIEW.resized(16, 16), each)["rgb"] for each in (None, lights)]).numpy()


def stored_cases():
    return [(file.parent / name, file) for file in STORED.glob("v*/pictures.npz") for name in np.load(file)]


@pytest.mark.parametrize("path, pictures", stored_cases(), ids=lambda path: path.name)
def test_a_stored_file_renders_as_recorded(path, pictures):
    expected = np.load(pictures)[path.name]
    assert expected.max() > 0.1
    assert np.abs(recorded_picture(path) - expected).max() < 0.01


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/*/config.yml")), ids=lambda path: path.parent.name)
def test_a_stored_run_opens_in_nerfstudio(path, tmp_path):
    run = Path(shutil.copytree(path.parent, tmp_path / "run"))
    run_relight("check", run, "--repair", "--data", path.parents[1] / "capture")
    scene = eval_setup(run / "config.yml")[1].model.scene()
    assert torch.allclose(scene.render(VIEW)["rgb"], nr.load(run).render(VIEW)["rgb"], atol=1e-4)


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/splats.ply")))
def test_a_stored_ply_holds_its_scene(path):
    assert torch.equal(read_plain_splats(path)["means"], nr.load(path.with_name("prtgs")).positions())


def public_interface():
    """The lines of public.txt: every public name, parameter and command-line flag."""

    def signature(name, function):
        parameters = inspect.signature(function).parameters.values()
        places = ("*" if each.kind is each.KEYWORD_ONLY else index for index, each in enumerate(parameters))
        return [f"{name}({place}: {each.name})" for place, each in zip(places, parameters)] or [f"{name}()"]

    def flags(name, config):
        return [
            f"{name} --{field.name}"
            for field in dataclasses.fields(config)
            if field.name != "_target" and "Suppress" not in str(field.type)
        ]

    lines = [f"nr.{name}" for name in nr.__all__] + signature("nr.ops.rasterization", nr.ops.rasterization)
    for name in set(nr.__all__) - {"ops", "InputError"}:
        lines += signature(f"nr.{name}", getattr(nr, name))
    for owner, names in (
        (nr.EnvironmentLight, "from_file built_in"),
        (PrtScene, "render edited with_transfer environment positions"),
    ):
        lines += [
            line for name in names.split() for line in signature(f"{owner.__name__}.{name}", getattr(owner, name))
        ]
    lines += [f"MaterialEstimate.{field.name}" for field in dataclasses.fields(MaterialEstimate)]
    lines += [line for name in COMMANDS for line in flags(f"ns-relight {name}", command_class(name))]
    for entry in importlib.metadata.distribution("nerfstudio-relight").entry_points:
        if entry.group == "nerfstudio.method_configs":
            pipeline = entry.load().config.pipeline
            parts = {"pipeline": pipeline, "model": pipeline.model, "datamanager": pipeline.datamanager}
            lines += [line for part, config in parts.items() for line in flags(f"ns-train {entry.name} {part}", config)]
        elif entry.group == "nerfstudio.dataparser_configs":
            lines += flags(entry.name, entry.load().config)
    return sorted(lines)


def test_the_public_names_and_flags():
    assert public_interface() == (STORED / "public.txt").read_text().splitlines()
