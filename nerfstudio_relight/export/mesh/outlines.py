"""Moving a mesh by a voxel or two, so that its outlines are the splats'.

Training fixes the outlines well. The fused surface lies a little inside them, since a ray that grazes a layer of splats
is stopped further out than one that meets it squarely. And a thin sheet's edge is rounded off, and too thick.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from nerfstudio_relight.export.mesh.scanning import Scan, sample
from nerfstudio_relight.export.mesh.triangles import Mesh

# In voxels.
_SEARCH = 3.0  # how far from an outline a vertex may be to be drawn to it
_RIDGE_DEPTH = 0.5  # how far behind the outermost vertex another may be to move with it
_MAX_STEP = 1.5

_PASSES = 2
_SMOOTHING_ROUNDS = 4
_DAMPING = 0.1  # the weight of the typical move, beside 1 for each view
_MIN_VIEWS = 0.5
_MAX_GRAZING_COSINE = 0.8
_BLOCK = 6  # pixels; the outermost vertex of each such square stands for the mesh's outline there


class _Pulls(NamedTuple):
    """What one view asks of some vertices: each should move by `distances` voxels along its unit world direction."""

    vertices: Int[Tensor, " P"]
    directions: Float[Tensor, "P 3"]
    distances: Float[Tensor, " P"]


def fit_to_outlines(mesh: Mesh, scans: Sequence[Scan], voxel_size: float) -> Mesh:
    """The mesh with each vertex where, by least squares, the scans' outlines want it and its neighbours."""
    fields = [_outline_field(scan) for scan in scans]
    averaging = mesh.neighbour_averaging()
    normals = torch.from_numpy(mesh.vertex_normals()).float()
    for _ in range(_PASSES):
        positions = torch.from_numpy(mesh.positions).float()
        equations = torch.zeros(len(positions), 3, 4)  # the normal equations, with the right-hand side last
        for scan, field in zip(scans, fields):
            pulls = _pulls(positions, normals, scan, field, voxel_size)
            rows = torch.cat([pulls.directions, pulls.distances[:, None]], -1)
            equations.index_add_(0, pulls.vertices, pulls.directions[:, :, None] * rows[:, None])
        smoothed = equations.flatten(1).numpy()
        for _ in range(_SMOOTHING_ROUNDS):
            smoothed = averaging @ smoothed
        steps = _steps(smoothed.reshape(-1, 3, 4), normals.numpy())
        mesh = mesh._replace(positions=mesh.positions + voxel_size * steps)
    return mesh


def _steps(equations: Float[np.ndarray, "V 3 4"], normals: Float[np.ndarray, "V 3"]) -> Float[np.ndarray, "V 3"]:
    """Each vertex's move, in voxels. One that is on no outline goes outwards as far as the others typically do."""
    matrices, wishes = np.split(equations, [3], axis=-1)
    inverses = np.linalg.inv(matrices + _DAMPING * np.eye(3))
    steps = (inverses @ wishes)[..., 0]
    is_on_outline = np.trace(matrices, axis1=1, axis2=2) > _MIN_VIEWS
    if is_on_outline.any():
        growth = max(np.median((steps * normals).sum(-1)[is_on_outline]), 0)
        steps += _DAMPING * growth * (inverses @ normals[..., None])[..., 0]
    return steps / np.maximum(np.linalg.norm(steps, axis=-1, keepdims=True) / _MAX_STEP, 1)


def _outline_field(scan: Scan) -> Float[Tensor, "H W 3"]:
    """How many pixels each pixel lies outside the outline, negative inside; then that distance's x and y slopes."""
    is_covered = scan.is_covered.numpy()
    outside = ndimage.distance_transform_edt(~is_covered) - 0.5
    inside = ndimage.distance_transform_edt(is_covered) - 0.5
    distances = ndimage.gaussian_filter(np.where(is_covered, -inside, outside), 1.0)
    downwards, rightwards = np.gradient(distances)
    return torch.from_numpy(np.stack([distances, rightwards, downwards], -1)).float()


def _pulls(positions: Tensor, normals: Tensor, scan: Scan, field: Tensor, voxel_size: float) -> _Pulls:
    """A vertex outside the outline is pulled back to it. Where the mesh falls short, its outermost are pulled out."""
    view = scan.view
    grazing = ((normals @ view.back).abs() < _MAX_GRAZING_COSINE).nonzero()[:, 0]
    pixels, depths = view.to_pixels(positions[grazing])
    samples = sample(field, pixels)
    distances = samples[:, 0] * depths / (view.fx * voxel_size)
    near = ((distances.abs() < _SEARCH) & ((pixels > 1) & (pixels < view.width - 1)).all(-1)).nonzero()[:, 0]
    vertices = grazing[near]
    distances = distances[near]
    right, up, _ = view.rotation.T
    outwards = normalize(samples[near, 1:2] * right - samples[near, 2:] * up, dim=-1)

    coverage = avg_pool2d(scan.is_covered[None].float(), _BLOCK, ceil_mode=True)[0]
    column, row = (pixels[near] // _BLOCK).long().unbind(-1)
    blocks = row * coverage.shape[1] + column
    outermost = torch.full((coverage.numel(),), -torch.inf).scatter_reduce(0, blocks, distances, "amax")[blocks]
    holds_outline = (coverage.take(blocks) - 0.5).abs() < 0.35
    is_on_ridge = holds_outline & (distances > outermost - _RIDGE_DEPTH)
    wanted = -torch.maximum(distances, outermost.clamp(max=0))
    is_pulled = (is_on_ridge | (distances > 0)) & ((outwards * normals[vertices]).sum(-1) > 0)
    return _Pulls(vertices[is_pulled], outwards[is_pulled], wanted[is_pulled])
