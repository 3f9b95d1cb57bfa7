"""Where a capture's cameras look, and which way is up."""

import math
import typing
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import UpAxis
from nerfstudio_relight.scenes.capture_info import CaptureInfo


def view_of(frame: Frame) -> View:
    return View.from_numbers(frame.view_numbers())


def evenly_spaced(items: list[Any], most: int) -> list[Any]:
    return [items[index * len(items) // min(most, len(items))] for index in range(min(most, len(items)))]


def is_single_view(frames: list[Frame]) -> bool:
    return len({frame.camera_to_world for frame in frames}) == 1


def looked_at(views: list[View]) -> tuple[Tensor, float]:
    """The point nearest to all the optical axes, and how far from it the pictures reach."""
    eyes = torch.stack([view.eye for view in views]).double()
    axes = torch.stack([view.camera_to_world[:, 2] for view in views]).double()
    across = torch.eye(3) - axes[:, :, None] * axes[:, None]
    # The pseudo-inverse leaves a single view, whose axis says nothing of depth, looking at the origin's depth.
    centre = torch.linalg.pinv(across.sum(0), rtol=1e-4) @ (across @ eyes[..., None]).sum(0)[:, 0]
    reach = [float((view.eye - centre).norm()) * max(view.width / view.fx, view.height / view.fy) / 2 for view in views]
    return centre.float(), float(np.median(reach))


def capture_info_of(frames: list[Frame], centre: Tensor, radius: float) -> CaptureInfo:
    shown = [frames[0] if is_single_view(frames) else _three_quarter_view(frames), *evenly_spaced(frames, 128)]
    views = tuple(dict.fromkeys(view_of(frame).numbers() for frame in shown))
    return CaptureInfo(tuple(centre.tolist()), radius, _up_axis(frames), views, (), 1.0)


def _mean_up(frames: list[Frame]) -> Tensor:
    return (
        torch.tensor([frame.camera_to_world for frame in frames], dtype=torch.float32).view(-1, 3, 4)[:, :, 1].mean(0)
    )


def _up_axis(frames: list[Frame]) -> UpAxis:
    if is_single_view(frames):
        return "+z"  # towards the camera, as for an object that lies under a dome of lights
    up = _mean_up(frames)
    axis = int(up.abs().argmax())
    return typing.cast(UpAxis, ("+" if up[axis] > 0 else "-") + "xyz"[axis])


def _three_quarter_view(frames: list[Frame]) -> Frame:
    """The camera that looks down by nearest to 25 degrees."""
    backs = torch.tensor([frame.camera_to_world[2::4] for frame in frames], dtype=torch.float32)
    return frames[int((backs @ normalize(_mean_up(frames), dim=0) - math.sin(math.radians(25))).abs().argmin())]
