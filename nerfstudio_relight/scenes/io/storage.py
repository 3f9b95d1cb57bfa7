"""Scenes on disk: an exported safetensors file, or the same record inside a run's checkpoint. Neither runs code."""

import dataclasses
import json
import math
import typing
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.text import fields_of, finite_array
from nerfstudio_relight.lighting.environment import UpAxis
from nerfstudio_relight.ops.blending import MAX_IMAGE_SIDE
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.io.svox import read_npz
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.scene import Scene

FORMAT_VERSION = 1
RECORD_KEY = "nerfstudio_relight"
_KINDS: dict[str, type[Scene]] = {
    scene.kind: scene for scene in (BigsScene, BigsPaperScene, PrtScene, FieldScene, OctreeScene)
}
_CURE = "Export or copy it again."


def header_of(scene: Scene) -> str:
    return json.dumps(
        {
            "format_version": FORMAT_VERSION,
            "kind": scene.kind,
            **dataclasses.asdict(scene.capture_info),
            "options": scene.stored_options(),
        },
        separators=(",", ":"),
    )


def read_header(text: str, source: object) -> tuple[type[Scene], CaptureInfo, dict[str, Any]]:
    with fields_of(source, _CURE):
        header = json.loads(text)
        if header["format_version"] != FORMAT_VERSION or header["kind"] not in _KINDS:
            raise InputError(
                f"{source}: is a {header['kind']!r} scene of format version {header['format_version']}, and this "
                "release "
                f"reads {', '.join(_KINDS)} up to version {FORMAT_VERSION}. Upgrade nerfstudio-relight."
            )
        radius, gain = float(header["radius"]), float(header["gain"])
        if not (0 < radius < math.inf and 0 < gain < math.inf and header["up"] in typing.get_args(UpAxis)):
            raise ValueError("its radius, gain or up axis is out of range")
        centre = finite_array(header["centre"], "centre", (3,))
        views = finite_array(header["views"], "views", (max(len(header["views"]), 1), 18))
        if views[:, 12:14].min() <= 0 or not 1 <= views[:, 16:].min() <= views[:, 16:].max() <= MAX_IMAGE_SIDE:
            raise ValueError("a camera's size or focal length is out of range")
        lights = finite_array(header["lights"], "lights", (len(header["lights"]), 8), (0,)).tolist()
        capture_info = CaptureInfo(
            tuple(centre.tolist()),
            radius,
            header["up"],
            tuple(map(tuple, views.tolist())),
            tuple(map(tuple, lights)),
            gain,
            tuple(finite_array(header.get("origin", (0, 0, 0)), "origin", (3,)).tolist()),
        )
        return _KINDS[header["kind"]], capture_info, dict(header["options"])


def record_of(scene: Scene) -> dict[str, Any]:
    """What a checkpoint holds under RECORD_KEY. Its tensors share their storage with the model's."""
    return {
        "header": header_of(scene),
        "tensors": {name: values.detach().contiguous() for name, values in scene.parameters.items()},
    }


def scene_bytes(scene: Scene) -> bytes:
    tensors = {name: values.detach().to("cpu", copy=True).contiguous() for name, values in scene.parameters.items()}
    return safetensors.torch.save(tensors, {RECORD_KEY: header_of(scene)})


def check_scene_path(path: Path) -> None:
    if path.suffix.lower() != ".safetensors":
        raise InputError(f"{path}: a scene file's name ends in .safetensors. Choose such a name.")


def save_scene(scene: Scene, path: str | PathLike[str]) -> None:
    """Writes a self-contained .safetensors file, which `load` opens."""
    check_scene_path(Path(path))
    write_bytes(Path(path), scene_bytes(scene))


def load(path: str | PathLike[str], device: str | torch.device = "cpu") -> Scene:
    """Opens a run folder, its config.yml, one of its checkpoints, a scene from `ns-relight export`, or an svox .npz."""
    path = Path(path)
    if not path.exists():
        raise InputError(
            f"{path}: there is no such file or folder. Give a run folder, its config.yml or an exported scene."
        )
    if path.suffix.lower() == ".npz" and path.is_file():
        return read_npz(path, device)
    if checkpoint := _checkpoint_at(path):
        path, record = checkpoint, _read_record(checkpoint)
    else:
        record = _read_scene_file(path)
    header, tensors = record["header"], record["tensors"]
    kind, capture_info, options = read_header(header, path)
    with fields_of(path, _CURE):
        if not all(values.is_contiguous() for values in tensors.values()):  # or a few bytes could claim any size
            raise ValueError("a tensor is not stored whole")
        return kind.restore(
            {name: values.to(device, copy=True) for name, values in tensors.items()}, capture_info, options
        )


def latest_checkpoint(run: Path) -> Path:
    found = sorted(run.glob("step-*.ckpt")) or sorted(run.glob("*/step-*.ckpt"), key=lambda file: file.name)
    if not found:
        raise InputError(
            f"{run}: holds no checkpoint. Give the folder that has config.yml, once training has saved one."
        )
    return found[-1]


def capture_of(path: Path) -> Path | None:
    """Where a run's photographs were. An exported scene does not say."""
    folder = _read_record(checkpoint).get("capture") if (checkpoint := _checkpoint_at(path)) else None
    return Path(folder) if isinstance(folder, str) else None


def _checkpoint_at(path: Path) -> Path | None:
    if path.is_dir() or path.suffix in (".yml", ".yaml"):
        return latest_checkpoint(path if path.is_dir() else path.parent)
    return path if path.suffix == ".ckpt" else None


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = torch.load(path, map_location="cpu", weights_only=True, mmap=True)[RECORD_KEY]
        return {"header": record["header"], "tensors": record["tensors"], "capture": record.get("capture")}
    except Exception as error:  # torch reports a bad file in many ways
        raise InputError(
            f"{path}: is damaged, or is not a checkpoint of nerfstudio-relight. Copy or train it again."
        ) from error


def _read_scene_file(path: Path) -> dict[str, Any]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            return {
                "header": (file.metadata() or {})[RECORD_KEY],
                "tensors": {name: file.get_tensor(name) for name in names},
            }
    except (safetensors.SafetensorError, KeyError, OSError) as error:
        raise InputError(f"{path}: is damaged, or is not a scene file from `ns-relight export`. {_CURE}") from error
