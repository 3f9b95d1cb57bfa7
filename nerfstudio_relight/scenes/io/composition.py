"""PRTGS scenes that are made without training: from ordinary splats, or from other scenes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import torch
from jaxtyping import Float
from pydantic import Field
from scipy.spatial.transform import Rotation
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.schema import Schema, Triple, check_version, validate, warn_of_unknown_keys
from nerfstudio_relight.files.text import fields_of, find_file, read_json
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import UpAxis, up_frame
from nerfstudio_relight.scenes.capture_info import CaptureInfo, capture_info_around
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.io.splat_formats import SPLAT_SUFFIXES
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


_Fraction = Annotated[float, Field(ge=0, le=1)]


class _Part(Schema):
    """A scene, and where it goes. A material that is given replaces the scene's own."""

    scene: str
    position: Triple = Field(default=[0, 0, 0])
    rotation_deg: Triple = Field(default=[0, 0, 0])
    scale: float = Field(default=1.0, gt=1e-9, lt=1e9)
    albedo: Annotated[list[_Fraction], Field(min_length=3, max_length=3)] | _Fraction | None = None
    roughness: _Fraction | None = None
    metallic: _Fraction | None = None
    where: list[bool] | None = None
    """The splats whose materials are replaced. By default, all."""


class _Composition(Schema, extra="allow"):
    """A composition file."""

    format_version: Literal[1]
    up: UpAxis | None = None
    parts: list[_Part] = Field(min_length=1, max_length=_MAX_PARTS)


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


def import_splats(
    path: Path, up: UpAxis, roughness: float = 0.6, metallic: float = 0.0, capture: Path | None = None
) -> PrtScene:
    """What `read_plain_splats` reads as a PRTGS scene, with normals from its rendered depth and a white sky."""
    plain = read_plain_splats(path, capture)
    capture_info = _capture_info_for(plain["means"], up)
    splats = Splats.of(plain, capture_info.centre, capture_info.radius)
    views = [View.from_numbers(view) for view in capture_info.views]
    up_direction = up_frame(up)[2]
    normals = seen_normals(splats, views, up_direction)
    parameters = with_materials(plain, normals, roughness, metallic) | uniform_environment()
    return PrtScene(parameters, capture_info, TransferOptions())


def compose_scenes(path: Path) -> PrtScene:
    """The parts of a composition file as one scene, with the first part's own light, shading and options."""
    content = read_json(path)
    check_version(content, "format_version", COMPOSITION_VERSION, path)
    composition = validate(_Composition, content, path, _REMEDY)
    warn_of_unknown_keys(composition, path)
    parts = []
    for index, part in enumerate(composition.parts):
        try:
            parts.append(_placed_part(path.parent, part))
        except InputError as error:
            raise InputError(f"{path}, parts[{index}]: {error}") from error

    first = parts[0]
    all_splats = {name: torch.cat([part.parameters[name] for part in parts]) for name in PrtScene.shapes}
    parameters = first.parameters | all_splats
    # Splats that block no light are background, and stay out of the bounds unless there is nothing else.
    means = parameters["means"]
    blocks_light = parameters["blocks"][:, 0] > 0
    if blocks_light.any():
        means = means[blocks_light]
    with fields_of(path, _REMEDY):
        capture_info = _capture_info_for(means, composition.up or first.capture_info.up)
        return first.restore(parameters, capture_info, first.stored_options())


def _placed_part(folder: Path, part: _Part) -> PrtScene:
    """One part, edited and placed. Its file is looked for from `folder`."""
    path = find_file(folder, part.scene)
    source = import_splats(path, up="+z") if path.suffix.lower() in SPLAT_SUFFIXES else load(path)
    if not isinstance(source, PrtScene):
        raise InputError(
            f"{path}: is a {source.kind} scene, which has no materials to trace. Use PRTGS scenes or splat files."
        )
    edited = source.edited(
        albedo=[part.albedo] * 3 if isinstance(part.albedo, float) else part.albedo,
        roughness=part.roughness,
        metallic=part.metallic,
        where=None if part.where is None else torch.tensor(part.where),
    )
    rotation = torch.tensor(Rotation.from_euler("xyz", part.rotation_deg, degrees=True).as_matrix()).float()
    parameters = placed(edited.parameters, rotation, torch.tensor(part.position).float(), part.scale)
    options = source.stored_options()
    if "pixel_size" in options:
        options["pixel_size"] *= part.scale
    with fields_of(path, _REMEDY):
        return source.restore(parameters, source.capture_info, options)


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
