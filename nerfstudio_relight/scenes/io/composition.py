"""PRTGS scenes that are made without training: from ordinary splats, or from other scenes."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import fields_of, find_file, finite_array, read_json
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import UpAxis, up_frame
from nerfstudio_relight.scenes.capture_info import CaptureInfo, capture_info_around
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.io.storage import load
from nerfstudio_relight.scenes.prtgs.scene import PrtScene, uniform_environment
from nerfstudio_relight.scenes.prtgs.transfer import TransferOptions
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES, Splats, placed
from nerfstudio_relight.scenes.splats.normals import seen_normals

COMPOSITION_VERSION = 1
_MOST_PARTS = 256
_CURE = "docs/formats.md describes a composition file."


def _capture_info_for(means: Tensor, up: UpAxis) -> CaptureInfo:
    """Leaves stray splats out of the bounds."""
    low, high = (means.kthvalue(max(1, math.ceil(share * len(means))), 0).values for share in (0.002, 0.998))
    centre = (low + high) / 2
    return capture_info_around(
        centre, 1.15 * float((means - centre).norm(dim=-1).kthvalue(math.ceil(0.998 * len(means))).values) or 1.0, up
    )


def with_materials(
    plain: Mapping[str, Tensor], normals: Tensor, roughness: float, metallic: float
) -> dict[str, Tensor]:
    """PRTGS's parameters, with the splats' colours for albedo."""
    ones = torch.ones_like(plain["opacities"])
    material = {
        "albedo": plain["colours"].logit(0.005),
        "roughness": (roughness * ones).logit(1e-4),
        "metallic": (metallic * ones).logit(1e-4),
    }
    return {name: plain[name] for name in GEOMETRY_SHAPES} | material | {"normals": normals, "blocks": ones}


def imported(path: Path, up: UpAxis, roughness: float = 0.6, metallic: float = 0.0) -> PrtScene:
    plain = read_plain_splats(path)
    capture_info = _capture_info_for(plain["means"], up)
    normals = seen_normals(
        Splats.of(plain, capture_info.centre, capture_info.radius),
        [View.from_numbers(view) for view in capture_info.views],
        up_frame(up)[2],
    )
    parameters = with_materials(plain, normals, roughness, metallic) | uniform_environment()
    return PrtScene(parameters, capture_info, TransferOptions())


def composed(path: Path) -> PrtScene:
    """The parts of a composition file as one scene, with the first part's own light and options."""
    content = read_json(path)
    with fields_of(path, _CURE):
        if content["format_version"] != COMPOSITION_VERSION:
            raise InputError(f"{path}: has format version {content['format_version']!r}. Upgrade nerfstudio-relight.")
        if not isinstance(content["parts"], list) or not 0 < len(content["parts"]) <= _MOST_PARTS:
            raise ValueError(f"expected a list of 1 to {_MOST_PARTS} parts")
    parts = []
    for index, entry in enumerate(content["parts"]):
        with fields_of(f"{path}, part {index}", _CURE):
            try:
                parts.append(_part(path.parent, **entry))
            except InputError as error:
                raise InputError(f"{path}, part {index}: {error}") from error
    first = parts[0]
    parameters = first.parameters | {
        name: torch.cat([part.parameters[name] for part in parts]) for name in PrtScene.shapes
    }
    blocking = parameters["means"][parameters["blocks"][:, 0] > 0]
    with fields_of(path, _CURE):
        capture_info = _capture_info_for(
            blocking if len(blocking) else parameters["means"], content.get("up", first.capture_info.up)
        )
        return PrtScene.restore(parameters, capture_info, dataclasses.asdict(first.options))


def _part(
    folder: Path,
    scene: str,
    position: Any = (0, 0, 0),
    rotation_deg: Any = (0, 0, 0),
    scale: float = 1.0,
    **material: Any,
) -> PrtScene:
    path = find_file(folder, scene)
    source = imported(path, "+z") if path.suffix.lower() == ".ply" else load(path)
    if not isinstance(source, PrtScene):
        raise InputError(
            f"{path}: is a {source.kind} scene, which has no materials to trace. Use PRTGS scenes or .ply files."
        )
    if not 1e-9 < scale < 1e9:
        raise ValueError(f"expected a positive scale, got {scale}")
    rotation = Rotation.from_euler("xyz", finite_array(rotation_deg, "rotation_deg", (3,)), degrees=True).as_matrix()
    shift = torch.tensor(finite_array(position, "position", (3,))).float()
    moved = placed(source.edited(**material).parameters, torch.tensor(rotation).float(), shift, scale)
    return PrtScene(moved, source.capture_info, source.options)
