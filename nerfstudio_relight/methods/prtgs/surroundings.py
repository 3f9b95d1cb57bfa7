"""Training on photographs that show more than the object: where the object is, and what its background may do."""

import math
from dataclasses import dataclass, field

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.capture import Box, Frame, evenly_spaced
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.training.splitting import SplittingDensifier

_DOME_DISTANCE = 4  # times that of the farthest camera
_MOST_CAMERAS = 64
_BACKGROUND_PRIORITY = 0.4  # a background splat needs a gradient larger by 1 over this to be split

# Limits on a splat's standard deviations, as the nearest camera sees them.
_WIDEST_RAD = 0.09
_NARROWEST_PIXELS = 0.35  # of its two longer axes; a finer one shows as a streak in a larger picture
_MOST_ELONGATION = 5  # of its longest axis over the next


def in_box(points: Float[Tensor, "N 3"], box: Box) -> Bool[Tensor, " N"]:
    """Which points lie between a box's lowest and highest corners."""
    lowest, highest = points.new_tensor(box).view(2, 3)
    return ((points >= lowest) & (points <= highest)).all(-1)


@dataclass(frozen=True)
class Surroundings:
    """The object's box, the cameras, and a far dome of splats that stands for all that no photograph shows."""

    box: Box
    centre: Float[Tensor, "3"]
    dome_radius: float
    eyes: Float[Tensor, "F 3"]
    pixel_angle: float
    """The width of a training pixel, in radians."""

    @classmethod
    def of(cls, frames: list[Frame], capture_info: CaptureInfo, box: Box) -> "Surroundings":
        """Those of the training frames. The box is in the scene's frame."""
        views = [frame.view() for frame in evenly_spaced(frames, _MOST_CAMERAS)]
        centre = torch.tensor(capture_info.centre)
        eyes = torch.stack([view.eye for view in views])
        reach = max(float((eyes - centre).norm(dim=-1).max()), capture_info.radius)
        return cls(box, centre, _DOME_DISTANCE * reach, eyes, pixel_angle=1 / max(view.fx for view in views))

    def on_dome(self, points: Float[Tensor, "N 3"]) -> Bool[Tensor, " N"]:
        """Which points are about as far as the dome."""
        return (points - self.centre.to(points)).norm(dim=-1) > 0.9 * self.dome_radius

    def camera_distances(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, "N 1"]:
        """From each point to the nearest camera."""
        return torch.cdist(points, self.eyes.to(points)).amin(-1, keepdim=True).clamp(min=1e-4 * self.dome_radius)


@dataclass
class SurroundingsDensifier(SplittingDensifier):
    """Spends the budget on the object first, keeps the dome, and limits each splat's size by its own distance."""

    surroundings: Surroundings = field(kw_only=True)
    _log_distances: Tensor | None = None
    """From each splat to the nearest camera, as of the last round."""

    def limit_shapes(self, step: int, parameters: nn.ParameterDict) -> None:
        """Clamps the scales in place, so that no splat is a veil before a camera, or a needle."""
        log_scales = parameters["scales"].data
        if self._log_distances is None:
            self._log_distances = self.surroundings.camera_distances(parameters["means"].detach()).log()
        log_scales.clamp_(max=self._log_distances + math.log(_WIDEST_RAD))
        longest = log_scales.amax(-1, keepdim=True)
        narrowest = self._log_distances + math.log(_NARROWEST_PIXELS * self.surroundings.pixel_angle)
        floor = narrowest.maximum(longest - math.log(_MOST_ELONGATION))
        is_thickness = torch.arange(3, device=log_scales.device) == log_scales.argmin(-1, keepdim=True)
        log_scales.copy_(torch.where(is_thickness, log_scales, log_scales.maximum(floor)))

    def _is_needed(self, scores: Float[Tensor, " N"], means: Float[Tensor, "N 3"]) -> Bool[Tensor, " N"]:
        return super()._is_needed(scores, means) | self.surroundings.on_dome(means)

    def _priorities(self, scores: Float[Tensor, " N"], means: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
        self._log_distances = None  # the rows are about to change
        return torch.where(in_box(means, self.surroundings.box), scores, _BACKGROUND_PRIORITY * scores)
