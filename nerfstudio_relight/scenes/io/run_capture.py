"""Reading a run's capture again as training read it: with the same dataparser and options, and in the same frame."""

import contextlib
import dataclasses
import io
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
from nerfstudio.data.dataparsers.base_dataparser import DataParserConfig

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.dataparsers.configs import CaptureDataParserConfig, with_frames
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.io.run_config import StoredParser, config_path_of, read_stored_parser
from nerfstudio_relight.scenes.io.storage import capture_of

_UNPICKLING_PARSERS = ("minimal-parser",)  # a stranger's capture could run code through these
_CAMERA_TOLERANCE = 0.01  # in scene radii


def training_frames(run: Path, capture_info: CaptureInfo, data: Path | None = None) -> list[Frame]:
    """The photographs that a scene was trained on, with their cameras in the scene's frame.

    Args:
        run: A run's folder, its config.yml or a checkpoint. Or an exported scene, which names no capture and no
            parser, so that the layout of `data` is detected.
        capture_info: The scene's.
        data: The capture, if it has moved.
    """
    folder = _capture_folder(run, data)
    frames = _frames(run, folder, "train")
    if not _has_home_camera(frames, capture_info):
        warnings.warn(
            f"{folder}: its cameras are not those that {run} was trained with, so they may not line up with the scene. "
            "Give the run's folder, and the capture that it was trained on.",
            stacklevel=2,
        )
    return frames


def held_out_frames(run: Path, data: Path | None = None) -> list[Frame]:
    """The photographs that a scene is scored on, at the size for scoring. The arguments are `training_frames`'s."""
    return _frames(run, _capture_folder(run, data), "test")


def _capture_folder(run: Path, data: Path | None) -> Path:
    folder = data or capture_of(run)
    if folder is None or not folder.exists():
        problem = f"are no longer in {folder}" if folder else "are not in it"
        raise InputError(f"{run}: its photographs {problem}. Name their folder with --data.")
    return folder


def _frames(run: Path, folder: Path, split: Literal["train", "test"]) -> list[Frame]:
    config_path = config_path_of(run)
    if config_path is None:
        capture = read_capture(folder)
        return capture.train if split == "train" else capture.test
    return _parse(_parser_config(read_stored_parser(config_path), config_path), folder, split)


def _parser_config(stored: StoredParser, config_path: Path) -> DataParserConfig:
    """The stored options, on a config of the stored class. The class is looked up among known ones, never imported."""
    from nerfstudio.configs.dataparser_configs import all_dataparsers, dataparsers  # slow, and seldom needed

    for name, default in all_dataparsers.items():
        is_stored_class = f"{type(default).__module__}.{type(default).__name__}" == stored.class_path
        is_trusted = isinstance(default, CaptureDataParserConfig) or name in dataparsers
        if is_stored_class and is_trusted and name not in _UNPICKLING_PARSERS:
            known = {field.name for field in dataclasses.fields(default)}
            unknown = sorted(stored.options.keys() - known)
            if unknown:
                raise InputError(f"{config_path}: {name} has no option {', '.join(unknown)} here. Upgrade the package.")
            config = dataclasses.replace(default, **stored.options)
            if "masks" not in stored.options:  # by its absence, `PhotoDataParserConfig` knows an older run
                vars(config).pop("masks", None)
            return config
    raise InputError(
        f"{config_path}: its capture was read by {stored.class_path}, which ns-relight does not run, since it is "
        "unknown or can run code from a capture. Open the run with ns-viewer."
    )


def _parse(config: DataParserConfig, folder: Path, split: str) -> list[Frame]:
    config.data = folder
    if hasattr(config, "load_3D_points"):
        config.load_3D_points = False  # they are not needed, and nerfstudio may offer to rewrite the capture for them
    try:
        with _no_answers():
            outputs = config.setup().get_dataparser_outputs(split)
    except InputError:
        raise
    except Exception as error:  # nerfstudio's parsers report a bad capture in many ways
        raise InputError(
            f"{folder}: the run's {type(config).__name__} cannot read it ({error!r}). "
            "Give --data the capture that the run was trained on."
        ) from error
    if "frames" not in outputs.metadata:
        outputs = with_frames(outputs)
    return list(outputs.metadata["frames"])


@contextlib.contextmanager
def _no_answers() -> Iterator[None]:
    """Makes a parser's question fail. nerfstudio's ask before they run programs on a capture."""
    terminal = sys.stdin
    sys.stdin = io.StringIO()
    try:
        yield
    finally:
        sys.stdin = terminal


def _has_home_camera(frames: list[Frame], capture_info: CaptureInfo) -> bool:
    eyes = np.array([frame.view().eye.tolist() for frame in frames])
    distances = np.linalg.norm(eyes - capture_info.home_view().eye.numpy(), axis=-1)
    return bool(distances.min() < _CAMERA_TOLERANCE * capture_info.radius)
