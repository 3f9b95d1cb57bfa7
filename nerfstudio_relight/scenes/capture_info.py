"""What a scene keeps of its capture."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import UpAxis, up_frame


@dataclass(frozen=True)
class CaptureInfo:
    """What a scene remembers of its capture, so that it can be shown without it."""

    centre: tuple[float, ...]
    radius: float
    """Of a sphere that holds the object."""
    up: UpAxis
    views: tuple[tuple[float, ...], ...]
    """Some training cameras, as `View.numbers`. The first shows the object well."""
    lights: tuple[tuple[float, ...], ...]
    """The training lights, as rows of a light table."""
    gain: float
    """Takes the capture's unit of light to its unit of pixel value, so that albedo is of order 1 in any units."""
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The point of the capture's world that all the above, the parameters and every `View` are measured from."""

    def home_view(self) -> View:
        return View.from_numbers(self.views[0])


def capture_info_around(centre: Tensor, radius: float, up: UpAxis) -> CaptureInfo:
    """For a scene that comes with no cameras: some all around it, the first being above and in front."""
    directions = torch.cat([torch.tensor([[0.42, -0.78, 0.46]]), fibonacci_directions(32)]) @ up_frame(up)
    views = (
        View.looking_at(centre + 4 * radius * direction, centre, up_frame(up)[2], 400, radius)
        for direction in directions
    )
    return CaptureInfo(tuple(centre.tolist()), radius, up, tuple(view.numbers() for view in views), (), 1.0)
