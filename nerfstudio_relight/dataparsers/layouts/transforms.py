"""What the layouts that are built on a transforms JSON file share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field

from nerfstudio_relight.dataparsers.camera_fields import CameraFields, Matrix, with_defaults
from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import FaultList
from nerfstudio_relight.files.images import IMAGE_SUFFIXES
from nerfstudio_relight.files.schema import ForeignSchema, validate
from nerfstudio_relight.files.text import find_file, first_file, read_json

MAX_FRAMES = 200_000
_MAX_TOP_LEVEL_FIELDS = 1000
_USUAL_SUFFIXES = ("", ".png", ".exr", ".jpg")

FileName = Annotated[str, Field(max_length=4096)]
_Fields = TypeVar("_Fields", bound=CameraFields)


class FrameFields(CameraFields):
    """An entry of "frames", together with the fields at the top of the file."""

    file_path: FileName
    transform_matrix: Matrix


class _FrameList(ForeignSchema):
    frames: Annotated[list[dict[str, Any]], Field(max_length=MAX_FRAMES)]


def cure_for(layout: str) -> str:
    """The last sentence of a message about a field."""
    return f"docs/data.md lists the fields of the {layout} layout."


def read_frames(
    path: Path,
    layout: str,
    schema: type[_Fields],
    read: Callable[[_Fields], Frame | Path],
    edit_top_level: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> list[Frame | Path]:
    """Calls `read` on each frame's checked fields. One InputError reports all the frames that fail.

    Args:
        path: The transforms file.
        layout: Its name, for messages.
        schema: What a frame must hold, with the file's top-level fields as defaults.
        read: Raises ValueError for fields that it cannot use.
        edit_top_level: Gives those defaults, from what the file has.
    """
    cure = cure_for(layout)
    content = validate(_FrameList, read_json(path), path, cure)
    top_level = edit_top_level(content.model_extra or {})
    if len(top_level) > _MAX_TOP_LEVEL_FIELDS:
        raise InputError(f"{path}: has over {_MAX_TOP_LEVEL_FIELDS} fields beside its frames. {cure}")
    frames = []
    faults = FaultList(path, "frame", cure)
    for index, entry in enumerate(content.frames):
        with faults.at(index):
            frames.append(read(validate(schema, with_defaults(entry, top_level), path, cure)))
    faults.raise_if_any()
    return frames


def find_image(folder: Path, name: str) -> Path:
    """The image called `name`, whose suffix Blender's files leave out. If there is none, the path as written."""
    exact = first_file(folder / (name + suffix) for suffix in ("", *IMAGE_SUFFIXES, ".npy"))
    return exact or first_file(find_file(folder, name + suffix) for suffix in _USUAL_SUFFIXES) or folder / name
