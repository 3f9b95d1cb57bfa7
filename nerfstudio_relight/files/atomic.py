"""Atomic writes: a file or folder is either complete or left as it was."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nerfstudio_relight.errors import InputError


@contextmanager
def replacing(path: Path, scratch_folder: Path | None = None) -> Iterator[Path]:
    """Yields a path to write to, with the same suffix, which takes the place of `path` if the block succeeds."""
    scratch = (scratch_folder or path.parent) / f".partial-{uuid.uuid4().hex}{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: cannot be written ({cause}). Free some space, or choose another place.") from error


def write_bytes(path: Path, content: bytes) -> None:
    """Replaces the file atomically, making its folder if needed."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yields a folder to fill, which becomes `path` if the block succeeds. Nothing that exists is replaced."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path}: exists already. Name a new folder.")
    scratch = path.resolve().parent / f".partial-{uuid.uuid4().hex}"
    try:
        yield scratch
        if os.name == "nt" and path.exists():
            path.rmdir()  # Windows does not rename a folder over an empty one
        scratch.replace(path.resolve())
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
