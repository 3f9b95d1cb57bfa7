"""Ordinary splats, which have colours and no materials: .ply files, and Splatfacto runs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.ply import read_elements
from nerfstudio_relight.files.text import fields_of, finite_array, read_json
from nerfstudio_relight.ops.image import from_srgb
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.storage import latest_checkpoint
from nerfstudio_relight.scenes.scene import checked_tensors
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES, placed

_SPLATS_IN_A_CHUNK = 256


def splat_columns(geometry: Mapping[str, Tensor], colours: Float[Tensor, "N K 3"]) -> dict[str, Tensor]:
    """The properties of the usual layout."""
    return {
        "x y z": geometry["means"],
        "nx ny nz": normalize(geometry.get("normals", torch.zeros_like(geometry["means"])), dim=-1),
        "f_dc_": colours[:, 0],
        "f_rest_": colours[:, 1:].transpose(1, 2).flatten(1),
        "opacity": geometry["opacities"],
        "scale_": geometry["scales"],
        "rot_": normalize(geometry["quats"], dim=-1),
    }


def read_plain_splats(path: Path) -> dict[str, Tensor]:
    """Splatfacto's geometry parameters, and `colours`: linear, and averaged over all directions."""
    with fields_of(path, "Give a splat .ply or a Splatfacto run."):
        if path.is_dir() or path.suffix in (".yml", ".yaml"):
            splats = _from_run(path if path.is_dir() else path.parent)
        else:
            elements = read_elements(path)
            splats = (
                _unpacked(elements["chunk"], elements["vertex"]) if "chunk" in elements else _usual(elements["vertex"])
            )
        usable = torch.cat(list(splats.values()), -1).abs().lt(1e15).all(-1) & (splats["scales"].amax(-1) < 30)
        usable &= splats["quats"].norm(dim=-1) > 1e-6
        if not usable.any():
            raise ValueError("it holds no finite splats")
    return {name: values[usable] for name, values in splats.items()} | {
        "colours": from_srgb(splats["colours"][usable].clamp(0, 1))
    }


def _columns(table: np.ndarray, *names: str) -> Tensor:
    return torch.from_numpy(np.stack([table[name] for name in names], -1).astype(np.float32))


def _usual(vertices: np.ndarray) -> dict[str, Tensor]:
    scales, quats, constant = (
        _columns(vertices, *(f"{name}_{k}" for k in range(n))) for name, n in (("scale", 3), ("rot", 4), ("f_dc", 3))
    )
    opacities = _columns(vertices, "opacity").clamp(-20, 20)
    return {
        "means": _columns(vertices, *"xyz"),
        "scales": scales,
        "quats": quats,
        "opacities": opacities,
        "colours": 0.5 + Y0 * constant,
    }


def _unpacked(chunks: np.ndarray, vertices: np.ndarray) -> dict[str, Tensor]:
    """SuperSplat's packing: each value is a fraction of its chunk's range."""
    if len(chunks) != math.ceil(len(vertices) / _SPLATS_IN_A_CHUNK):
        raise ValueError(f"it has {len(chunks)} chunks for {len(vertices)} splats")

    def fractions(name: str, *widths: int) -> Tensor:
        shifts, most = 32 - np.cumsum(widths), 2 ** np.array(widths) - 1
        return torch.from_numpy(((vertices[name].astype(np.int64)[:, None] >> shifts & most) / most).astype(np.float32))

    def in_range(shares: Tensor, *names: str) -> Tensor:
        ends = (_columns(chunks, *(f"{end}_{name}" for name in names)) for end in ("min", "max"))
        low, high = (end.repeat_interleave(_SPLATS_IN_A_CHUNK, 0)[: len(shares)] for end in ends)
        return torch.lerp(low, high, shares)

    # A rotation is the place of its largest component, then the other three.
    largest, others = fractions("packed_rotation", 2, 10, 10, 10).split([1, 3], -1)
    others, is_largest = (others - 0.5) * math.sqrt(2), (3 * largest).round() == torch.arange(4)
    quats = torch.zeros(len(others), 4).masked_scatter(~is_largest, others)
    quats = quats.where(~is_largest, (1 - others.square().sum(-1, keepdim=True)).clamp(min=0).sqrt())
    colours, opacities = fractions("packed_color", 8, 8, 8, 8).split([3, 1], -1)
    return {
        "means": in_range(fractions("packed_position", 11, 10, 11), *"xyz"),
        "scales": in_range(fractions("packed_scale", 11, 10, 11), "scale_x", "scale_y", "scale_z"),
        "quats": quats,
        "opacities": opacities.logit(1e-4),
        "colours": in_range(colours, *"rgb") if "min_r" in (chunks.dtype.names or ()) else colours,
    }


def _from_run(run: Path) -> dict[str, Tensor]:
    path = latest_checkpoint(run)
    # Splatfacto's schedulers store numpy scalars. Allowing those runs no code.
    numpy_scalars: list[Any] = [np.float64(0).__reduce__()[0], np.dtype, type(np.dtype(np.float64))]
    try:
        with torch.serialization.safe_globals(numpy_scalars):
            state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)["pipeline"]
        stored = {
            key.rpartition(".")[2]: value
            for key, value in state.items()
            if "gauss_params." in key and value.is_contiguous()
        }
    except Exception as error:  # torch reports a bad file in many ways
        raise InputError(
            f"{path}: is damaged, or is not a Splatfacto checkpoint. Export a .ply, and give that."
        ) from error
    shapes = GEOMETRY_SHAPES | {"features_dc": (3,)}
    splats = checked_tensors(stored, {name: (len(stored["means"]), *shape) for name, shape in shapes.items()})
    constant = splats.pop("features_dc")
    splats["colours"] = 0.5 + Y0 * constant if stored["features_rest"].numel() else constant.sigmoid()
    if not (file := run / "dataparser_transforms.json").is_file():
        return splats
    # Back from the frame that its dataparser chose to the capture's own.
    moved = read_json(file)
    matrix, scale = (
        torch.tensor(finite_array(moved["transform"], "transform", (3, 4), (4, 4))[:3]).float(),
        float(moved["scale"]),
    )
    return placed(splats, matrix[:, :3].T, -matrix[:, :3].T @ matrix[:, 3], 1 / scale)
