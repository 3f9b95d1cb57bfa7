"""Photographs and videos that have no cameras yet, and what to tell a user who tries to train on them."""

import shlex
from pathlib import Path

from nerfstudio_relight.dataparsers.folder import photographs_in
from nerfstudio_relight.files.video import is_video, videos_in

PREPARE_STATE_FOLDER = ".prepare"
"""In a capture, where `ns-relight prepare` keeps its own files."""


def is_half_prepared(place: Path) -> bool:
    """Whether `ns-relight prepare` began a capture here and has not finished it."""
    return (place / PREPARE_STATE_FOLDER).is_dir() and not (place / "transforms.json").exists()


def unprepared_source(place: Path) -> Path | None:
    """What to give `prepare`: the video that `place` is or holds, or the folder of its photographs. None if neither."""
    folders = [folder for folder in (place, place / "images") if photographs_in(folder)]
    videos = [place] if is_video(place) else videos_in(place)
    return next(iter(folders + videos), None)


def advice_to_prepare(source: Path) -> str:
    """The end of a message, whose last line is the command."""
    command = shlex.join(["ns-relight", "prepare", str(source), "--output", f"{source.resolve().stem}-capture"])
    return (
        f"Pictures from many views need their cameras first. Add --flash if the light was on the camera:\n  {command}"
    )
