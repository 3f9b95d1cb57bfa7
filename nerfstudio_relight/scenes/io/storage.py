"""Scenes on disk: an exported safetensors file, or the same record inside a run's checkpoint. Neither runs code."""

import dataclasses
import json
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from pydantic import Field, field_validator
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.packing import unpack_tensors
from nerfstudio_relight.files.schema import Number, Positive, Schema, Triple, check_version, validate
from nerfstudio_relight.files.text import fields_of
from nerfstudio_relight.lighting.environment import UpAxis
from nerfstudio_relight.ops.blending import MAX_IMAGE_SIDE
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.io.compression import pack_scene
from nerfstudio_relight.scenes.io.splat_formats import SPLAT_SUFFIXES, refuse_unread_format
from nerfstudio_relight.scenes.io.svox import read_npz
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.scenes.plenoctree.smooth_scene import SmoothOctreeScene
from nerfstudio_relight.scenes.prtgs.deferred import DeferredPrtScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.scene import SplatScene

FORMAT_VERSION = 3
"""The latest. A scene is written in its own class's version, so that older releases open all that they can draw."""
RECORD_KEY = "nerfstudio_relight"
_SCENE_CLASSES: dict[tuple[str, int], type[Scene]] = {
    (scene.kind, scene.format_version): scene
    for scene in (
        ReliefScene,
        DeferredBigsScene,
        BigsScene,
        BigsPaperScene,
        DeferredPrtScene,
        PrtScene,
        FieldScene,
        OctreeScene,
        SmoothOctreeScene,
    )
}
_REMEDY = "Export or copy it again."

# A compressed scene is stored as a kind of its own, so that a release that cannot unpack it asks for an upgrade.
_COMPRESSED_KIND = "compressed"
_COMPRESSED_VERSION = 1
_PACKED_TENSOR = "packed"

# The layout of `View.numbers`.
_VIEW_COLUMNS = 18
_FOCAL_LENGTH_COLUMNS = slice(12, 14)
_IMAGE_SIZE_COLUMNS = slice(16, 18)

_ViewRow = Annotated[list[Number], Field(min_length=_VIEW_COLUMNS, max_length=_VIEW_COLUMNS)]
_LightRow = Annotated[list[Number], Field(min_length=LightTable.COLUMNS, max_length=LightTable.COLUMNS)]


class _StoredHeader(Schema, extra="ignore"):
    """The JSON that `header_of` writes."""

    format_version: int = Field(ge=1)
    kind: str
    centre: Triple
    radius: Positive
    up: UpAxis
    views: list[_ViewRow] = Field(min_length=1)
    lights: list[_LightRow]
    gain: Positive
    origin: Triple = Field(default=[0.0, 0.0, 0.0])
    auto_exposure: bool = False
    options: dict[str, Any]

    @field_validator("views")
    @classmethod
    def _check_cameras(cls, views: list[list[float]]) -> list[list[float]]:
        for index, view in enumerate(views):
            size_is_valid = all(1 <= side <= MAX_IMAGE_SIDE for side in view[_IMAGE_SIZE_COLUMNS])
            if min(view[_FOCAL_LENGTH_COLUMNS]) <= 0 or not size_is_valid:
                raise ValueError(f"the size or focal length of camera {index} is out of range")
        return views


class _PackedScene(Schema):
    """The options of a compressed scene: the fields of the header that it would have had otherwise."""

    format_version: int = Field(ge=1)
    kind: str
    options: dict[str, Any]


class SceneHeader(NamedTuple):
    """All that a stored scene holds besides its tensors."""

    scene_class: type[Scene]
    capture_info: CaptureInfo
    options: dict[str, Any]
    """What `Scene.stored_options` gave."""
    is_compressed: bool = False


class _Record(NamedTuple):
    """A stored scene as it was read, before any of it is checked."""

    header: str
    tensors: dict[str, Tensor]
    capture: object = None
    """The path of the capture, in a checkpoint that has one."""


def header_of(scene: Scene, *, compressed: bool = False) -> str:
    """The JSON text that is stored with a scene's tensors. docs/formats.md describes it."""
    header = {"format_version": scene.format_version, "kind": scene.kind, "options": scene.stored_options()}
    if compressed:
        header = {"format_version": _COMPRESSED_VERSION, "kind": _COMPRESSED_KIND, "options": header}
    return json.dumps(header | dataclasses.asdict(scene.capture_info), separators=(",", ":"))


def read_header(text: str, source: object) -> SceneHeader:
    """Parses and checks what `header_of` wrote. An InputError names `source` as the place of the fault."""
    try:
        content = json.loads(text)
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{source}: its header is not valid JSON. {_REMEDY}") from error
    check_version(content, "format_version", FORMAT_VERSION, source)
    header = validate(_StoredHeader, content, source, _REMEDY)
    is_compressed = (header.kind, header.format_version) == (_COMPRESSED_KIND, _COMPRESSED_VERSION)
    stored = validate(_PackedScene, header.options, source, _REMEDY) if is_compressed else header
    scene_class = _SCENE_CLASSES.get((stored.kind, stored.format_version))
    if scene_class is None:
        known = ", ".join(f"{kind} {version}" for kind, version in _SCENE_CLASSES)
        raise InputError(
            f"{source}: is a {stored.kind!r} scene of format version {stored.format_version}, and this release reads "
            f"{known}. Upgrade nerfstudio-relight."
        )
    return SceneHeader(scene_class, _capture_info_in(header), stored.options, is_compressed)


def _capture_info_in(header: _StoredHeader) -> CaptureInfo:
    return CaptureInfo(
        centre=tuple(header.centre),
        radius=header.radius,
        up=header.up,
        views=tuple(tuple(view) for view in header.views),
        lights=tuple(tuple(light) for light in header.lights),
        gain=header.gain,
        origin=tuple(header.origin),
        auto_exposure=header.auto_exposure,
    )


def record_of(scene: Scene) -> dict[str, Any]:
    """What a checkpoint holds under RECORD_KEY. Its tensors share their storage with the model's."""
    return {
        "header": header_of(scene),
        "tensors": {name: values.detach().contiguous() for name, values in scene.parameters.items()},
    }


def scene_bytes(scene: Scene) -> bytes:
    """The content of the scene's .safetensors file. PRTGS's holds its transfer too, which is traced if need be."""
    stored = scene.parameters | (scene.traced_tensors() if isinstance(scene, DeferredPrtScene) else {})
    tensors = {name: values.detach().to("cpu", copy=True).contiguous() for name, values in stored.items()}
    return safetensors.torch.save(tensors, metadata={RECORD_KEY: header_of(scene)})


def check_scene_path(path: Path) -> None:
    """Raises InputError for a name that `save_scene` would refuse, so that a command can fail before it works."""
    if path.suffix.lower() != ".safetensors":
        raise InputError(f"{path}: a scene file's name ends in .safetensors. Choose such a name.")


def save_scene(scene: Scene, path: str | PathLike[str]) -> None:
    """Writes a self-contained .safetensors file, which `load` opens."""
    check_scene_path(Path(path))
    write_bytes(Path(path), scene_bytes(scene))


def save_compressed_scene(scene: SplatScene, path: Path) -> None:
    """Writes a .safetensors file with the parameters rounded and deflated, and the splats in another order."""
    check_scene_path(path)
    packed = torch.frombuffer(bytearray(pack_scene(scene)), dtype=torch.uint8)
    metadata = {RECORD_KEY: header_of(scene, compressed=True)}
    write_bytes(path, safetensors.torch.save({_PACKED_TENSOR: packed}, metadata=metadata))


def load(path: str | PathLike[str], device: str | torch.device = "cpu") -> Scene:
    """Opens a run folder, its config.yml, one of its checkpoints, a scene from `ns-relight export`, or an svox .npz."""
    path = Path(path)
    if not path.exists():
        raise InputError(
            f"{path}: there is no such file or folder. Give a run folder, its config.yml or an exported scene."
        )
    refuse_unread_format(path)
    if path.suffix.lower() in SPLAT_SUFFIXES and path.is_file():
        raise InputError(f"{path}: holds ordinary splats, with no materials. Make it a scene with ns-relight import.")
    if path.suffix.lower() == ".npz" and path.is_file():
        return read_npz(path, device)
    checkpoint = _checkpoint_at(path)
    record = _read_scene_file(path) if checkpoint is None else _read_checkpoint(checkpoint)
    source = checkpoint or path
    header = read_header(record.header, source)
    with fields_of(source, _REMEDY):
        # With strides of zero, a few stored bytes could claim to be a tensor of any size.
        if not all(values.is_contiguous() for values in record.tensors.values()):
            raise ValueError("a tensor is not stored whole")
        stored = _unpacked(record.tensors[_PACKED_TENSOR], source) if header.is_compressed else record.tensors
        tensors = {name: values.to(device, copy=True) for name, values in stored.items()}
        return header.scene_class.restore(tensors, header.capture_info, header.options)


def _unpacked(packed: Tensor, source: Path) -> dict[str, Tensor]:
    if packed.dtype != torch.uint8:
        raise ValueError(f"expected {_PACKED_TENSOR} to hold bytes, got {packed.dtype}")
    arrays = unpack_tensors(packed.numpy().tobytes(), source)
    return {name: torch.from_numpy(values) for name, values in arrays.items()}


def latest_checkpoint(run: Path) -> Path:
    """The checkpoint of the highest step in a folder, or else in its subfolders. Raises InputError if there is none."""
    found = sorted(run.glob("step-*.ckpt")) or sorted(run.glob("*/step-*.ckpt"), key=lambda file: file.name)
    if not found:
        raise InputError(
            f"{run}: holds no checkpoint. Give the folder that has config.yml, once training has saved one."
        )
    return found[-1]


def stored_scene_class(path: Path) -> type[Scene]:
    """The class of the scene in a checkpoint, or in the latest one of a folder."""
    checkpoint = latest_checkpoint(path) if path.is_dir() else path
    return read_header(_read_checkpoint(checkpoint).header, checkpoint).scene_class


def capture_of(path: Path) -> Path | None:
    """Where a run's photographs were, or None for an exported scene, which does not say."""
    checkpoint = _checkpoint_at(path)
    if checkpoint is None:
        return None
    capture = _read_checkpoint(checkpoint).capture
    return Path(capture) if isinstance(capture, str) else None


def _checkpoint_at(path: Path) -> Path | None:
    """The checkpoint that a run folder, a config.yml or a .ckpt stands for. None for any other file."""
    if path.is_dir():
        return latest_checkpoint(path)
    if path.suffix in (".yml", ".yaml"):
        return latest_checkpoint(path.parent)
    return path if path.suffix == ".ckpt" else None


def _read_checkpoint(path: Path) -> _Record:
    try:
        record = torch.load(path, map_location="cpu", weights_only=True, mmap=True)[RECORD_KEY]
        return _Record(record["header"], record["tensors"], record.get("capture"))
    except Exception as error:  # torch reports a bad file in many ways
        raise InputError(
            f"{path}: is damaged, or is not a checkpoint of nerfstudio-relight. Copy or train it again."
        ) from error


def _read_scene_file(path: Path) -> _Record:
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            metadata = file.metadata() or {}
            return _Record(metadata[RECORD_KEY], {name: file.get_tensor(name) for name in names})
    except (safetensors.SafetensorError, KeyError, OSError) as error:
        raise InputError(f"{path}: is damaged, or is not a scene file from `ns-relight export`. {_REMEDY}") from error
