"""Pointing a moved run's config.yml at where it now is. The file is edited as YAML nodes, so no code in it runs."""

from pathlib import Path

import yaml

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.text import fields_of, read_text
from nerfstudio_relight.scenes.io.storage import latest_checkpoint


def repair_run(run: Path, data: Path | None) -> Path:
    """Rewrites a run's config.yml so that nerfstudio's commands find the run where it is, and gives the file's path.

    Args:
        run: The run's folder, or its config.yml.
        data: Where the capture is now, or None if it has not moved.
    """
    run = (run if run.is_dir() else run.parent).resolve()
    latest_checkpoint(run)  # raises if the folder is not a run
    if data is not None and not data.exists():
        raise InputError(f"{data}: there is no such folder. Give --data the folder of the capture.")
    path = run / "config.yml"
    with fields_of(path, "Copy the run again."):
        try:
            config = yaml.compose(read_text(path), yaml.SafeLoader)
        except (yaml.YAMLError, RecursionError) as error:
            raise ValueError("it is not valid YAML") from error
        _set_run_folder(config, run)
        if data is not None:
            datamanager = _entries(_entries(config)["pipeline"])["datamanager"]
            for node in (config, datamanager, _entries(datamanager)["dataparser"]):
                _replace_entries(node, data=data.resolve())
    write_bytes(path, yaml.serialize(config).encode())
    return path


def _set_run_folder(config: yaml.Node, run: Path) -> None:
    """nerfstudio looks for a run in output_dir/experiment_name/method_name/timestamp."""
    method = _entries(config)["method_name"].value
    if not method.replace("-", "").isalnum():
        raise ValueError(f"{method!r} is not a method")
    if run.parent.name == method:
        _replace_entries(config, output_dir=run.parent.parent, experiment_name=".", timestamp=run.name)
    else:
        # The path must pass through a folder named after the method: run/./method/.. is the run itself.
        (run / method).mkdir(exist_ok=True)
        _replace_entries(config, output_dir=run, experiment_name=".", timestamp="..")


def _entries(mapping: yaml.Node) -> dict[str, yaml.Node]:
    return {key.value: value for key, value in mapping.value}


def _replace_entries(mapping: yaml.Node, **new_values: object) -> None:
    for index, (key, _) in enumerate(mapping.value):
        if key.value in new_values:
            new_node = yaml.compose(yaml.dump(new_values[key.value]), yaml.SafeLoader)
            mapping.value[index] = (key, new_node)
