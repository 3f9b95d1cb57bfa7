"""Pictures of the splats from all round, with the depth of the first surface in each pixel."""

from typing import NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import grid_sample, normalize, pad

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.scenes.splats.raster import Projection, Raster, Window
from nerfstudio_relight.scenes.splats.scene import SplatScene

_MAX_SEEN_DIRECTIONS = 48
_SAME_DIRECTION_COSINE = 0.999
_CLOSING_DIRECTIONS = 48  # over the whole sphere
_UNSEEN_COSINE = 0.9  # a direction is unseen if it is further than this from every camera's
_DISTANCE = 4.0  # in radii of the object
_HALF_WIDTH = 1.04  # in radii, so that the picture holds the sphere's outline from that distance

_STRAY_SHARE = 0.0005  # of the splats, which may lie outside the object's sphere
_RADIUS_MARGIN = 1.05
_DEPTH_BINS = 32
_MIN_COVERAGE = 0.5
_MIN_PATCH_COVERAGE = 0.03  # inside a small, see-through patch
_PATCH_WIDTH = 0.025  # as a share of the picture's


class Scan(NamedTuple):
    """What one view sees."""

    view: View
    is_covered: Bool[Tensor, "H W"]
    depth: Float[Tensor, "H W"]
    """Along the camera's axis, in world units. It has no meaning where the pixel is not covered."""
    concentration: Float[Tensor, "H W"]
    """The share of the pixel's opacity that lies near that depth: about 1 on a surface, and small in a cloud."""

    def points(self) -> Float[Tensor, "P 3"]:
        """The world position of each covered pixel."""
        rays = self.view.rays()[self.is_covered]
        distances = self.depth[self.is_covered] / -(rays @ self.view.back)
        return self.view.eye + rays * distances[:, None]


class Scanner:
    """Draws a scene's splats in square views that hold the whole object.

    Attributes:
        seen_directions: Unit world directions from the object, towards some of the capture's cameras. [S, 3]
        unseen_directions: Directions that cover the rest of the sphere. [U, 3]
        radius: Of a sphere that holds all but a few stray splats, in world units.
    """

    def __init__(self, scene: SplatScene) -> None:
        self._splats = scene.splats
        self._up = up_frame(scene.capture_info.up)[2]
        means = scene.splats.means.numpy()
        centre = np.quantile(means, [_STRAY_SHARE, 1 - _STRAY_SHARE], axis=0).mean(0)
        reach = np.linalg.norm(means - centre, axis=-1) + scene.splats.scales.amax(-1).numpy()
        self._centre = torch.from_numpy(centre).float()
        self.radius = _RADIUS_MARGIN * float(np.quantile(reach, 1 - _STRAY_SHARE))

        views = [View.from_numbers(view) for view in scene.capture_info.views]
        to_cameras = torch.stack([view.eye for view in views]) - self._centre
        self._pixel_size = float((to_cameras.norm(dim=-1) / torch.tensor([view.fx for view in views])).median())
        self.seen_directions = _far_apart(normalize(to_cameras, dim=-1), _MAX_SEEN_DIRECTIONS)
        all_round = fibonacci_directions(_CLOSING_DIRECTIONS) @ up_frame(scene.capture_info.up)
        self.unseen_directions = all_round[(all_round @ self.seen_directions.T).amax(-1) < _UNSEEN_COSINE]

    def scan(self, direction: Float[Tensor, "3"], size: int) -> Scan:
        """The surface as it is seen from `direction`, in a picture `size` pixels wide."""
        view = self._view(direction, size)
        raster = self._raster(view)
        # A mean depth would float between two surfaces. So each splat is shared between the two nearest bins of a
        # histogram of depth, and the mean is taken over the bins around the pixel's median.
        nearest = (_DISTANCE - 1) * self.radius
        bin_width = 2 * self.radius / (_DEPTH_BINS - 1)
        places = ((raster.depths - nearest) / bin_width).clamp(0, _DEPTH_BINS - 1)
        shares = (1 - (places[:, None] - torch.arange(_DEPTH_BINS)).abs()).clamp(min=0)
        histogram, alpha = raster.sorted.blend(shares)
        is_covered = (solid_coverage(alpha[..., 0]) > _MIN_COVERAGE) & (alpha[..., 0] > _MIN_PATCH_COVERAGE)
        histogram = histogram[is_covered] / alpha[is_covered]
        median = (histogram.cumsum(-1) < 0.5).sum(-1, keepdim=True).clamp(max=_DEPTH_BINS - 1)
        window = median + torch.tensor([-1, 0, 1])
        weights = pad(histogram, (1, 1)).gather(1, window + 1)

        concentration = torch.zeros(size, size)
        concentration[is_covered] = weights.sum(-1)
        depth = _slant_offsets(raster)
        depth[is_covered] += nearest + bin_width * (weights * window).sum(-1) / weights.sum(-1)
        return Scan(view, is_covered, depth, concentration)

    def draw(self, direction: Float[Tensor, "3"], size: int, values: Float[Tensor, "N C"]) -> Float[Tensor, "H W C"]:
        """The blend of one row of values for each splat, premultiplied by coverage, in the view that `scan` takes."""
        return self._raster(self._view(direction, size)).sorted.blend(values)[0]

    def _view(self, direction: Tensor, size: int) -> View:
        eye = self._centre + _DISTANCE * self.radius * direction
        return View.looking_at(eye, self._centre, self._up, size, _HALF_WIDTH * self.radius)

    def _raster(self, view: View) -> Raster:
        projection = Projection(self._splats, view, pixel_size=self._pixel_size)
        return Raster(projection, Window(0, 0, view.width, view.height))


def solid_coverage(alpha: Float[Tensor, "H W"]) -> Float[Tensor, "H W"]:
    """The coverage with its small dips filled. Splats trained over black may draw dark marks by being see-through."""
    side = 2 * round(_PATCH_WIDTH * len(alpha) / 2) + 1
    closed = cv2.morphologyEx(alpha.contiguous().numpy(), cv2.MORPH_CLOSE, np.ones((side, side), np.uint8))
    # A notch in the outline is no dip.
    is_enclosed = ndimage.binary_fill_holes(alpha.numpy() > _MIN_COVERAGE)
    return torch.where(torch.from_numpy(is_enclosed), torch.from_numpy(closed), alpha)


def sample(image: Float[Tensor, "H W C"], pixels: Float[Tensor, "P 2"]) -> Float[Tensor, "P C"]:
    """The image at pixel coordinates (x right, y down), interpolated bilinearly. It is 0 outside."""
    height, width, _ = image.shape
    grid = pixels * pixels.new_tensor([2 / width, 2 / height]) - 1
    return grid_sample(image.permute(2, 0, 1)[None], grid[None, None], align_corners=False)[0, :, 0].T


def _far_apart(directions: Float[Tensor, "D 3"], most: int) -> Float[Tensor, "S 3"]:
    """Some of the unit directions, by farthest-point sampling."""
    chosen = directions[:1]
    while len(chosen) < most:
        cosine, index = (directions @ chosen.T).amax(-1).min(0)
        if cosine > _SAME_DIRECTION_COSINE:
            break
        chosen = torch.cat([chosen, directions[index, None]])
    return chosen


def _slant_offsets(raster: Raster) -> Float[Tensor, "H W"]:
    """What each pixel's depth gains when splats are taken for slanted planes, and not for their centres."""
    at_corner = -(raster.slopes * raster.means2d).sum(-1, keepdim=True)
    planes, alpha = raster.sorted.blend(torch.cat([at_corner, raster.slopes], -1))
    offset, rightwards, downwards = (planes / alpha.clamp(min=1e-6)).unbind(-1)
    x = torch.arange(raster.window.width) + 0.5
    y = torch.arange(raster.window.height)[:, None] + 0.5
    return offset + rightwards * x + downwards * y
