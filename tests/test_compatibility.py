"""What released versions promised: programs keep working, and stored files keep opening.

tests/stored holds files that the product made. Never change or remove one; `python -m tests.stored.make` adds those of
a new format version. Names and flags may be added to public.txt, and none may leave it.
"""

import ast
import dataclasses
import importlib
import importlib.metadata
import inspect
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import tyro
from nerfstudio.configs.method_configs import AnnotatedBaseConfigUnion
from nerfstudio.utils.eval_utils import eval_setup

import nerfstudio_relight as nr
from nerfstudio_relight.cli.main import COMMANDS, command_class
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.scenes.io.composition import composed
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.uncertainty.analysis import MaterialEstimate
from tests.commands import relight
from tests.made import VIEW

STORED, PACKAGE = Path(__file__).with_name("stored"), Path(nr.__file__).parent
LAYERS = (
    "cli checking methods viewer synth uncertainty scenes dataparsers lighting sh ops cuda cpu files binding errors"
)


def recorded_picture(path):
    scene = composed(path) if path.name == "composition.json" else nr.load(path)
    lights = nr.load_lights(path.parent / "lighting.json") if scene.components else None
    return torch.cat([scene.render(VIEW.resized(16, 16), each)["rgb"] for each in (None, lights)]).numpy()


def stored_cases():
    return [(file.parent / name, file) for file in STORED.glob("v*/pictures.npz") for name in np.load(file)]


@pytest.mark.parametrize("path, pictures", stored_cases(), ids=lambda path: path.name)
def test_a_stored_file_renders_as_recorded(path, pictures):
    expected = np.load(pictures)[path.name]
    assert expected.max() > 0.1 and np.abs(recorded_picture(path) - expected).max() < 0.01


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/*/config.yml")), ids=lambda path: path.parent.name)
def test_a_stored_run_opens_in_nerfstudio(path, tmp_path):
    run = Path(shutil.copytree(path.parent, tmp_path / "run"))
    relight("check", run, "--repair", "--data", path.parents[1] / "capture")
    scene = eval_setup(run / "config.yml")[1].model.scene()
    assert torch.allclose(scene.render(VIEW)["rgb"], nr.load(run).render(VIEW)["rgb"], atol=1e-4)


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/splats.ply")))
def test_a_stored_ply_holds_its_scene(path):
    assert torch.equal(read_plain_splats(path)["means"], nr.load(path.with_name("prtgs")).positions())


def public_interface():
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


def test_imports_point_down():
    order = LAYERS.split()
    for path in PACKAGE.rglob("*.py"):
        if (own := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) == "__init__":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("nerfstudio_relight"):
                used = (node.module.split(".")[1:] or [node.names[0].name])[0]
                assert order.index(used) >= order.index(own), f"{path} imports {node.module}"


def examples(language):
    pages = [PACKAGE.parent / "README.md", *sorted((PACKAGE.parent / "docs").glob("*.md"))]
    return [
        (page.name, block)
        for page in pages
        for block in re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


def test_the_python_in_the_docs_runs(bigs_run, prtgs_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "RUN").symlink_to(bigs_run)
    (tmp_path / "PRTGS_RUN").symlink_to(prtgs_run)
    shutil.copy(STORED / "v1/map.exr", "forest.exr")
    pages = {}
    for page, block in examples("python"):
        exec(block, pages.setdefault(page, {}))
    assert pages["python.md"]["out"]["rgb"].mean() > 0.02


def test_the_commands_in_the_docs_parse():
    lines = [
        shlex.split(line, comments=True)
        for _, block in examples("sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    ours, training = (
        [words[1:] for words in lines if words[:1] == [program]] for program in ("ns-relight", "ns-train")
    )
    assert all(tyro.cli(command_class(name), args=rest) for name, *rest in ours) and len(ours) > 8
    assert all(tyro.cli(AnnotatedBaseConfigUnion, args=words) for words in training if len(words) > 3)


def test_the_json_in_the_docs_is_read(tmp_path):
    blocks = {
        next(key for key in ("parts", "frames", "lights") if key in json.loads(block)): block
        for _, block in examples("json")
    }
    for source, name in (
        ("map.exr", "forest.exr"),
        ("prtgs.safetensors", "table.safetensors"),
        ("splats.ply", "guitar.ply"),
        ("map.exr", "0001.exr"),
        ("map.exr", "0002.exr"),
    ):
        shutil.copy(STORED / "v1" / source, tmp_path / name)
    for key, name in (("parts", "parts"), ("frames", "transforms"), ("lights", "lights")):
        (tmp_path / f"{name}.json").write_text(blocks[key])
    assert (
        len(nr.load_lights(tmp_path / "lights.json")) == 3 and len(composed(tmp_path / "parts.json").positions()) > 100
    )
    assert read_capture(tmp_path).train[0].light is not None
