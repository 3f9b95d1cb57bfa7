"""The README and the docs are true: their examples work, their links lead somewhere, and their quotations are real."""

import ast
import json
import re
import shlex
import shutil

import pytest
import tyro
from nerfstudio.configs.method_configs import AnnotatedBaseConfigUnion

import nerfstudio_relight as nr
from docs.reference import generate
from nerfstudio_relight.cli.main import COMMANDS, command_class
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.scenes.io.composition import compose_scenes
from tests.support.commands import run_relight
from tests.support.paths import PACKAGE, REPOSITORY, STORED

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.rglob("*.md"))]


def examples(language):
    return [
        (page.name, block)
        for page in PAGES
        for block in re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


def prose(page):
    return re.sub("```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """The names that GitHub gives to the page's headings."""
    headings = re.findall("^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link or picture that stays inside the project."""
    targets = re.findall(r'(?:\]\(|src=")([^)" ]+)', prose(page))
    places = [target.partition("#") for target in targets if "://" not in target]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in places]


def test_every_link_leads_somewhere():
    broken = [
        f"{page.name}: {path.name}#{anchor}"
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_every_page_and_picture_is_linked_to():
    linked = {path for page in PAGES for path, _ in links(page) if path != page}
    assert {*PAGES[1:], *DOCS.glob("images/*.*")} - linked == set()


def test_the_messages_that_are_quoted_are_the_products_own():
    texts = [
        node.value
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quotations = re.findall(r"^\| “(.*?)”", (DOCS / "troubleshooting.md").read_text(), re.MULTILINE)
    assert len(quotations) > 20
    assert [quotation for quotation in quotations if not any(quotation in text for text in texts)] == []


def test_the_reference_is_current():
    for path, text in generate.pages().items():
        assert path.read_text() == text, f"{path.name} is out of date. Run: python -m docs.reference.generate"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_has_the_flags_that_help_has(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    with pytest.raises(SystemExit):
        run_relight(name, "--help")
    help_text = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    in_help = set(re.findall(r"^[│|]? *(--[a-z][\w-]*)", help_text, re.MULTILINE))
    section = (DOCS / "reference/commands.md").read_text().split(f"## ns-relight {name}\n")[1].split("\n## ")[0]
    assert set(re.findall(r"^\| `(--[\w-]+)`", section, re.MULTILINE)) == in_help != set()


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
        for page, block in examples("json")
        if page in ("data.md", "formats.md")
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


def test_the_lamps_of_the_walk_through_are_read(tmp_path):
    (tmp_path / "lamps.json").write_text(dict(examples("json"))["light-stage.md"])
    assert [light.radius for light in nr.load_lights(tmp_path / "lamps.json")] == [0.4, 0]
