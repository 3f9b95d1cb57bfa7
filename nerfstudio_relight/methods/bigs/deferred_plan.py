"""What `bigs` trains when, with deferred shading: small images and few splats first, and then more of both.

Every event is at a share of the run, so that any number of steps has the same shape.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, read_photograph
from nerfstudio_relight.methods.bigs.config import BigsPaperModelConfig
from nerfstudio_relight.methods.bigs.smoothing import NeighbourSmoothing
from nerfstudio_relight.methods.plan import SplatPlan, SplatStepCost, divided_among_processes
from nerfstudio_relight.methods.quality import QUALITY_FACTORS
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.training.sampling import MAX_STEP_PIXELS
from nerfstudio_relight.training.splitting import SplittingDensifier

# Shares of the run.
_SHADOWS_START = 0.04
_NORMAL_LOSS_START = 0.1
_NON_LAMBERTIAN_START = 0.1  # until then, nothing but the geometry can explain a change with the view
_CAMERAS_START = 0.08  # until then, there is no shape to align them with
_SHARE_PER_PROBE_BAND = 0.1
_OPACITY_RESETS = (0.12, 0.24)
_DECAY_START = 0.6
_DENSIFICATION_END = 0.65
_ALL_PIXELS_START = 0.92

# The configured learning rates are those of per-splat shading. These are the factors on them.
_RATE_FACTORS = {
    "opacities": 1.5,
    "scales": 2.0,
    "quats": 3.0,
    "cameras": 50.0,
    "albedo": 1.5,
    "direct": 0.3,
    "highlight": 2.0,
    "indirect": 2.0,
}
_NON_LAMBERTIAN_GROUPS = ("direct", "scattering", "indirect")
_FINAL_MEANS_FACTOR = 0.01
_FINAL_FACTOR = 0.05

_SMOOTHING_RATES = {
    "normals": 0.003,
    "direct": 0.04,
    "highlight": 0.04,
    "scattering": 0.04,
    "shadowing": 0.01,
    "indirect": 0.04,
}
_WIDEST_SPLAT = 2.0  # `BudgetDensifier` gives the unit
_COARSEST_SIDE = 160  # in pixels

# At standard quality, on a CPU.
_STEPS_PER_IMAGE = 25
_STEP_LIMITS = (2000, 6000)
_BASE_SPLATS = 15_000
_SPLATS_PER_OBJECT_PIXEL = 0.42
_MOST_SPLATS = 200_000
_GPU_STEPS = 30_000
_GPU_SPLAT_FACTOR = 3

_MOST_INITIAL_SPLATS = 10_000
_SAMPLED_FRAMES = 12
_BLACK = 0.0005  # of a photograph's brightest pixel


@dataclass(frozen=True)
class DeferredPlan(SplatPlan):
    """A training run of `bigs` with deferred shading."""

    densifier: SplittingDensifier
    detail_start: int
    """The first step of the second stage, which sees the photographs at their full training size."""
    halvings: int
    """How many times the photographs are halved at the first step."""
    opacity_resets: tuple[int, ...]
    smoothing: NeighbourSmoothing

    samples_pixels: ClassVar = True
    step_cost: ClassVar = SplatStepCost(fixed=12e-3, per_splat=0.75e-6, per_pixel=0.1e-6)

    def splats_at(self, step: int) -> int:
        return self.densifier.count_at(step)

    def step_seconds(self, step: int, pixels: int) -> float:
        drawn = pixels // (self.downscale(step) * self.stride(step)) ** 2
        return super().step_seconds(step, min(drawn, MAX_STEP_PIXELS))

    def steps_per_reading(self, step: int, pixels: int) -> int:
        return math.ceil(pixels / MAX_STEP_PIXELS)

    def downscale(self, step: int) -> int:
        if step >= self.detail_start:
            return 1
        return 2 ** math.ceil(self.halvings * (1 - step / self.detail_start))

    def stride(self, step: int) -> int:
        """The spacing of the pixels that a step draws. More steps on fewer pixels learn faster, until the last few."""
        is_sparse = self.halvings > 0 and self.detail_start <= step < _ALL_PIXELS_START * self.steps
        return 2 if is_sparse else 1

    def has_shadows(self, step: int) -> bool:
        """Shadows wait until the first fog of splats has thinned."""
        return step >= _SHADOWS_START * self.steps

    def has_normal_loss(self, step: int) -> bool:
        """It costs as much as a large kernel, and does as well on every second step."""
        return step % 2 == 0 and step > _NORMAL_LOSS_START * self.steps

    def probe_degree(self, step: int) -> int:
        """The highest SH band of the probes that takes part."""
        return min(1 + int(step / self.steps / _SHARE_PER_PROBE_BAND), 4)

    def decay(self, step: int) -> float:
        """1 in the first part of the run, and then falling exponentially."""
        return _FINAL_FACTOR ** max(0, (step / self.steps - _DECAY_START) / (1 - _DECAY_START))

    def rate_factor(self, group: str, step: int) -> float:
        """What a group's learning rate is multiplied by. That of the means decays throughout."""
        if group == "means":
            return _FINAL_MEANS_FACTOR ** (step / self.steps)
        if group in _NON_LAMBERTIAN_GROUPS and step < _NON_LAMBERTIAN_START * self.steps:
            return 0
        if group == "cameras" and step < _CAMERAS_START * self.steps:
            return 0
        return _RATE_FACTORS.get(group, 1.0) * self.decay(step)


def make_plan(
    config: BigsPaperModelConfig, frames: list[Frame], capture_info: CaptureInfo, *, steps: int | None, on_gpu: bool
) -> DeferredPlan:
    """The plan for training on `frames` for `steps`, or for a number that suits the device and the capture."""
    fewest_steps, most_steps = _STEP_LIMITS
    standard_steps = _GPU_STEPS if on_gpu else min(max(_STEPS_PER_IMAGE * len(frames), fewest_steps), most_steps)
    steps = steps or divided_among_processes(round(standard_steps * QUALITY_FACTORS[config.quality].splat_steps))
    budget = splat_budget(config, frames, on_gpu=on_gpu)
    densifier = SplittingDensifier(
        budget=budget,
        first_step=steps // 30,
        last_step=round(_DENSIFICATION_END * steps),
        radius=capture_info.radius,
        widest=_WIDEST_SPLAT,
        initial_count=initial_splat_count(budget),
    )
    longest_side = max(max(frame.size) for frame in frames)
    return DeferredPlan(
        steps=steps,
        densifier=densifier,
        detail_start=round(steps * config.geometry_share),
        halvings=max(int(math.log2(longest_side / _COARSEST_SIDE)), 0),
        opacity_resets=tuple(round(share * steps) for share in _OPACITY_RESETS),
        smoothing=NeighbourSmoothing(_SMOOTHING_RATES),
    )


def splat_budget(config: BigsPaperModelConfig, frames: list[Frame], *, on_gpu: bool) -> int:
    """The number of splats to grow to: the user's, or one that follows how many pixels the object covers."""
    if config.max_primitives:
        return config.max_primitives
    standard = min(_BASE_SPLATS + _SPLATS_PER_OBJECT_PIXEL * _object_pixels(frames), _MOST_SPLATS)
    device_factor = _GPU_SPLAT_FACTOR if on_gpu else 1
    return 1000 * round(standard * device_factor * QUALITY_FACTORS[config.quality].splats / 1000)


def initial_splat_count(budget: int) -> int:
    """How many splats fill the visual hull at first."""
    return min(budget // 3, _MOST_INITIAL_SPLATS)


def _object_pixels(frames: list[Frame]) -> float:
    """The mean number of a photograph's pixels that are inside its mask, or with none, that are not black."""
    counts = []
    for frame in evenly_spaced(frames, _SAMPLED_FRAMES):
        photograph = read_photograph(frame)
        brightness = photograph.linear.amax(-1)
        is_object = brightness > _BLACK * brightness.max() if photograph.coverage is None else photograph.coverage > 0
        counts.append(int(is_object.sum()))
    return sum(counts) / len(counts)
