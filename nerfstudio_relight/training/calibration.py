"""Learned corrections to the training lights and cameras. Held-out frames have none, and never take part."""

import dataclasses
from collections.abc import Hashable, Iterable

import torch
from jaxtyping import Float
from nerfstudio.cameras.lie_groups import exp_map_SO3xR3
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.sh import sh_basis


def _numbered(keys: Iterable[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


class Calibration(nn.Module):
    """Frames that share a light, or a camera, share its correction."""

    table: Tensor

    def __init__(self, frames: list[Frame]) -> None:
        super().__init__()
        self._light_of = _numbered(frame.light for frame in frames)
        self._view_of = _numbered(frame.camera_to_world for frame in frames)
        lights = dict.fromkeys(frame.light for frame in frames if frame.light)
        self.register_buffer("table", light_table(lights), persistent=False)
        self.lights = nn.Parameter(torch.zeros(len(lights), 4))
        """A shift in units of the light's distance, and the logarithm of a gain."""
        self.cameras = nn.Parameter(torch.zeros(max(self._view_of) + 1, 6))
        """A shift in scene radii, and a turn about the scene's centre."""

    def light_rows(self, centre: Tensor) -> Float[Tensor, "L 8"]:
        """All the lights, corrected.

        A correction that varies smoothly over the rig would trade against the learned transfer, and leave other lights
        wrong. So the smooth part is taken out, and a change of distance keeps the irradiance at the centre.
        """
        if not self.lights.requires_grad:
            return self.table
        vectors, is_point, rgb, spread = self.table.split([3, 1, 3, 1], -1)
        offsets = vectors - is_point * centre
        smooth = sh_basis(offsets, 0 if len(offsets) < 12 else 1)
        shifts, gains = (self.lights - smooth @ (torch.linalg.pinv(smooth, rtol=1e-3) @ self.lights)).split([3, 1], -1)
        lengths = offsets.norm(dim=-1, keepdim=True)
        moved = offsets + shifts * lengths
        gains = gains.exp() * (moved.norm(dim=-1, keepdim=True) / lengths) ** (2 * is_point)
        return torch.cat([moved + is_point * centre, is_point, rgb * gains, spread], -1)

    def light_of(self, frame_index: int, centre: Tensor) -> Float[Tensor, "1 8"]:
        return self.light_rows(centre)[self._light_of[frame_index]][None]

    def view_of(self, frame_index: int, view: View, centre: Tensor, radius: float) -> View:
        """The corrections average to none, so that the scene stays in the frame that held-out cameras use."""
        motion = exp_map_SO3xR3((self.cameras[self._view_of[frame_index]] - self.cameras.mean(0))[None])[0]
        pose = view.turned(motion[:, :3], centre).camera_to_world + nn.functional.pad(motion[:, 3:] * radius, (3, 0))
        return dataclasses.replace(view, camera_to_world=pose)
