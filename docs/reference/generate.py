"""`python -m docs.reference.generate`: writes the pages beside this file from the code's options and docstrings."""

import ast
import dataclasses
import importlib.metadata
import inspect
import itertools
import textwrap
import types
import typing
from collections import defaultdict
from pathlib import Path
from typing import Any, Literal, NamedTuple

import tyro

import nerfstudio_relight as nr
from nerfstudio_relight.cli.main import COMMANDS, command_class
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.uncertainty.analysis import MaterialEstimate

FOLDER = Path(__file__).parent
_NOTICE = "This page is generated from the code's docstrings, by `python -m docs.reference.generate`."
_PUBLIC_METHODS = {
    "EnvironmentLight": ("from_file", "built_in"),
    "Scene": ("render",),
    "PrtScene": ("edited", "with_transfer", "environment", "positions"),
}
_TYPES_IN_WORDS = {bool: "`True`, `False`", int: "integer", float: "number", str: "text", Path: "path"}
_RETURNED_CLASSES = (Scene, PrtScene, MaterialEstimate)
# What tyro's markers leave in an annotation.
_SUPPRESSED = typing.get_args(tyro.conf.Suppress[int])[1]
_POSITIONAL = typing.get_args(tyro.conf.Positional[int])[1]


class Declaration(NamedTuple):
    """A dataclass's field as its source has it."""

    source: str
    description: str


class Option(NamedTuple):
    """One row of a table of flags."""

    spelling: str
    values: str
    default: str
    description: str


def pages() -> dict[Path, str]:
    """The text that each page should have."""
    sections_by_name = {"commands.md": _commands(), "training-options.md": _training(), "python.md": _python()}
    return {FOLDER / name: "\n\n".join(filter(None, sections)) + "\n" for name, sections in sections_by_name.items()}


# Reading the code.


def _definition(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _declarations(config_class: type) -> dict[str, Declaration]:
    """The fields that this package declares in a dataclass or its bases. Those of nerfstudio are left out."""
    declarations: dict[str, Declaration] = {}
    for base in reversed(config_class.__mro__):
        if not base.__module__.startswith(nr.__name__):
            continue
        for statement, following in itertools.pairwise([*_definition(base).body, None]):
            if not isinstance(statement, ast.AnnAssign):
                continue
            name = ast.unparse(statement.target)
            if isinstance(following, ast.Expr):
                description = " ".join(ast.literal_eval(following.value).split())
            else:
                description = declarations[name].description if name in declarations else ""
            declarations[name] = Declaration(ast.unparse(statement), description)
    return declarations


def _values_in_words(annotation: Any) -> str:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin is typing.Annotated:
        return _values_in_words(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_values_in_words(each) for each in arguments if each is not types.NoneType)
    if origin is Literal:
        return ", ".join(f"`{choice}`" for choice in arguments)
    if origin is tuple:
        return f"{len(arguments)} {_values_in_words(arguments[0])}s"
    return _TYPES_IN_WORDS.get(annotation, annotation.__name__)


def _options(config_class: type, defaults: Any, prefix: str = "") -> list[Option]:
    """The flags of a dataclass that have a description. `defaults` is the class itself, or an instance."""
    declarations = _declarations(config_class)
    annotations = typing.get_type_hints(config_class, include_extras=True)
    options = []
    for field in dataclasses.fields(config_class):
        description = declarations[field.name].description if field.name in declarations else ""
        markers = getattr(annotations[field.name], "__metadata__", ())
        if not description or _SUPPRESSED in markers:
            continue
        spelling = f"--{prefix}{field.name.replace('_', '-')}"
        if _POSITIONAL in markers:
            spelling = field.name.upper()
        values = _values_in_words(annotations[field.name])
        default = _default_in_words(getattr(defaults, field.name, dataclasses.MISSING))
        options.append(Option(spelling, values, default, description))
    return options


def _default_in_words(default: Any) -> str:
    if default is dataclasses.MISSING:
        return "required"
    return "" if default is None else f"`{default}`"


def _entry_points(group: str) -> dict[str, Any]:
    entries = importlib.metadata.distribution("nerfstudio-relight").entry_points.select(group=group)
    return {entry.name: entry.load() for entry in sorted(entries, key=lambda entry: entry.name)}


# Writing the pages.


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def _table_of_options(options: list[Option]) -> str:
    rows = [[f"`{each.spelling}`", each.values, each.default, each.description] for each in options]
    return _table(["Option", "Values", "Default", "Meaning"], rows)


def _commands() -> list[str]:
    index = [[f"[`{name}`](#ns-relight-{name})", summary] for name, summary in COMMANDS.items()]
    sections = [
        "# The commands of ns-relight",
        _NOTICE,
        "An option in capitals is given by its position. A switch takes no value, and is off unless it is given.",
        _table(["Command", "What it does"], index),
    ]
    for name in COMMANDS:
        command = command_class(name)
        options = [
            option._replace(values="switch", default="") if option.default == "`False`" else option
            for option in _options(command, command)
        ]
        options.sort(key=lambda option: (option.spelling.startswith("--"), option.default != "required"))
        sections += [f"## ns-relight {name}", COMMANDS[name], _table_of_options(options)]
    return sections


def _shared_then_own(options_by_name: dict[str, list[Option]], kind: str) -> list[str]:
    """A section for each set of methods or dataparsers that have options in common, the largest set first."""
    names_by_option = defaultdict(list)
    for name, options in options_by_name.items():
        for option in options:
            names_by_option[option].append(name)
    options_by_names = defaultdict(list)
    for option, names in names_by_option.items():
        options_by_names[tuple(names)].append(option)
    sections = []
    for shared_by in sorted(options_by_names, key=len, reverse=True):
        title = f"Every {kind}" if len(shared_by) == len(options_by_name) else ", ".join(shared_by)
        sections += [f"### {title}", _table_of_options(options_by_names[shared_by])]
    return sections


def _method_options(trainer: Any) -> list[Option]:
    configs_by_prefix = {
        "": trainer,
        "pipeline.": trainer.pipeline,
        "pipeline.datamanager.": trainer.pipeline.datamanager,
        "pipeline.model.": trainer.pipeline.model,
    }
    return [option for prefix, config in configs_by_prefix.items() for option in _options(type(config), config, prefix)]


def _training() -> list[str]:
    methods = _entry_points("nerfstudio.method_configs")
    parsers = _entry_points("nerfstudio.dataparser_configs")
    return [
        "# The options of ns-train",
        _NOTICE,
        "```text\nns-train METHOD --data CAPTURE [the method's options] [DATAPARSER [the dataparser's options]]\n```",
        "These are the options that this package adds or changes. `ns-train METHOD --help` also lists nerfstudio's "
        "own, of which [a few are refused](../training.md#nerfstudios-flags). A method has the options of every "
        "section that names it.",
        "## Methods",
        _table(["Method", "What it trains"], [[f"`{name}`", each.description] for name, each in methods.items()]),
        *_shared_then_own({name: _method_options(each.config) for name, each in methods.items()}, "method"),
        "## Dataparsers",
        _table(["Dataparser", "What it reads"], [[f"`{name}`", each.description] for name, each in parsers.items()]),
        *_shared_then_own({name: _options(type(each.config), each.config) for name, each in parsers.items()}, "parser"),
    ]


def _signature(function: Any) -> str:
    """The lines of the function's source from `def` to its docstring."""
    definition = _definition(function)
    lines = textwrap.dedent(inspect.getsource(function)).splitlines()
    return "\n".join(lines[definition.lineno - 1 : definition.body[0].lineno - 1]).removesuffix(":")


def _docstring(thing: Any) -> str:
    """Prose stays prose. A docstring with indented sections, such as `Args:`, keeps its layout."""
    text = inspect.getdoc(thing) or ""
    summary, _, rest = text.partition("\n\n")
    return f"{summary}\n\n```text\n{rest}\n```" if "\n    " in rest else text


def _function(name: str, function: Any) -> list[str]:
    return [f"### {name}", f"```text\n{_signature(function)}\n```", _docstring(function)]


def _class(name: str, owner: type) -> list[str]:
    sections = [f"### {name}", _docstring(owner)]
    if dataclasses.is_dataclass(owner):
        declarations = _declarations(owner)
        fields = [declarations[field.name] for field in dataclasses.fields(owner) if field.init]
        sections.append(_table(["Field", "Notes"], [[f"`{each.source}`", each.description] for each in fields]))
    for method in _PUBLIC_METHODS.get(owner.__name__, ()):
        sections += _function(f"{name}.{method}", getattr(owner, method))
    return sections


def _python() -> list[str]:
    exported = {f"nr.{name}": getattr(nr, name) for name in nr.__all__ if name != "ops"}
    exported["nr.ops.rasterization"] = nr.ops.rasterization
    functions = {name: each for name, each in exported.items() if not inspect.isclass(each)}
    classes = {name: each for name, each in exported.items() if inspect.isclass(each)}
    return [
        "# Python reference",
        _NOTICE,
        "`nr` stands for `nerfstudio_relight`. [Python](../python.md) has examples and the conventions.",
        "## Functions",
        *(section for name, function in functions.items() for section in _function(name, function)),
        "## Classes",
        *(section for name, owner in classes.items() for section in _class(name, owner)),
        "## What the functions return",
        *(section for owner in _RETURNED_CLASSES for section in _class(owner.__name__, owner)),
    ]


if __name__ == "__main__":
    for path, text in pages().items():
        write_bytes(path, text.encode())
