"""Octrees in the .npz files of svox, which the PlenOctrees viewers read. Nothing is unpickled.

svox stores each array by entry: eight for each of M nodes, as [M, 2, 2, 2, ...]. Its `child` holds the offset from a
node to its child, or 0 for a leaf. `Octree` stores a child's index, and keeps values only for leaves that have density.
"""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial import KDTree
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing
from nerfstudio_relight.files.text import fields_of, finite_array
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene

MAX_BYTES = 2**33
_ARRAY_NAMES = (
    "child",
    "offset",
    "invradius3",
    "invradius",
    "data",
    "data_format",
    "sigma",
    "quant_colors",
    "quant_map",
    "data_retained",
)
_READ_ERRORS = (OSError, zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, SyntaxError, TypeError)
_MAX_DEFLATE_RATIO = 1100  # a little over what deflate can reach
_RADIUS_PER_BOX_SIDE = 0.6
_REMEDY = "Write the tree again with svox or ns-relight export."

_MAX_FLOAT16 = 65504
_MIN_OPTICAL_DEPTH = 0.01  # along a leaf's diagonal; compression drops a leaf that is fainter
_DENSITY_BITS = 0xFFE0  # of a float16: the sign, the exponent and five bits of the mantissa
_CODEBOOK_ROWS = 2**16  # as the format has it; we fill only the first
_CODES_FOR_DEGREE_0 = 2**13
_CODES_FOR_HIGHER_DEGREES = 2**9
_KMEANS_SAMPLES = 2**16
_KMEANS_ROUNDS = 8


def read_npz(path: Path, device: str | torch.device) -> OctreeScene:
    """Reads a plain or compressed tree of SH or RGBA leaves. The file does not say which way is up, so +z is."""
    arrays = _read_arrays(path)
    with fields_of(path, _REMEDY):
        nodes = _child_indices(arrays["child"])
        has_density, leaves = _leaf_values(arrays, is_leaf=nodes == 0)
        nodes[has_density] = ~np.arange(len(leaves))
        box = _world_box(arrays)
        longest_side = float((box[1] - box[0]).max())
        capture_info = capture_info_around(box.mean(0), longest_side * _RADIUS_PER_BOX_SIDE, "+z")
        tensors = {"nodes": torch.from_numpy(nodes).int(), "leaves": torch.from_numpy(leaves), "box": box}
        return OctreeScene.restore({name: values.to(device) for name, values in tensors.items()}, capture_info, {})


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Those of `_ARRAY_NAMES` that the file has. Their sizes are checked before any is inflated."""
    try:
        with zipfile.ZipFile(path) as archive:
            listed = archive.namelist()
            members = {name: archive.getinfo(f"{name}.npy") for name in _ARRAY_NAMES if f"{name}.npy" in listed}
            total = sum(member.file_size for member in members.values())
            if total > MAX_BYTES:
                raise InputError(f"{path}: claims {total:,} bytes; the limit is {MAX_BYTES:,}. Use a smaller tree.")
            return {name: _read_array(archive, member) for name, member in members.items()}
    except InputError:
        raise
    except _READ_ERRORS as error:
        raise InputError(f"{path}: is damaged, or is not an .npz of plain arrays ({error}). {_REMEDY}") from error


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    npy_format: Any = np.lib.format
    with archive.open(member) as file:
        version = npy_format.read_magic(file)
        read_header = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        claimed_bytes = math.prod(shape) * max(dtype.itemsize, 1)
        if claimed_bytes > min(member.file_size, _MAX_DEFLATE_RATIO * member.compress_size):
            raise ValueError(f"{member.filename} claims more than it holds")
        file.seek(0)
        return npy_format.read_array(file, allow_pickle=False)


def _child_indices(child: np.ndarray) -> np.ndarray:
    """From svox's offsets to an [M, 8] table of each entry's child node, or 0 for a leaf."""
    if child.shape[1:] != (2, 2, 2) or child.dtype.kind != "i":
        raise ValueError(f"expected child to be integers of shape [n, 2, 2, 2], got {child.dtype} {list(child.shape)}")
    offsets = child.reshape(-1, 8).astype(np.int64)
    has_child = offsets != 0
    indices = np.where(has_child, offsets + np.arange(len(offsets))[:, None], 0)
    if (has_child & (indices == 0)).any():  # the root as a child
        raise ValueError("the tree has a cycle")
    if indices.min(initial=0) < 0 or indices.max(initial=0) >= len(indices):
        raise ValueError("an index in the tree is out of range")
    return indices


def _world_box(arrays: dict[str, np.ndarray]) -> Float[Tensor, "2 3"]:
    """The tree's two corners. svox takes a world point x into the unit cube as offset + invradius3 * x."""
    scale = finite_array(arrays.get("invradius3", arrays.get("invradius")), "invradius3", (3,), (), (1,))
    if scale.min() <= 0:
        raise ValueError("invradius3 is not positive")
    offset = finite_array(arrays["offset"], "offset", (3,))
    unit_corners = np.array([[0], [1]])
    return torch.from_numpy((unit_corners - offset) / scale).float()


def _leaf_values(arrays: dict[str, np.ndarray], is_leaf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the [M, 8] entries are leaves with some density, and their rows as `OctreeScene` takes them."""
    node_count = len(is_leaf)
    data_format = str(arrays.get("data_format", "SH"))
    if not data_format.startswith(("SH", "RGBA")):
        raise ValueError(f"expected a data_format of SH or RGBA, got {data_format[:20]!r}")
    if "data" in arrays:
        data = arrays["data"].reshape(node_count, 8, arrays["data"].shape[-1])
        has_density = is_leaf & (data[..., -1] > 0)
        leaves = data[has_density].astype(np.float32)
    else:
        densities = arrays["sigma"].reshape(node_count, 8)
        has_density = is_leaf & (densities > 0)
        coefficients = _decompressed_coefficients(arrays, has_density)
        leaves = np.column_stack([coefficients, densities[has_density]]).astype(np.float32)
    is_rgba = data_format == "RGBA" or ("data_format" not in arrays and leaves.shape[1] == 4)
    if is_rgba:  # plain colours become SH of degree 0
        leaves[:, :3] /= Y0
    return has_density, leaves


def _decompressed_coefficients(arrays: dict[str, np.ndarray], selected: np.ndarray) -> np.ndarray:
    """The [L, 3 K] SH of the `selected` entries. The first functions may be stored plainly, and the rest as codes."""
    node_count = len(selected)
    rgb_by_function = [values.reshape(node_count, 8, 3)[selected] for values in arrays.get("data_retained", ())]
    for codebook, codes in zip(arrays["quant_colors"], arrays["quant_map"], strict=True):
        rgb_by_function.append(codebook[codes.reshape(node_count, 8)[selected]])
    return np.stack(rgb_by_function, -1).reshape(selected.sum(), 3 * len(rgb_by_function))


def write_npz(path: Path, scene: OctreeScene, compress: bool = False) -> None:
    """Writes the tree in float16. `compress` drops faint leaves, and takes each SH function's RGB from a codebook.

    svox does not interpolate, so a smooth tree is written with constant leaves that are half as wide.
    """
    scene = scene.with_constant_leaves()
    tree = scene.tree.to(torch.device("cpu"))
    nodes = tree.nodes.numpy()
    leaves = scene.leaves.detach().cpu().numpy().clip(-_MAX_FLOAT16, _MAX_FLOAT16)
    child_offsets = np.where(nodes > 0, nodes - np.arange(len(nodes))[:, None], 0)
    scale, offset = tree.to_tree.numpy()
    arrays: dict[str, Any] = {
        "data_dim": leaves.shape[1],
        "data_format": f"SH{leaves.shape[1] // 3}",
        "child": child_offsets.astype(np.int32).reshape(len(nodes), 2, 2, 2),
        "invradius3": scale,
        "offset": offset,
    }
    arrays |= _compressed_arrays(tree, leaves) if compress else _plain_arrays(tree, leaves)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _plain_arrays(tree: Octree, leaves: np.ndarray) -> dict[str, Any]:
    """The leaves' values, and the bookkeeping with which svox can go on refining the tree."""
    nodes = tree.nodes.numpy()
    has_child = nodes > 0
    parent_entries = np.zeros(len(nodes), np.int32)
    parent_entries[nodes[has_child]] = np.flatnonzero(has_child)
    depths = np.zeros(len(nodes), np.int32)
    for depth, (level_nodes, _) in enumerate(tree.levels()):
        depths[level_nodes.numpy()] = depth
    return {
        "data": _by_entry(nodes, leaves, np.float16),
        "parent_depth": np.stack([parent_entries, depths], -1),
        "n_internal": len(nodes),
        "n_free": 0,
        "depth_limit": max(tree.depth - 1, 10),
        "geom_resize_fact": 1.0,
    }


def _compressed_arrays(tree: Octree, leaves: np.ndarray) -> dict[str, Any]:
    """The densities, and for each SH function a codebook of RGB and each entry's code."""
    nodes = tree.nodes.numpy()
    densities = leaves[:, -1]
    box_diagonal = float((tree.box[1] - tree.box[0]).norm())
    kept = densities * box_diagonal / 2**tree.depth > _MIN_OPTICAL_DEPTH
    # Density needs only its first few bits, and zeros deflate.
    density_bits = (densities * kept).astype(np.float16).view(np.uint16)
    coarse_densities = (density_bits & _DENSITY_BITS).view(np.float16)

    function_count = leaves.shape[1] // 3
    coefficients = leaves[:, :-1].reshape(-1, 3, function_count)
    codebooks = []
    code_tables = []
    for function in range(function_count):
        code_count = _CODES_FOR_DEGREE_0 if function == 0 else _CODES_FOR_HIGHER_DEGREES
        codebook, codes = _quantized(coefficients[..., function], kept, code_count)
        codebooks.append(codebook)
        code_tables.append(_by_entry(nodes, codes, np.uint16))
    return {
        "sigma": _by_entry(nodes, coarse_densities, np.float16),
        "quant_colors": np.stack(codebooks),
        "quant_map": np.stack(code_tables),
    }


def _by_entry(nodes: np.ndarray, values: np.ndarray, dtype: type) -> np.ndarray:
    """From [L, ...] values of the leaves to svox's [M, 2, 2, 2, ...], with zeros in all other entries."""
    is_leaf = nodes < 0
    table: np.ndarray = np.zeros((len(nodes), 8, *values.shape[1:]), dtype)
    table[is_leaf] = values[~nodes[is_leaf]]
    return table.reshape(len(nodes), 2, 2, 2, *values.shape[1:])


def _quantized(colours: np.ndarray, kept: np.ndarray, code_count: int) -> tuple[np.ndarray, np.ndarray]:
    """A codebook from a few rounds of k-means on a sample of the `kept` colours, and each colour's code."""
    codebook = np.zeros((_CODEBOOK_ROWS, 3), np.float16)
    codes = np.zeros(len(colours), np.uint16)
    if not kept.any():
        return codebook, codes
    sample = np.random.default_rng(0).permutation(colours[kept])[:_KMEANS_SAMPLES]
    centres = sample[:code_count].copy()
    for _ in range(_KMEANS_ROUNDS):
        nearest = _nearest_centres(centres, sample)
        counts = np.bincount(nearest, minlength=len(centres))[:, None]
        totals = np.stack([np.bincount(nearest, weights=channel, minlength=len(centres)) for channel in sample.T], -1)
        centres = np.where(counts > 0, totals / counts.clip(min=1), centres)
    codebook[: len(centres)] = centres
    codes[kept] = _nearest_centres(centres, colours[kept])
    return codebook, codes


def _nearest_centres(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    _, indices = KDTree(centres).query(points, workers=torch.get_num_threads())
    return indices
