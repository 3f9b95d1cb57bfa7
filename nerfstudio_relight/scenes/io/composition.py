"""PRTGS scenes that are made without training: from ordinary splats, or from other scenes."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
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
_MAX_PARTS = 256
_REMEDY = "docs/formats.md describes a composition file."

# A scene's bounds are quantiles, which leave out stray splats.
_LOW_QUANTILE = 0.002
_HIGH_QUANTILE = 0.998
_RADIUS_MARGIN = 1.15


def with_materials(
    plain: Mapping[str, Tensor], normals: Float[Tensor, "N 3"], roughness: float, metallic: float
) -> dict[str, Tensor]:
    """PRTGS's parameters for each splat, with its colour for albedo. Every splat blocks light.

    Args:
        plain: Geometry parameters and linear `colours`, as `read_plain_splats` gives them.
        normals: In the world frame.
        roughness: From 0 to 1, for all splats.
        metallic: From 0 to 1, for all splats.
    """
    ones = torch.ones_like(plain["opacities"])
    geometry = {name: plain[name] for name in GEOMETRY_SHAPES}
    return geometry | {
        "albedo": plain["colours"].logit(eps=0.005),
        "roughness": (roughness * ones).logit(eps=1e-4),
        "metallic": (metallic * ones).logit(eps=1e-4),
        "normals": normals,
        "blocks": ones,
    }


def import_splats(path: Path, up: UpAxis, roughness: float = 0.6, metallic: float = 0.0) -> PrtScene:
    """A splat .ply or a Splatfacto run as a PRTGS scene, with normals from its rendered depth and a white sky."""
    plain = read_plain_splats(path)
    capture_info = _capture_info_for(plain["means"], up)
    splats = Splats.of(plain, capture_info.centre, capture_info.radius)
    views = [View.from_numbers(view) for view in capture_info.views]
    up_direction = up_frame(up)[2]
    normals = seen_normals(splats, views, up_direction)
    parameters = with_materials(plain, normals, roughness, metallic) | uniform_environment()
    return PrtScene(parameters, capture_info, TransferOptions())


def compose_scenes(path: Path) -> PrtScene:
    """The parts of a composition file as one scene, with the first part's own light and options."""
    content = read_json(path)
    with fields_of(path, _REMEDY):
        if content["format_version"] != COMPOSITION_VERSION:
            raise InputError(f"{path}: has format version {content['format_version']!r}. Upgrade nerfstudio-relight.")
        if not isinstance(content["parts"], list) or not 0 < len(content["parts"]) <= _MAX_PARTS:
            raise ValueError(f"expected a list of 1 to {_MAX_PARTS} parts")
    parts = []
    for index, entry in enumerate(content["parts"]):
        with fields_of(f"{path}, part {index}", _REMEDY):
            try:
                parts.append(_part(path.parent, **entry))
            except InputError as error:
                raise InputError(f"{path}, part {index}: {error}") from error

    first = parts[0]
    all_splats = {name: torch.cat([part.parameters[name] for part in parts]) for name in PrtScene.shapes}
    parameters = first.parameters | all_splats
    # Splats that block no light are background, and stay out of the bounds unless there is nothing else.
    means = parameters["means"]
    blocks_light = parameters["blocks"][:, 0] > 0
    if blocks_light.any():
        means = means[blocks_light]
    with fields_of(path, _REMEDY):
        capture_info = _capture_info_for(means, content.get("up", first.capture_info.up))
        return PrtScene.restore(parameters, capture_info, dataclasses.asdict(first.options))


def _part(
    folder: Path,
    scene: str,
    position: Sequence[float] = (0, 0, 0),
    rotation_deg: Sequence[float] = (0, 0, 0),
    scale: float = 1.0,
    **material: Any,
) -> PrtScene:
    """One part, edited and placed. The arguments after `folder` are the keys of its entry in the file."""
    path = find_file(folder, scene)
    source = import_splats(path, up="+z") if path.suffix.lower() == ".ply" else load(path)
    if not isinstance(source, PrtScene):
        raise InputError(
            f"{path}: is a {source.kind} scene, which has no materials to trace. Use PRTGS scenes or .ply files."
        )
    if not 1e-9 < scale < 1e9:
        raise ValueError(f"expected a positive scale, got {scale}")
    angles = finite_array(rotation_deg, "rotation_deg", (3,))
    rotation = torch.tensor(Rotation.from_euler("xyz", angles, degrees=True).as_matrix()).float()
    translation = torch.tensor(finite_array(position, "position", (3,))).float()
    parameters = placed(source.edited(**material).parameters, rotation, translation, scale)
    return PrtScene(parameters, source.capture_info, source.options)


def _capture_info_for(means: Float[Tensor, "N 3"], up: UpAxis) -> CaptureInfo:
    """A bounding sphere for these splats, and cameras around it."""
    centre = (_quantile(means, _LOW_QUANTILE) + _quantile(means, _HIGH_QUANTILE)) / 2
    distances = (means - centre).norm(dim=-1)
    radius = _RADIUS_MARGIN * float(_quantile(distances, _HIGH_QUANTILE))
    return capture_info_around(centre, radius or 1.0, up)


def _quantile(values: Tensor, share: float) -> Tensor:
    """The nearest-rank quantile along the first axis."""
    rank = max(1, math.ceil(share * len(values)))
    return values.kthvalue(rank, dim=0).values
