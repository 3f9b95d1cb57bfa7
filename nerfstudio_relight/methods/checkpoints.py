"""Finding, checking and writing the files of a run's checkpoints.

`ns-train --help` imports this module. To keep that quick, scenes are imported only where they are used.
"""

from pathlib import Path
from typing import Any

import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing


def checkpoint_folder(load_dir: Path, step: int | None) -> Path:
    """The folder that holds the checkpoint of `step` or the latest, so that --load-dir may also be the run's folder."""
    from nerfstudio_relight.scenes.io.storage import latest_checkpoint

    checkpoint = latest_checkpoint(load_dir)
    check_checkpoint(checkpoint if step is None else checkpoint.with_name(f"step-{step:09d}.ckpt"))
    return checkpoint.parent


def check_checkpoint(path: Path) -> None:
    """Reads the file, so that a missing, damaged or foreign one raises InputError before the capture is read."""
    from nerfstudio_relight.scenes.io.storage import capture_of

    if path.suffix != ".ckpt" or not path.is_file():
        present = ", ".join(sorted(file.name for file in path.parent.glob("*.ckpt"))) or "none"
        raise InputError(f"{path}: is no checkpoint; its folder has {present}. Give --load-dir alone for the latest.")
    capture_of(path)


def write_checkpoint(path: Path, content: dict[str, Any], scratch_folder: Path) -> None:
    """Writes the file whole or not at all. Raises InputError if it cannot.

    nerfstudio reads every name in the checkpoints' folder as a step, so the partial file goes in `scratch_folder`.
    """
    with replacing(path, scratch_folder=scratch_folder) as partial_path, partial_path.open("wb") as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # how torch reports a write that failed
            reason = getattr(error.__context__, "strerror", None)
            raise OSError(reason or "the write failed") from error
