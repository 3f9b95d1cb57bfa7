"""From a distance field to a clean, dense mesh."""

import numpy as np
from scipy import ndimage
from skimage.measure import marching_cubes

from nerfstudio_relight.export.mesh.fusion import DistanceField
from nerfstudio_relight.export.mesh.triangles import Mesh

_SPECK_SHARE = 0.001  # of the largest piece's volume
_SMOOTHING_ROUNDS = 4
_TAUBIN_STEPS = (0.5, -0.53)


def extract_surface(field: DistanceField) -> Mesh:
    """The field's zero level in the world frame, without specks or cavities. The field must have a negative value."""
    values = _without_specks_or_cavities(field.values.numpy())
    voxels, triangles, _, _ = marching_cubes(values, 0.0)
    mesh = _smoothed(Mesh(voxels.astype(np.float64), triangles))
    return mesh._replace(positions=field.corner.numpy() + field.voxel_size * mesh.positions)


def _without_specks_or_cavities(values: np.ndarray) -> np.ndarray:
    pieces, _ = ndimage.label(values < 0)
    volumes = np.bincount(pieces.ravel())
    volumes[0] = 0  # that label is the outside
    is_solid = (volumes > _SPECK_SHARE * volumes.max())[pieces]
    spaces, _ = ndimage.label(~is_solid)
    is_outside = spaces == spaces[0, 0, 0]
    magnitudes = np.maximum(np.abs(values), 1e-3)  # a value of 0 would make triangles with no area
    return np.where(is_outside, magnitudes, -magnitudes)


def _smoothed(mesh: Mesh) -> Mesh:
    """Taubin's smoothing (1995), which removes the grid's steps and does not shrink the shape."""
    averaging = mesh.neighbour_averaging()
    positions = mesh.positions
    for step in _TAUBIN_STEPS * _SMOOTHING_ROUNDS:
        positions = positions + step * (averaging @ positions - positions)
    return mesh._replace(positions=positions)
