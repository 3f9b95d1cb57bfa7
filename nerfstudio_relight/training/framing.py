"""What a scene keeps of its capture's cameras: which way is up, and some views to show it from."""

import dataclasses
import math
import typing

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Box, Frame, evenly_spaced, is_single_view
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import UpAxis, up_frame
from nerfstudio_relight.scenes.capture_info import CaptureInfo

_MAX_STORED_VIEWS = 128
_HOME_ELEVATION_DEG = 25
_MOST_AXIS_TILT_DEG = 20  # a world axis this near to the cameras' up is taken for the vertical
_MEAN_UP_WEIGHT = 0.02  # decides what the cameras' level edges leave open
_WELL_AIMED_DEG = 3  # a camera that is off the centre and off level by less is used as it is
_STEEPEST_LEVELLED_DEG = 80
_BOX_MARGIN = 1.05
_WIDEST_ZOOM = 0.9  # of a photograph's focal length; beyond its edges, little is known


def capture_info_of(frames: list[Frame], centre: Float[Tensor, "3"], radius: float) -> CaptureInfo:
    """The record of these frames' cameras, for an object inside the given world sphere. It lists no lights."""
    home = _home_frame(frames).upright_view()
    if not is_single_view(frames):
        home = _levelled(home, centre, _vertical(frames))
    views = [home, *(frame.upright_view() for frame in evenly_spaced(frames, _MAX_STORED_VIEWS))]
    distinct_views = tuple(dict.fromkeys(view.numbers() for view in views))
    return CaptureInfo(tuple(centre.tolist()), radius, up=_up_axis(frames), views=distinct_views, lights=(), gain=1.0)


def framed_on(box: Box, frames: list[Frame], capture_info: CaptureInfo) -> CaptureInfo:
    """The record with a home view that the object in `box` fills, from the side that was photographed best."""
    lowest, highest = torch.tensor(box).float().view(2, 3)
    centre = (lowest + highest) / 2
    vertical = _vertical(frames)
    offsets = _poses(frames)[:, :, 3] - centre
    directions = normalize(offsets, dim=-1)
    distances = offsets.norm(dim=-1)
    # The mean direction is short if the cameras stand all around, and the elevation then decides.
    elevation_errors = (directions @ vertical - math.sin(math.radians(_HOME_ELEVATION_DEG))).abs()
    nearness = (1 - distances / distances.quantile(0.75)).relu()
    costs = 0.3 * elevation_errors + nearness - directions @ directions.mean(0)
    view = _levelled(frames[int(costs.argmin())].upright_view(), centre, vertical)

    half_width, half_height, _ = (view.rotation.T * (highest - lowest) / 2).norm(dim=-1).tolist()
    pixels_per_unit = min(view.width / half_width, view.height / half_height) / (2 * _BOX_MARGIN)
    focal = max(pixels_per_unit * float((view.eye - centre).norm()), _WIDEST_ZOOM * view.fx)
    home = dataclasses.replace(view, fx=focal, fy=focal, cx=view.width / 2, cy=view.height / 2)
    return dataclasses.replace(capture_info, views=(home.numbers(), *capture_info.views[1:]))


def _levelled(view: View, target: Float[Tensor, "3"], vertical: Float[Tensor, "3"]) -> View:
    """The camera, turned where it stands to look at `target` with a level horizon. One that cannot see it is kept."""
    pixels, depths = view.to_pixels(target[None])
    x, y = pixels[0].tolist()
    if not (depths[0] > 0 and 0 < x < view.width and 0 < y < view.height):
        return view
    back = normalize(view.eye - target, dim=0)
    is_steep = abs(back @ vertical) > math.sin(math.radians(_STEEPEST_LEVELLED_DEG))
    up = view.rotation[:, 1] if is_steep else vertical
    right = normalize(torch.linalg.cross(up, back), dim=0)
    pose = torch.stack([right, torch.linalg.cross(back, right), back, view.eye], 1)
    axis_cosines = (pose[:, :3] * view.rotation).sum(0)
    if axis_cosines.min() > math.cos(math.radians(_WELL_AIMED_DEG)):
        return view
    return dataclasses.replace(view, camera_to_world=pose, cx=view.width / 2, cy=view.height / 2)


def _vertical(frames: list[Frame]) -> Float[Tensor, "3"]:
    """The unit world direction that is up. A camera is held with its top edge level, however far it looks down."""
    mean_up = normalize(_mean_up(frames), dim=0)
    rights = _poses(frames)[:, :, 0]
    tilts = rights.T @ rights / len(rights) - _MEAN_UP_WEIGHT * torch.outer(mean_up, mean_up)
    vertical = torch.linalg.eigh(tilts).eigenvectors[:, 0]
    vertical = vertical if vertical @ mean_up >= 0 else -vertical
    axis = up_frame(_up_axis(frames))[2]
    return axis if max(axis @ vertical, axis @ mean_up) > math.cos(math.radians(_MOST_AXIS_TILT_DEG)) else vertical


def _poses(frames: list[Frame]) -> Float[Tensor, "F 3 4"]:
    return torch.stack([frame.upright_view().camera_to_world for frame in frames])


def _mean_up(frames: list[Frame]) -> Float[Tensor, "3"]:
    return _poses(frames)[:, :, 1].mean(0)


def _up_axis(frames: list[Frame]) -> UpAxis:
    if is_single_view(frames):
        return "+z"  # towards the camera, as for an object that lies under a dome of lights
    up = _mean_up(frames)
    axis = int(up.abs().argmax())
    sign = "+" if up[axis] > 0 else "-"
    return typing.cast(UpAxis, sign + "xyz"[axis])


def _home_frame(frames: list[Frame]) -> Frame:
    """The frame that a scene is first shown from: the one that looks down by nearest to the home elevation."""
    if is_single_view(frames):
        return frames[0]
    back_directions = _poses(frames)[:, :, 2].contiguous()
    elevation_sines = back_directions @ normalize(_mean_up(frames), dim=0)
    errors = (elevation_sines - math.sin(math.radians(_HOME_ELEVATION_DEG))).abs()
    return frames[int(errors.argmin())]
