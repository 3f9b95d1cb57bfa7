"""What a run's config.yml says of its capture and model. nerfstudio's loader runs any code in it; ours runs none."""

from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import yaml

from nerfstudio_relight.files.text import fields_of, read_text

_PYTHON_TAG = "tag:yaml.org,2002:python/"
_MAX_CONFIG_BYTES = 2**20


class StoredParser(NamedTuple):
    """A run's dataparser."""

    class_path: str
    """The module and the name of its config class."""
    options: dict[str, Any]
    """The config's fields, other than `data`."""
    data: Path
    """Where the capture was. It may since have moved."""


class _StoredObject(NamedTuple):
    """A Python object, as plain data."""

    class_path: str
    fields: dict[str, Any]


class _InertLoader(yaml.SafeLoader):
    """Gives paths and tuples as such, other objects as `_StoredObject`, and None for classes and calls."""


def _construct(loader: yaml.SafeLoader, tag: str, node: yaml.Node) -> Any:
    kind, _, name = tag.partition(":")
    if kind == "object" and isinstance(node, yaml.MappingNode):
        fields = loader.construct_mapping(node, deep=True)
        return _StoredObject(name, {str(key): value for key, value in fields.items()})
    if not isinstance(node, yaml.SequenceNode):
        return None
    items = loader.construct_sequence(node, deep=True)
    if kind == "tuple":
        return tuple(items)
    if name.startswith("pathlib."):
        return Path(PureWindowsPath(*items).as_posix()) if name.endswith("WindowsPath") else Path(*items)
    return None


_InertLoader.add_multi_constructor(_PYTHON_TAG, _construct)


def config_path_of(run: Path) -> Path | None:
    """The config.yml of a run, given as its folder, that file or a checkpoint. None if there is none."""
    if run.suffix in (".yml", ".yaml") and run.is_file():
        return run
    if run.is_dir():
        folders = [run, run.resolve().parent] if any(run.glob("step-*.ckpt")) else [run]
    else:
        folders = list(run.resolve().parents[:2]) if run.suffix == ".ckpt" else []
    return next((folder / "config.yml" for folder in folders if (folder / "config.yml").is_file()), None)


def read_stored_parser(path: Path) -> StoredParser:
    """The dataparser in the config.yml at `path`. Raises InputError if the file is damaged."""
    with fields_of(path, "Copy the run again."):
        datamanager = _part(_read_pipeline(path), "datamanager")
        parser = _part(datamanager, "dataparser")
        data = datamanager.fields.get("data") or parser.fields["data"]
        options = {name: value for name, value in parser.fields.items() if name not in ("_target", "data")}
        return StoredParser(parser.class_path, options, _located(Path(data), path))


def read_stored_model_options(path: Path) -> dict[str, Any]:
    """The fields of the model's config in the config.yml at `path`. Raises InputError if the file is damaged."""
    with fields_of(path, "Copy the run again."):
        return _part(_read_pipeline(path), "model").fields


def _read_pipeline(path: Path) -> _StoredObject:
    if path.stat().st_size > _MAX_CONFIG_BYTES:
        raise ValueError(f"it is over {_MAX_CONFIG_BYTES >> 20} MB, too large for a run's settings")
    try:
        config = yaml.load(read_text(path), _InertLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError("it is not valid YAML") from error
    return _part(config, "pipeline")


def _part(config: object, name: str) -> _StoredObject:
    part = config.fields.get(name) if isinstance(config, _StoredObject) else None
    if not isinstance(part, _StoredObject):
        raise ValueError(f"it has no {name}, so ns-train did not write it")
    return part


def _located(data: Path, config_path: Path) -> Path:
    """A relative path starts from where ns-train ran, which is usually a folder above the run."""
    candidates = [folder / data for folder in config_path.resolve().parents] if data.parts else []
    try:
        return next(filter(Path.exists, candidates), data)
    except OSError:  # such as a name that is too long
        return data
