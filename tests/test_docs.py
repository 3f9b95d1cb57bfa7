"""The examples in the README and the docs work."""

import json
import re
import shlex
import shutil

import tyro
from nerfstudio.configs.method_configs import AnnotatedBaseConfigUnion

import nerfstudio_relight as nr
from nerfstudio_relight.cli.main import command_class
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.scenes.io.composition import compose_scenes
from tests.support.paths import REPOSITORY, STORED


def examples(language):
    pages = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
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
    ours = [words[1:] for words in lines if words[:1] == ["ns-relight"]]
    training = [words[1:] for words in lines if words[:1] == ["ns-train"]]
    assert all(tyro.cli(command_class(name), args=rest) for name, *rest in ours)
    assert len(ours) > 8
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
    assert len(nr.load_lights(tmp_path / "lights.json")) == 4
    assert len(compose_scenes(tmp_path / "parts.json").positions()) > 100
    assert read_capture(tmp_path).train[0].light is not None
