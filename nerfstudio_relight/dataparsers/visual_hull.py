"""The visual hull of a capture, by space carving. Training starts from it when the capture has no points."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, read_photograph
from nerfstudio_relight.dataparsers.extent import scene_extent
from nerfstudio_relight.dataparsers.photograph import WHOLLY, Photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.points import InitialPoints

_MAX_VIEWS = 48
_SAMPLED_PHOTOGRAPHS = 4
_MIN_RESOLUTION = 32  # voxels along a side
_MAX_RESOLUTION = 80
_SEARCH_MARGIN = 1.3  # the first grid's width over the pictures' width
_PADDING_VOXELS = 2
_NORMAL_BLUR_VOXELS = 1.5

_BLACK = 0.002  # relative to the brightest pixel
_MIN_BLACK_SHARE = 0.3  # of the pixels, for a background to count as black
_MIN_COVERAGE = 0.02  # for a pixel to be in the silhouette
_MIN_VIEW_SHARE = 0.7  # of all views, that must have a voxel in their picture
# The share of those views whose silhouettes must contain it. Without masks, shadows look like background.
_AGREEMENT_WITH_MASKS = 0.97
_AGREEMENT_WITHOUT_MASKS = 0.6


class _Silhouette(NamedTuple):
    """The pixels in which one view may see the object."""

    view: View
    pixels: Bool[Tensor, "H W"]
    is_from_mask: bool


class _VoxelGrid(NamedTuple):
    """A cube of voxels, aligned with the world's axes."""

    low_corner: Float[Tensor, "3"]
    voxel_size: float
    resolution: int

    def centres(self) -> Float[Tensor, "V 3"]:
        steps = torch.arange(self.resolution)
        return self.low_corner + self.voxel_size * (torch.cartesian_prod(steps, steps, steps) + 0.5)

    def fitted_to(self, points: Float[Tensor, "N 3"]) -> "_VoxelGrid":
        padding = _PADDING_VOXELS * self.voxel_size
        low_corner = points.amin(0) - padding
        width = float((points.amax(0) + padding - low_corner).max())
        return _VoxelGrid(low_corner, width / self.resolution, self.resolution)


def has_no_background(frames: list[Frame]) -> bool:
    """Whether the photographs show only the object, because they have masks or a black background."""
    photographs = [read_photograph(frame) for frame in evenly_spaced(frames, _SAMPLED_PHOTOGRAPHS)]
    return all(photograph.coverage is not None or _has_black_background(photograph) for photograph in photographs)


def _has_black_background(photograph: Photograph) -> bool:
    is_black = photograph.linear.amax(-1) <= _BLACK * photograph.linear.max()
    if photograph.valid is not None:
        is_black = is_black[photograph.valid[..., 0] > WHOLLY]
    return bool(is_black.float().mean() > _MIN_BLACK_SHARE)


def visual_hull_points(frames: list[Frame], count: int) -> InitialPoints:
    """`count` random world points inside the visual hull. Without masks, black pixels count as background.

    The points fill the volume, because points on the hull's surface alone would stay there and cover every concavity.
    """
    views = _frames_of_some_views(frames)
    silhouettes = [_silhouette(group) for group in views]
    centre, half_extent, _ = scene_extent([group[0] for group in views])
    resolution = min(max(max(frames[0].size) // 2, _MIN_RESOLUTION), _MAX_RESOLUTION)
    half_width = _SEARCH_MARGIN * half_extent
    grid = _VoxelGrid(centre - half_width, 2 * half_width / resolution, resolution)

    def carve(points: Tensor) -> Tensor:
        inside = _inside_hull(points, silhouettes)
        if not inside.any():
            raise InputError(
                f"{frames[0].image.parent}: no point in space lies on the object in most of the images. Check that the "
                "cameras are camera-to-world in OpenGL axes, and that the masks are white on the object."
            )
        return inside

    # The first pass finds the object's bounds, and the second spends all its voxels within them.
    coarse_centres = grid.centres()
    grid = grid.fitted_to(coarse_centres[carve(coarse_centres)])
    centres = grid.centres()
    occupied = carve(centres)
    gradients = _occupancy_gradients(occupied.view(resolution, resolution, resolution))

    candidates = occupied.nonzero()[:, 0]
    draws = torch.randperm(max(count, len(candidates)))[:count]
    chosen = candidates[draws % len(candidates)]  # voxels repeat only if there are too few
    jitter = grid.voxel_size * (torch.rand(count, 3) - 0.5)
    spacing = grid.voxel_size * (len(candidates) / count) ** (1 / 3)
    normals = normalize(-gradients[chosen], dim=-1, eps=0.1)  # the large eps leaves interior normals short
    return InitialPoints(centres[chosen] + jitter, normals, size=0.7 * spacing, opacity=0.1)


def _frames_of_some_views(frames: list[Frame]) -> list[list[Frame]]:
    by_pose: dict[tuple[float, ...], list[Frame]] = {}
    for frame in frames:
        by_pose.setdefault(frame.camera_to_world, []).append(frame)
    return evenly_spaced(list(by_pose.values()), _MAX_VIEWS)


def _silhouette(frames: list[Frame]) -> _Silhouette:
    """From frames that share one pose: their mask, or else the pixels that are lit in any of a few of them."""
    view = frames[0].view()
    first = read_photograph(frames[0])
    hidden = torch.tensor(False) if first.valid is None else first.valid[..., 0] <= WHOLLY  # the object may be behind
    if first.coverage is not None:
        return _Silhouette(view, (first.coverage[..., 0] > _MIN_COVERAGE) | hidden, is_from_mask=True)
    images = torch.stack([read_photograph(frame).linear for frame in evenly_spaced(frames, _SAMPLED_PHOTOGRAPHS)])
    brightest = images.amax((0, 3))
    return _Silhouette(view, (brightest > _BLACK * brightest.max()) | hidden, is_from_mask=False)


def _inside_hull(points: Float[Tensor, "N 3"], silhouettes: list[_Silhouette]) -> Bool[Tensor, " N"]:
    has_masks = all(silhouette.is_from_mask for silhouette in silhouettes)
    allowed_miss_share = 1 - (_AGREEMENT_WITH_MASKS if has_masks else _AGREEMENT_WITHOUT_MASKS)
    view_counts = torch.zeros(len(points))
    miss_counts = torch.zeros(len(points))
    remaining = torch.arange(len(points))
    for silhouette in silhouettes:
        view = silhouette.view
        pixels, depths = view.to_pixels(points[remaining])
        x, y = pixels.floor().long().unbind(-1)
        in_picture = (depths > 0) & (x >= 0) & (x < view.width) & (y >= 0) & (y < view.height)
        in_silhouette = silhouette.pixels[y.clamp(0, view.height - 1), x.clamp(0, view.width - 1)]
        view_counts[remaining] += in_picture
        miss_counts[remaining] += in_picture & ~in_silhouette
        remaining = remaining[miss_counts[remaining] <= allowed_miss_share * len(silhouettes)]
    return (view_counts >= _MIN_VIEW_SHARE * len(silhouettes)) & (miss_counts <= allowed_miss_share * view_counts)


def _occupancy_gradients(occupied: Bool[Tensor, "R R R"]) -> Float[Tensor, "V 3"]:
    blurred = scipy.ndimage.gaussian_filter(occupied.numpy().astype(np.float32), _NORMAL_BLUR_VOXELS, mode="constant")
    return torch.from_numpy(np.stack(np.gradient(blurred), -1)).flatten(0, 2)
