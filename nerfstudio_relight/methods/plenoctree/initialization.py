"""The part of the world that a new field covers."""

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced
from nerfstudio_relight.dataparsers.extent import scene_extent
from nerfstudio_relight.dataparsers.visual_hull import has_no_background, visual_hull_points
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.training.framing import capture_info_of

_HULL_POINTS = 20_000
_MOST_SAMPLED_FRAMES = 48
# In scene radii.
_HULL_MARGIN = 0.08
_CUBE_HALF_SIDE = 1.2


def initial_bounds(frames: list[Frame]) -> tuple[Float[Tensor, "2 3"], CaptureInfo]:
    """The field's box, as its lowest and highest world corners, and what the scene remembers of its capture.

    The box is around the visual hull if the photographs have no background, and otherwise around what they look at.
    """
    if has_no_background(frames):
        hull = visual_hull_points(frames, _HULL_POINTS)
        centre, radius = hull.bounds()
        margin = _HULL_MARGIN * radius
        box = torch.stack([hull.points.amin(0) - margin, hull.points.amax(0) + margin])
    else:
        centre, radius, _ = scene_extent(evenly_spaced(frames, _MOST_SAMPLED_FRAMES))
        box = centre + torch.tensor([[-_CUBE_HALF_SIDE], [_CUBE_HALF_SIDE]]) * radius
    return box, capture_info_of(frames, centre, radius)
