"""Depth maps fused into a truncated signed distance field (Curless and Levoy, 1996)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate, max_pool3d, pad

from nerfstudio_relight.export.mesh.scanning import Scan

# In voxels.
_TRUNCATION = 1.0  # small, so that a view that sees past an outline by mistake cannot outvote the others
_REACH = 5.0  # how far behind its surface a view has a say
_SHELL_THICKNESS = 2.5  # given to a sheet that was seen from one side
_FRONT_BLUR = 0.7
_BACK_BLUR = 1.5
_COARSE_STRIDE = 4
_MARGIN = 2 * _COARSE_STRIDE

_MIN_COSINE = 0.2


class DistanceField(NamedTuple):
    """A grid of signed distances, from -1 inside the object to 1 outside. All its border is outside."""

    values: Float[Tensor, "X Y Z"]
    corner: Float[Tensor, "3"]
    """The world position of the first value."""
    voxel_size: float


def fuse(seen: Sequence[Scan], unseen: Sequence[Scan], resolution: int) -> DistanceField:
    """The solid whose surface the scans show, with `resolution` voxels along its longest side.

    Args:
        seen: Scans from where the capture had cameras, which place the surface. One pixel at least must be covered.
        unseen: Scans from elsewhere, which only cut away what lies well behind that surface.
        resolution: The number of voxels.
    """
    points = torch.cat([scan.points() for scan in seen])
    low = points.amin(0)
    extent = points.amax(0) - low
    voxel_size = float(extent.max()) / resolution
    corner = low - _MARGIN * voxel_size

    coarse_shape = ((extent / voxel_size + 2 * _MARGIN) / _COARSE_STRIDE).ceil().long().add(1).tolist()
    coarse_points = corner + _COARSE_STRIDE * voxel_size * torch.cartesian_prod(*map(torch.arange, coarse_shape))
    coarse_front = _mean_distance(coarse_points, seen, voxel_size, offset=0).view(coarse_shape)
    coarse_back = _mean_distance(coarse_points, unseen, voxel_size, offset=_SHELL_THICKNESS).view(coarse_shape)

    # Only voxels near a surface are worked out one by one. Those near a scanned point count, for a thin part's sake.
    is_outside = torch.maximum(coarse_front, coarse_back) > 0
    holds_points = torch.zeros_like(is_outside)
    holds_points[((points - corner) / (_COARSE_STRIDE * voxel_size)).round().long().unbind(-1)] = True
    is_near = _refined((_dilated(holds_points) | _dilated(is_outside) & _dilated(~is_outside)).float()) > 0.5
    near_points = corner + voxel_size * is_near.nonzero()

    def refine(coarse: Tensor, scans: Sequence[Scan], offset: float, blur: float) -> Tensor:
        values = _refined(coarse)
        values[is_near] = _mean_distance(near_points, scans, voxel_size, offset)
        return torch.from_numpy(ndimage.gaussian_filter(values.numpy(), blur, truncate=2.5))

    front = refine(coarse_front, seen, 0, _FRONT_BLUR)
    back = refine(coarse_back, unseen, _SHELL_THICKNESS, _BACK_BLUR)
    return DistanceField(pad(torch.maximum(front, back), (1,) * 6, value=1.0), corner - voxel_size, voxel_size)


def _mean_distance(points: Float[Tensor, "P 3"], scans: Sequence[Scan], voxel_size: float, offset: float) -> Tensor:
    """The mean over the scans of how far each point lies in front of the surface, less `offset` voxels, truncated.

    A scan says nothing of a point far behind its surface. A point of which no scan says anything is inside.
    """
    total_weight = torch.full((len(points),), 1e-6)
    total = -total_weight
    for scan in scans:
        pixels, depths = scan.view.to_pixels(points)
        column, row = pixels.long().clamp(0, scan.view.width - 1).unbind(-1)
        index = row * scan.view.width + column
        surface_depths = scan.depth.masked_fill(~scan.is_covered, torch.inf).take(index)
        cosines = _view_cosines(scan).take(index)
        # The cosine turns a distance along the ray into one along the surface's normal.
        distances = (surface_depths - depths) * cosines / voxel_size - offset
        weights = cosines * (1 + distances / _REACH).clamp(0, 1)
        total.addcmul_(weights, (distances / _TRUNCATION).clamp(-1, 1))
        total_weight += weights
    return total / total_weight


def _view_cosines(scan: Scan) -> Float[Tensor, "H W"]:
    """About the cosine between each pixel's ray and its surface's normal. It is 1 in an empty pixel."""
    downwards, rightwards = torch.gradient(scan.depth)
    slopes = torch.hypot(downwards, rightwards) * scan.view.fx / scan.depth.clamp(min=1e-30)
    cosines = (1 + slopes**2).rsqrt().clamp(min=_MIN_COSINE)
    return cosines.where(scan.is_covered, 1.0)


def _dilated(mask: Tensor) -> Tensor:
    return max_pool3d(mask[None].float(), 3, stride=1, padding=1)[0] > 0


def _refined(coarse: Tensor) -> Tensor:
    shape = [_COARSE_STRIDE * (side - 1) + 1 for side in coarse.shape]
    return interpolate(coarse[None, None], shape, mode="trilinear", align_corners=True)[0, 0]
