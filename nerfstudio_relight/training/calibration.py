"""Learned corrections to the training lights and cameras. Held-out frames are never corrected."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import torch
from jaxtyping import Float
from nerfstudio.cameras.lie_groups import exp_map_SO3xR3
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.sh import sh_basis

_MIN_LIGHTS_FOR_LINEAR_TREND = 12


def _group_indices(keys: Iterable[Hashable]) -> list[int]:
    """An index for each key, shared by equal keys and counted in order of first appearance."""
    indices: dict[Hashable, int] = {}
    return [indices.setdefault(key, len(indices)) for key in keys]


class Calibration(nn.Module):
    """One correction for each distinct light and each distinct camera pose among the training frames."""

    table: Tensor
    """The capture's distinct lights, uncorrected, as `LightTable.packed`."""
    spread: Tensor
    """Each distinct camera's offset from their mean position, scaled so that the squares sum to 1. [C, 3]"""

    def __init__(self, frames: list[Frame]) -> None:
        super().__init__()
        self._light_indices = _group_indices(frame.light for frame in frames)
        self._camera_indices = _group_indices(frame.camera_to_world for frame in frames)
        distinct_lights = dict.fromkeys(frame.light for frame in frames if frame.light)
        self.register_buffer("table", light_table(distinct_lights).packed, persistent=False)
        positions = {frame.camera_to_world: frame.camera_position() for frame in frames}
        eyes = torch.tensor(list(positions.values()), dtype=torch.float64)
        spread = nn.functional.normalize((eyes - eyes.mean(0)).flatten(), dim=0).view(-1, 3)
        self.register_buffer("spread", spread.float(), persistent=False)
        self.lights = nn.Parameter(torch.zeros(len(distinct_lights), 4))
        """For each light, a translation [3] in units of its distance, and the logarithm of a gain [1]."""
        self.cameras = nn.Parameter(torch.zeros(max(self._camera_indices) + 1, 6))
        """For each camera, a translation [3] in scene radii, and a rotation vector [3] about the scene's centre."""

    def corrected_lights(self, centre: Float[Tensor, "3"]) -> LightTable:
        """All the distinct lights, corrected, for a scene whose centre is `centre`.

        The learned transfer could absorb a correction that varies smoothly over the rig, and would then be wrong under
        other lights. So that trend is subtracted, and a change of distance keeps the irradiance at the centre.
        """
        lights = LightTable(self.table)
        if not self.lights.requires_grad:
            return lights
        offsets = lights.vector - lights.is_point * centre
        trend_degree = 0 if len(lights) < _MIN_LIGHTS_FOR_LINEAR_TREND else 1
        basis = sh_basis(offsets, trend_degree)
        trend = basis @ (torch.linalg.pinv(basis, rtol=1e-3) @ self.lights)
        translations, log_gains = (self.lights - trend).split([3, 1], -1)

        distances = offsets.norm(dim=-1, keepdim=True)
        new_offsets = offsets + translations * distances
        gains = log_gains.exp()
        distance_ratios = new_offsets.norm(dim=-1, keepdim=True) / distances
        gains = gains * distance_ratios ** (2 * lights.is_point)
        vectors = new_offsets + lights.is_point * centre
        return LightTable.pack(vectors, lights.is_point, lights.colour * gains, lights.spread)

    def light_of(self, frame_index: int, centre: Float[Tensor, "3"]) -> LightTable:
        """The corrected light of one training frame, as a table of one row."""
        return self.corrected_lights(centre)[self._light_indices[frame_index]]

    def view_of(self, frame_index: int, view: View, centre: Float[Tensor, "3"], radius: float) -> View:
        """The corrected `view` of one training frame, for a scene inside the given world sphere.

        What all corrections have in common is subtracted: a shift, a turn and a change of scale. The scene would follow
        those, and leave the world frame that held-out cameras use.
        """
        index = self._camera_indices[frame_index]
        corrections = self.cameras.detach()
        expansion = (corrections[:, :3] * self.spread).sum()
        common = corrections.mean(0) + nn.functional.pad(expansion * self.spread[index], (0, 3))
        correction = self.cameras[index] - common
        motion = exp_map_SO3xR3(correction[None])[0]
        rotated_pose = view.turned(motion[:, :3], pivot=centre).camera_to_world
        translation = motion[:, 3:] * radius
        return dataclasses.replace(view, camera_to_world=rotated_pose + nn.functional.pad(translation, (3, 0)))


class RowAdagrad(torch.optim.Optimizer):
    """AdaGrad with one sum of squares for each row, for corrections that get only a few gradients in a whole run.

    A row's first step has the length `lr`. Adam would move each of a camera's six numbers that far, and so add noise
    to those that a photograph hardly shows.
    """

    def __init__(self, params: Iterable[Tensor], lr: float, eps: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "eps": eps, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for parameter in group["params"]:
            if parameter.grad is None or group["lr"] == 0:
                continue
            is_seen = (parameter.grad != 0).any(-1, keepdim=True)
            gradient = parameter.grad + group["weight_decay"] * parameter * is_seen
            squares = self.state[parameter].setdefault("sum", parameter.new_zeros(len(parameter), 1))
            squares += gradient.square().sum(-1, keepdim=True)
            parameter -= group["lr"] * gradient / (squares.sqrt() + group["eps"]).clamp(min=1e-30)
