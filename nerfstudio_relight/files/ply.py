"""Tables in .ply files."""

import io
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import plyfile
import torch
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import replacing

MAX_ROWS = 2**27
_MAX_HEADER_BYTES = 2**20


def read_elements(path: Path) -> dict[str, np.ndarray]:
    """Each element as a structured array. The header's counts are checked against the file's size first."""
    try:
        with path.open("rb") as file:
            header, found, _ = file.read(_MAX_HEADER_BYTES).partition(b"end_header")
            room = file.seek(0, io.SEEK_END) - len(header)
        if not found:
            raise ValueError("it has no header")
        for block in re.split(rb"[\r\n]\s*element\s", header)[1:]:
            rows = int(block.split()[1])
            room -= rows * max(len(re.findall(rb"[\r\n]\s*property\s", block)), 1)
            if room < 0 or not 0 <= rows <= MAX_ROWS:
                raise ValueError(
                    f"its header claims {rows:,} rows, more than it holds or than the limit of {MAX_ROWS:,}"
                )
        return {element.name: element.data for element in plyfile.PlyData.read(str(path))}
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except (plyfile.PlyParseError, ValueError, LookupError, StopIteration, OverflowError) as error:
        raise InputError(f"{path}: is not a whole .ply file ({error}). Export or copy it again.") from error


def write_vertices(path: Path, columns: Mapping[str, Tensor]) -> None:
    """One float property for each name in a key such as "x y z"; a key that ends in "_" is numbered."""
    names = []
    for key, values in columns.items():
        names += [f"{key}{index}" for index in range(values.shape[1])] if key.endswith("_") else key.split()
    table = torch.cat(list(columns.values()), 1).detach().float().cpu().numpy()
    vertices = plyfile.PlyElement.describe(table.view([(name, "<f4") for name in names])[:, 0], "vertex")
    with replacing(path) as scratch:
        plyfile.PlyData([vertices], byte_order="<").write(str(scratch))
