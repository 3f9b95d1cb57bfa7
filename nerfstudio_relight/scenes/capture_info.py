"""What a scene keeps of its capture."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import UpAxis, up_frame

# For a scene that has no cameras of its own.
_HOME_DIRECTION = (0.42, -0.78, 0.46)  # above and in front, with +z up
_SURROUNDING_VIEWS = 32
_VIEW_DISTANCE = 4  # in scene radii
_VIEW_SIZE = 400  # in pixels


@dataclass(frozen=True)
class CaptureInfo:
    """What a scene remembers of its capture, so that it can be shown without it."""

    centre: tuple[float, ...]
    radius: float
    """With `centre`, the object's bounding sphere, in the capture's units."""
    up: UpAxis
    views: tuple[tuple[float, ...], ...]
    """Some training cameras, as `View.numbers`. The first shows the object well."""
    lights: tuple[tuple[float, ...], ...]
    """The training lights, as `LightTable.rows`."""
    gain: float
    """Converts the capture's unit of light to its unit of pixel value, so that albedo is of order 1 in any units."""
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The point of the capture's world from which these fields, the parameters and every `View` are measured."""
    auto_exposure: bool = False
    """Whether `ns-relight render` meters it under a map. Photographs of a place leave the scale of the albedo open."""

    def home_view(self) -> View:
        """The view that the viewer and `ns-relight render` start from."""
        return View.from_numbers(self.views[0])


def capture_info_around(centre: Tensor, radius: float, up: UpAxis) -> CaptureInfo:
    """A stand-in for a scene that comes with no capture: views from all around its bounding sphere, and no lights."""
    frame = up_frame(up)
    directions = torch.cat([torch.tensor([_HOME_DIRECTION]), fibonacci_directions(_SURROUNDING_VIEWS)]) @ frame
    eyes = [centre + _VIEW_DISTANCE * radius * direction for direction in directions]
    views = [View.looking_at(eye, centre, frame[2], _VIEW_SIZE, radius) for eye in eyes]
    return CaptureInfo(
        centre=tuple(centre.tolist()),
        radius=radius,
        up=up,
        views=tuple(view.numbers() for view in views),
        lights=(),
        gain=1.0,
    )
