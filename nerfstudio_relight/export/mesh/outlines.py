"""Moving a mesh by a fraction of a voxel, so that its outlines are the splats'.

Training fixes the outlines well. The fused surface lies a little inside them, since a ray that grazes a layer of splats
is stopped further out than one that meets it squarely. And a thin sheet's edge is too thick for them.
"""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from scipy import ndimage
from torch import Tensor

from nerfstudio_relight.export.mesh.scanning import Scan, sample
from nerfstudio_relight.export.mesh.triangles import Mesh

# In voxels.
_MAX_GROWTH = 1.0
_MAX_CUT = 1.5
_TOLERANCE = 0.3
_SEARCH = 3.0  # how far from an outline a vertex may be to count as on it

_MAX_GRAZING_COSINE = 0.7
_BLOCK = 6  # pixels; the outermost vertex of each such square stands for the mesh's outline there
_SMOOTHING_ROUNDS = 2


def fit_to_outlines(mesh: Mesh, scans: Sequence[Scan], voxel_size: float) -> Mesh:
    """The mesh, grown by its median gap to the scans' outlines, and then cut back where it passes one."""
    normals = mesh.vertex_normals()
    positions = torch.from_numpy(mesh.positions).float()
    float_normals = torch.from_numpy(normals).float()
    excess = torch.full((len(positions),), -torch.inf)
    gaps = [torch.zeros(1)]
    for scan in scans:
        grazing = ((float_normals @ scan.view.back).abs() < _MAX_GRAZING_COSINE).nonzero()[:, 0]
        pixels, depths = scan.view.to_pixels(positions[grazing])
        distances = sample(_outline_distances(scan), pixels)[:, 0] * depths / (scan.view.fx * voxel_size)
        is_near = (distances.abs() < _SEARCH) & ((pixels > 0) & (pixels < scan.view.width)).all(-1)
        excess.scatter_reduce_(0, grazing[is_near], distances[is_near], "amax")
        gaps.append(-_outermost(pixels[is_near], distances[is_near], scan))
    growth = float(torch.cat(gaps).median().clamp(0, _MAX_GROWTH))
    shifts = growth - (excess + growth - _TOLERANCE).clamp(0, _MAX_CUT).numpy()[:, None]
    averaging = mesh.neighbour_averaging()
    for _ in range(_SMOOTHING_ROUNDS):
        shifts = averaging @ shifts
    return mesh._replace(positions=mesh.positions + voxel_size * shifts * normals)


def _outline_distances(scan: Scan) -> Float[Tensor, "H W 1"]:
    """How many pixels each pixel's centre lies outside the outline. It is negative inside."""
    is_covered = scan.is_covered.numpy()
    outside = ndimage.distance_transform_edt(~is_covered) - 0.5
    inside = ndimage.distance_transform_edt(is_covered) - 0.5
    distances = ndimage.gaussian_filter(np.where(is_covered, -inside, outside), 1.0)
    return torch.from_numpy(distances).float()[..., None]


def _outermost(pixels: Float[Tensor, "P 2"], distances: Float[Tensor, " P"], scan: Scan) -> Tensor:
    """The largest of the distances in each block of pixels that has some, and that is about half covered."""
    coverage = torch.nn.functional.avg_pool2d(scan.is_covered[None].float(), _BLOCK, ceil_mode=True)[0]
    column, row = (pixels // _BLOCK).long().unbind(-1)
    largest = torch.full((coverage.numel(),), -torch.inf)
    largest.scatter_reduce_(0, row * coverage.shape[1] + column, distances, "amax")
    return largest[largest.isfinite() & ((coverage.flatten() - 0.5).abs() < 0.25)]
