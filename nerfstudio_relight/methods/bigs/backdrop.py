"""The table and the room in a flash capture, which lie outside the scene's bounding sphere.

With no splats of their own, they would be painted on a bowl around the object, which would shadow it.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, read_photograph
from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.training.stereo import GreyPicture, stereo_partners, swept_points

_MOST_FRAMES = 48
_STEREO_SIDE = 200  # in pixels
_SWEPT_DEPTHS = (0.4, 5.0)  # in units of a camera's distance to the centre
_LEAST_CORRELATION = 0.6
_POINT_SIZE = 0.02  # in scene radii, inside the bounding sphere
_OPACITY = 0.3
_SIZE_EXPONENT = 1.5


def stereo_points(frames: list[Frame], centre: Float[Tensor, "3"], radius: float, count: int) -> InitialPoints:
    """Up to `count` world points where stereo finds a surface behind a random pixel. Each faces its camera."""
    small_frames = [
        frame.downscaled(max(1, max(frame.size) / _STEREO_SIDE)) for frame in evenly_spaced(frames, _MOST_FRAMES)
    ]
    pictures = [GreyPicture(each.view(), read_photograph(each).linear.mean(-1).relu().sqrt()) for each in small_frames]
    nearest, farthest = _SWEPT_DEPTHS
    points = []
    normals = []
    for picture in pictures:
        view = picture.view
        pixels = torch.rand(max(count // len(pictures), 1), 2) * torch.tensor([view.width, view.height])
        distance = float((view.eye - centre).norm())
        partners = stereo_partners(picture, pictures, centre)
        swept, correlations = swept_points(picture, partners, pixels, nearest * distance, farthest * distance)
        points.append(swept[correlations > _LEAST_CORRELATION])
        normals.append(normalize(view.eye - points[-1], dim=-1))
    return InitialPoints(torch.cat(points), torch.cat(normals), _POINT_SIZE * radius, _OPACITY)


def log_size_allowance(means: Float[Tensor, "N 3"], centre: Float[Tensor, "3"], radius: float) -> Float[Tensor, "N 1"]:
    """The logarithm of how much larger a splat may be than those on the object: 0 inside the bounding sphere."""
    distances = (means - centre).norm(dim=-1, keepdim=True)
    return _SIZE_EXPONENT * (distances.clamp(min=radius).log() - math.log(radius))
