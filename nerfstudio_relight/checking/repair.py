"""Pointing a moved run's config.yml at where it now is. The file is edited as text nodes, so no code in it runs."""

from pathlib import Path

import yaml

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.text import fields_of, read_text
from nerfstudio_relight.scenes.io.storage import latest_checkpoint


def repair_run(run: Path, data: Path | None) -> Path:
    run = (run if run.is_dir() else run.parent).resolve()
    latest_checkpoint(run)
    if data is not None and not data.exists():
        raise InputError(f"{data}: there is no such folder. Give --data the folder of the capture.")
    with fields_of(path := run / "config.yml", "Copy the run again."):
        try:
            root = yaml.compose(read_text(path), yaml.SafeLoader)
        except (yaml.YAMLError, RecursionError) as error:
            raise ValueError("it is not valid YAML") from error
        # The stock commands look in output_dir/experiment_name/method_name/timestamp.
        method = _entries(root)["method_name"].value
        if not method.replace("-", "").isalnum():
            raise ValueError(f"{method!r} is not a method")
        if run.parent.name != method:
            (run / method).mkdir(exist_ok=True)
        base, timestamp = (run.parent.parent, run.name) if run.parent.name == method else (run, "..")
        _set(root, output_dir=base, experiment_name=".", timestamp=timestamp)
        if data is not None:
            manager = _entries(_entries(root)["pipeline"])["datamanager"]
            for node in (root, manager, _entries(manager)["dataparser"]):
                _set(node, data=data.resolve())
    write_bytes(path, yaml.serialize(root).encode())
    return path


def _entries(node: yaml.Node) -> dict[str, yaml.Node]:
    return {key.value: value for key, value in node.value}


def _set(node: yaml.Node, **values: object) -> None:
    node.value = [
        (key, yaml.compose(yaml.dump(values[key.value]), yaml.SafeLoader) if key.value in values else old)
        for key, old in node.value
    ]
