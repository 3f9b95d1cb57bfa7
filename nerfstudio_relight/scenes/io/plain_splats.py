"""Ordinary splats, which have colours and no materials: .ply files, and Splatfacto runs."""

import math
from collections.abc import Mapping, Sequence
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

_SPLATS_PER_CHUNK = 256  # in SuperSplat's compressed files
_MAX_OPACITY_LOGIT = 20

# A splat beyond any of these limits is dropped.
_MAX_MAGNITUDE = 1e15
_MAX_LOG_SCALE = 30
_MIN_QUATERNION_NORM = 1e-6


def splat_columns(geometry: Mapping[str, Tensor], colours: Float[Tensor, "N K 3"]) -> dict[str, Tensor]:
    """The vertex properties of the usual splat .ply, as `write_vertices` takes them.

    Args:
        geometry: Splatfacto's geometry parameters, and `normals` where there are some.
        colours: SH coefficients of the sRGB colour less 0.5.
    """
    normals = geometry.get("normals", torch.zeros_like(geometry["means"]))
    return {
        "x y z": geometry["means"],
        "nx ny nz": normalize(normals, dim=-1),
        "f_dc_": colours[:, 0],
        "f_rest_": colours[:, 1:].transpose(1, 2).flatten(1),
        "opacity": geometry["opacities"],
        "scale_": geometry["scales"],
        "rot_": normalize(geometry["quats"], dim=-1),
    }


def read_plain_splats(path: Path) -> dict[str, Tensor]:
    """Reads a splat .ply, SuperSplat's compressed one, or a Splatfacto run. Degenerate splats are dropped.

    Returns:
        Splatfacto's geometry parameters, and `colours` [N, 3]: linear RGB, from the constant SH term alone.
    """
    with fields_of(path, "Give a splat .ply or a Splatfacto run."):
        splats = _read_any_format(path)
        all_values = torch.cat(list(splats.values()), -1)
        usable = (all_values.abs() < _MAX_MAGNITUDE).all(-1)
        usable &= splats["scales"].amax(-1) < _MAX_LOG_SCALE
        usable &= splats["quats"].norm(dim=-1) > _MIN_QUATERNION_NORM
        if not usable.any():
            raise ValueError("it holds no finite splats")
    splats = {name: values[usable] for name, values in splats.items()}
    splats["colours"] = from_srgb(splats["colours"].clamp(0, 1))
    return splats


def _read_any_format(path: Path) -> dict[str, Tensor]:
    """Geometry parameters and sRGB `colours`, as from each of the readers below."""
    if path.is_dir():
        return _from_splatfacto_run(path)
    if path.suffix in (".yml", ".yaml"):
        return _from_splatfacto_run(path.parent)
    elements = read_elements(path)
    if "chunk" in elements:
        return _from_compressed_ply(elements["chunk"], elements["vertex"])
    return _from_ply(elements["vertex"])


def _columns(table: np.ndarray, names: Sequence[str]) -> Float[Tensor, "N names"]:
    return torch.from_numpy(np.stack([table[name] for name in names], -1).astype(np.float32))


def _from_ply(vertices: np.ndarray) -> dict[str, Tensor]:
    scales = _columns(vertices, ["scale_0", "scale_1", "scale_2"])
    quats = _columns(vertices, ["rot_0", "rot_1", "rot_2", "rot_3"])
    constant_sh = _columns(vertices, ["f_dc_0", "f_dc_1", "f_dc_2"])
    opacities = _columns(vertices, ["opacity"]).clamp(-_MAX_OPACITY_LOGIT, _MAX_OPACITY_LOGIT)
    means = _columns(vertices, ["x", "y", "z"])
    return {"means": means, "scales": scales, "quats": quats, "opacities": opacities, "colours": 0.5 + Y0 * constant_sh}


def _from_compressed_ply(chunks: np.ndarray, vertices: np.ndarray) -> dict[str, Tensor]:
    """SuperSplat's format, in which each value is a few bits that give a fraction of its chunk's range."""
    if len(chunks) != math.ceil(len(vertices) / _SPLATS_PER_CHUNK):
        raise ValueError(f"it has {len(chunks)} chunks for {len(vertices)} splats")
    quats = _unpack_quaternions(vertices["packed_rotation"])
    colours, opacities = _unpack_fractions(vertices["packed_color"], bits=(8, 8, 8, 8)).split([3, 1], -1)
    position_fractions = _unpack_fractions(vertices["packed_position"], bits=(11, 10, 11))
    means = _in_chunk_range(position_fractions, chunks, ["x", "y", "z"])
    scale_fractions = _unpack_fractions(vertices["packed_scale"], bits=(11, 10, 11))
    scales = _in_chunk_range(scale_fractions, chunks, ["scale_x", "scale_y", "scale_z"])
    if "min_r" in (chunks.dtype.names or ()):  # not every file has ranges for its colours
        colours = _in_chunk_range(colours, chunks, ["r", "g", "b"])
    return {
        "means": means,
        "scales": scales,
        "quats": quats,
        "opacities": opacities.logit(eps=1e-4),
        "colours": colours,
    }


def _unpack_fractions(words: np.ndarray, bits: tuple[int, ...]) -> Float[Tensor, "N fields"]:
    """Splits 32-bit words into fields of these widths, highest first, each as a fraction from 0 to 1."""
    shifts = 32 - np.cumsum(bits)
    masks = 2 ** np.array(bits) - 1
    fields = (words.astype(np.int64)[:, None] >> shifts) & masks
    return torch.from_numpy((fields / masks).astype(np.float32))


def _unpack_quaternions(words: np.ndarray) -> Float[Tensor, "N 4"]:
    """Each word has the index of the quaternion's largest component, and then its other three components."""
    index_fraction, fractions = _unpack_fractions(words, bits=(2, 10, 10, 10)).split([1, 3], -1)
    is_largest = (3 * index_fraction).round() == torch.arange(4)
    others = (fractions - 0.5) * math.sqrt(2)
    largest = (1 - others.square().sum(-1, keepdim=True)).clamp(min=0).sqrt()
    quats = torch.zeros(len(others), 4).masked_scatter(~is_largest, others)
    return torch.where(is_largest, largest, quats)


def _in_chunk_range(fractions: Float[Tensor, "N 3"], chunks: np.ndarray, names: Sequence[str]) -> Float[Tensor, "N 3"]:
    """Each splat's values, between its chunk's `min_NAME` and `max_NAME`."""
    chunk_of_splat = torch.arange(len(fractions)) // _SPLATS_PER_CHUNK
    low = _columns(chunks, [f"min_{name}" for name in names])
    high = _columns(chunks, [f"max_{name}" for name in names])
    return torch.lerp(low[chunk_of_splat], high[chunk_of_splat], fractions)


def _from_splatfacto_run(run: Path) -> dict[str, Tensor]:
    stored = _read_splatfacto_checkpoint(latest_checkpoint(run))
    count = len(stored["means"])
    shapes = GEOMETRY_SHAPES | {"features_dc": (3,)}
    splats = checked_tensors(stored, {name: (count, *shape) for name, shape in shapes.items()})
    features_dc = splats.pop("features_dc")
    if stored["features_rest"].numel():
        splats["colours"] = 0.5 + Y0 * features_dc
    else:  # at SH degree 0 Splatfacto stores logits
        splats["colours"] = features_dc.sigmoid()

    transforms_path = run / "dataparser_transforms.json"
    if not transforms_path.is_file():
        return splats
    # Back from the frame that its dataparser chose to the capture's own.
    transforms = read_json(transforms_path)
    matrix = torch.tensor(finite_array(transforms["transform"], "transform", (3, 4), (4, 4))[:3]).float()
    scale = float(transforms["scale"])
    inverse_rotation = matrix[:, :3].T
    inverse_translation = -inverse_rotation @ matrix[:, 3]
    return placed(splats, inverse_rotation, inverse_translation, 1 / scale)


def _read_splatfacto_checkpoint(path: Path) -> dict[str, Tensor]:
    """The model's `gauss_params`, by their short names."""
    # Splatfacto's schedulers store numpy scalars. Allowing those runs no code.
    scalar_constructor = np.float64(0).__reduce__()[0]
    numpy_scalars: list[Any] = [scalar_constructor, np.dtype, type(np.dtype(np.float64))]
    try:
        with torch.serialization.safe_globals(numpy_scalars):
            state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)["pipeline"]
        return {
            key.rpartition(".")[2]: value
            for key, value in state.items()
            if "gauss_params." in key and value.is_contiguous()
        }
    except Exception as error:  # torch reports a bad file in many ways
        raise InputError(
            f"{path}: is damaged, or is not a Splatfacto checkpoint. Export a .ply, and give that."
        ) from error
