"""What a scene keeps of its capture's cameras: which way is up, and some views to show it from."""

import math
import typing

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, is_single_view
from nerfstudio_relight.lighting.environment import UpAxis
from nerfstudio_relight.scenes.capture_info import CaptureInfo

_MAX_STORED_VIEWS = 128
_HOME_ELEVATION_DEG = 25


def capture_info_of(frames: list[Frame], centre: Float[Tensor, "3"], radius: float) -> CaptureInfo:
    """The record of these frames' cameras, for an object inside the given world sphere. It lists no lights."""
    stored_frames = [_home_frame(frames), *evenly_spaced(frames, _MAX_STORED_VIEWS)]
    distinct_views = tuple(dict.fromkeys(frame.upright_view().numbers() for frame in stored_frames))
    return CaptureInfo(tuple(centre.tolist()), radius, up=_up_axis(frames), views=distinct_views, lights=(), gain=1.0)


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
