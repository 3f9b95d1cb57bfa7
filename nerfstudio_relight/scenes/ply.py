"""Splats in the usual .ply layout."""

from collections.abc import Mapping
from pathlib import Path

import plyfile
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.files.atomic import replacing


def write_properties(path: Path, columns: Mapping[str, Tensor]) -> None:
    """One float property for each name in a key such as "x y z"; a key that ends in "_" is numbered."""
    names = []
    for key, values in columns.items():
        names += [f"{key}{index}" for index in range(values.shape[1])] if key.endswith("_") else key.split()
    table = torch.cat(list(columns.values()), 1).detach().float().cpu().numpy()
    vertices = plyfile.PlyElement.describe(table.view([(name, "<f4") for name in names])[:, 0], "vertex")
    with replacing(path) as scratch:
        plyfile.PlyData([vertices], byte_order="<").write(str(scratch))


def splat_columns(geometry: Mapping[str, Tensor], colours: Float[Tensor, "N K 3"]) -> dict[str, Tensor]:
    return {
        "x y z": geometry["means"],
        "nx ny nz": torch.zeros_like(geometry["means"]),
        "f_dc_": colours[:, 0],
        "f_rest_": colours[:, 1:].transpose(1, 2).flatten(1),
        "opacity": geometry["opacities"],
        "scale_": geometry["scales"],
        "rot_": torch.nn.functional.normalize(geometry["quats"], dim=-1),
    }
