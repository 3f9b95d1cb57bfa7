"""Octrees in the .npz files of svox, which the PlenOctrees viewers read. Nothing is unpickled."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing
from nerfstudio_relight.files.text import fields_of, finite_array
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.capture_info import capture_info_around
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene

MAX_BYTES = 2**33
_FIELDS = "child offset invradius3 invradius data data_format sigma quant_colors quant_map data_retained".split()  # noqa: SIM905
_CODEBOOK, _CODES_FOR_CONSTANT, _CODES_FOR_THE_REST = 2**16, 2**13, 2**9
_FAINTEST_ALPHA = 0.01
_CURE = "Write the tree again with svox or ns-relight export."


def read_npz(path: Path, device: str | torch.device) -> OctreeScene:
    arrays = _arrays(path)
    with fields_of(path, _CURE):
        child = arrays["child"]
        if child.shape[1:] != (2, 2, 2) or child.dtype.kind != "i":
            raise ValueError(
                f"expected child to be integers of shape [n, 2, 2, 2], got {child.dtype} {list(child.shape)}"
            )
        child = child.reshape(-1, 8).astype(np.int64)
        targets = np.where(child != 0, child + np.arange(len(child))[:, None], 0)
        if ((child != 0) & (targets == 0)).any():
            raise ValueError("the tree has a cycle")
        if targets.min(initial=0) < 0 or targets.max(initial=0) >= len(child):
            raise ValueError("an index in the tree is out of range")
        filled, leaves = _leaves(arrays, child == 0)
        targets[filled] = ~np.arange(len(leaves))
        scale = finite_array(arrays.get("invradius3", arrays.get("invradius")), "invradius3", (3,), (), (1,))
        if scale.min() <= 0:
            raise ValueError("invradius3 is not positive")
        box = torch.from_numpy((np.array([[0], [1]]) - finite_array(arrays["offset"], "offset", (3,))) / scale).float()
        tensors = {"nodes": torch.from_numpy(targets).int(), "leaves": torch.from_numpy(leaves), "box": box}
        capture_info = capture_info_around(box.mean(0), float((box[1] - box[0]).max()) * 0.6, "+z")
        return OctreeScene.restore({name: values.to(device) for name, values in tensors.items()}, capture_info, {})


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.getinfo(f"{name}.npy") for name in _FIELDS if f"{name}.npy" in archive.namelist()}
            if (total := sum(member.file_size for member in members.values())) > MAX_BYTES:
                raise InputError(f"{path}: claims {total:,} bytes; the limit is {MAX_BYTES:,}. Use a smaller tree.")
            return {name: _array(archive, member) for name, member in members.items()}
    except InputError:
        raise
    except (
        OSError,
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        RuntimeError,
        SyntaxError,
        TypeError,
    ) as error:
        raise InputError(f"{path}: is damaged, or is not an .npz of plain arrays ({error}). {_CURE}") from error


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    formats: Any = np.lib.format
    with archive.open(member) as file:
        shape, _, dtype = (
            formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
        )(file)
        if math.prod(shape) * max(dtype.itemsize, 1) > min(
            member.file_size, 1100 * member.compress_size
        ):  # deflate's limit
            raise ValueError(f"{member.filename} claims more than it holds")
        file.seek(0)
        return formats.read_array(file, allow_pickle=False)


def _leaves(arrays: dict[str, np.ndarray], is_leaf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which entries are leaves with some density, and their rows."""
    count, kind = len(is_leaf), str(arrays.get("data_format", "SH"))
    if not kind.startswith(("SH", "RGBA")):
        raise ValueError(f"expected a data_format of SH or RGBA, got {kind[:20]!r}")
    if "data" in arrays:
        data = arrays["data"].reshape(count, 8, arrays["data"].shape[-1])
        filled = is_leaf & (data[..., -1] > 0)
        leaves = data[filled].astype(np.float32)
    else:
        filled = is_leaf & (arrays["sigma"].reshape(count, 8) > 0)
        functions = [values.reshape(count, 8, 3)[filled] for values in arrays.get("data_retained", ())]
        functions += [
            book[codes.reshape(count, 8)[filled]]
            for book, codes in zip(arrays["quant_colors"], arrays["quant_map"], strict=True)
        ]
        colours = np.stack(functions, -1).reshape(filled.sum(), 3 * len(functions))
        leaves = np.column_stack([colours, arrays["sigma"].reshape(count, 8)[filled]]).astype(np.float32)
    if kind == "RGBA" or ("data_format" not in arrays and leaves.shape[1] == 4):
        leaves[:, :3] /= Y0
    return filled, leaves


def write_npz(path: Path, scene: OctreeScene, compress: bool = False) -> None:
    """With `compress`, faint leaves are dropped and each SH function's RGB is taken from a codebook."""
    tree = Octree(scene.tree.nodes.cpu(), scene.tree.leaf_count, scene.tree.box.cpu())
    nodes, leaves = tree.nodes.numpy(), scene.leaves.detach().cpu().numpy().clip(-65504, 65504)
    count, functions = len(nodes), leaves.shape[1] // 3

    def in_entries(values: np.ndarray, dtype: type) -> np.ndarray:
        table: np.ndarray = np.zeros((count, 8, *values.shape[1:]), dtype)
        table[nodes < 0] = values[~nodes[nodes < 0]]
        return table.reshape(count, 2, 2, 2, *values.shape[1:])

    parent_depth = np.zeros((count, 2), np.int32)
    parent_depth[nodes[nodes > 0], 0] = np.flatnonzero(nodes > 0)
    for depth, (rows, _) in enumerate(tree.levels()):
        parent_depth[rows.numpy(), 1] = depth
    arrays: dict[str, Any] = {
        "data_dim": leaves.shape[1],
        "data_format": f"SH{functions}",
        "child": np.where(nodes > 0, nodes - np.arange(count)[:, None], 0).astype(np.int32).reshape(count, 2, 2, 2),
        "invradius3": tree.to_tree[0].numpy(),
        "offset": tree.to_tree[1].numpy(),
    }
    if compress:
        kept = leaves[:, -1] * float((tree.box[1] - tree.box[0]).norm()) / 2**tree.depth > _FAINTEST_ALPHA
        colours = leaves[:, :-1].reshape(-1, 3, functions)
        books, codes = zip(
            *(
                _quantized(colours[..., k], kept, _CODES_FOR_THE_REST if k else _CODES_FOR_CONSTANT)
                for k in range(functions)
            )
        )
        # Density needs only its first few bits, and zeros deflate.
        sigma = ((leaves[:, -1] * kept).astype(np.float16).view(np.uint16) & 0xFFE0).view(np.float16)
        quant_map = np.stack([in_entries(each, np.uint16) for each in codes])
        arrays |= {"sigma": in_entries(sigma, np.float16), "quant_colors": np.stack(books), "quant_map": quant_map}
    else:
        arrays |= {
            "data": in_entries(leaves, np.float16),
            "parent_depth": parent_depth,
            "n_internal": count,
            "n_free": 0,
        }
        arrays |= {"depth_limit": max(tree.depth - 1, 10), "geom_resize_fact": 1.0}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _quantized(colours: np.ndarray, kept: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A codebook from a few rounds of k-means on a sample, and each colour's code."""
    book, codes, random = (
        np.zeros((_CODEBOOK, 3), np.float16),
        np.zeros(len(colours), np.uint16),
        np.random.default_rng(0),
    )
    if kept.any():
        sample = random.permutation(colours[kept])[: 2**16]
        centres = sample[:size].copy()
        for _ in range(8):
            nearest = KDTree(centres).query(sample, workers=torch.get_num_threads())[1]
            counts = np.bincount(nearest, minlength=len(centres))[:, None]
            totals = np.stack([np.bincount(nearest, channel, len(centres)) for channel in sample.T], -1)
            centres = np.where(counts > 0, totals / counts.clip(min=1), centres)
        book[: len(centres)], codes[kept] = (
            centres,
            KDTree(centres).query(colours[kept], workers=torch.get_num_threads())[1],
        )
    return book, codes
