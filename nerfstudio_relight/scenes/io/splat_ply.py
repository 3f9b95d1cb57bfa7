"""Splats in a .ply: the usual layout, 2DGS's, those with RGB colours, and SuperSplat's compressed one."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.ply import read_elements
from nerfstudio_relight.ops.sh import Y0

_SPLATS_PER_CHUNK = 256  # in SuperSplat's compressed files


def read_splat_ply(path: Path) -> dict[str, Tensor]:
    """Splatfacto's geometry parameters, and sRGB `colours` [N, 3]. Raises ValueError for a missing property."""
    elements = read_elements(path)
    if "vertex" not in elements:
        raise ValueError("it has no element called vertex")
    vertices = elements["vertex"]
    if "chunk" in elements:
        return _from_compressed_ply(elements["chunk"], vertices)
    if not any(name.startswith(("scale_", "rot_")) for name in _names(vertices)):
        kind = "mesh" if len(elements.get("face", ())) else "point cloud"
        raise InputError(
            f"{path}: is a {kind}, not splats: its points have no sizes or rotations. Train splats on the "
            "photographs with ns-train prtgs, or give the .ply that a splat trainer exported."
        )
    return {
        "means": _columns(vertices, ["x", "y", "z"], np.float64),  # a surveyed scene is far from its origin
        "scales": _log_scales(vertices),
        "quats": _columns(vertices, ["rot_0", "rot_1", "rot_2", "rot_3"]),
        "opacities": _columns(vertices, ["opacity"]),
        "colours": _colours(vertices),
    }


def _names(table: np.ndarray) -> tuple[str, ...]:
    return table.dtype.names or ()


def _require(table: np.ndarray, names: Sequence[str]) -> None:
    missing = [name for name in names if name not in _names(table) or table.dtype[name].hasobject]
    if missing:
        raise ValueError(f"it lacks the properties {', '.join(missing)}")


def _columns(table: np.ndarray, names: Sequence[str], dtype: type = np.float32) -> Float[Tensor, "N names"]:
    _require(table, names)
    with np.errstate(over="ignore", invalid="ignore"):  # such values are counted later
        return torch.from_numpy(np.stack([table[name] for name in names], -1).astype(dtype))


def _log_scales(vertices: np.ndarray) -> Float[Tensor, "N 3"]:
    if "scale_2" in _names(vertices):
        return _columns(vertices, ["scale_0", "scale_1", "scale_2"])
    # 2DGS's splats are discs, with no thickness along their third axis.
    disc_scales = _columns(vertices, ["scale_0", "scale_1"])
    return torch.nn.functional.pad(disc_scales, (0, 1), value=-math.inf)


def _colours(vertices: np.ndarray) -> Float[Tensor, "N 3"]:
    if "f_dc_0" in _names(vertices) or "red" not in _names(vertices):
        return 0.5 + Y0 * _columns(vertices, ["f_dc_0", "f_dc_1", "f_dc_2"])
    colours = _columns(vertices, ["red", "green", "blue"])
    is_16_bit = vertices.dtype["red"].kind == "u" and vertices.dtype["red"].itemsize == 2
    if is_16_bit:
        return colours / 65535
    # Floats usually go up to 1, but some tools keep the range of bytes in them.
    is_8_bit = vertices.dtype["red"].kind != "f" or colours.amax(-1).nanmedian() > 2
    return colours / 255 if is_8_bit else colours


def _from_compressed_ply(chunks: np.ndarray, vertices: np.ndarray) -> dict[str, Tensor]:
    """SuperSplat's format, in which each value is a few bits that give a fraction of its chunk's range."""
    _require(vertices, ["packed_position", "packed_rotation", "packed_scale", "packed_color"])
    if len(chunks) != math.ceil(len(vertices) / _SPLATS_PER_CHUNK):
        raise ValueError(f"it has {len(chunks)} chunks for {len(vertices)} splats")
    quats = _unpack_quaternions(vertices["packed_rotation"])
    colours, opacities = _unpack_fractions(vertices["packed_color"], bits=(8, 8, 8, 8)).split([3, 1], -1)
    position_fractions = _unpack_fractions(vertices["packed_position"], bits=(11, 10, 11))
    means = _in_chunk_range(position_fractions, chunks, ["x", "y", "z"])
    scale_fractions = _unpack_fractions(vertices["packed_scale"], bits=(11, 10, 11))
    scales = _in_chunk_range(scale_fractions, chunks, ["scale_x", "scale_y", "scale_z"])
    if "min_r" in _names(chunks):  # not every file has ranges for its colours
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
