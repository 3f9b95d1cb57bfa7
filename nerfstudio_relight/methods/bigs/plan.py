"""What BiGS trains when. Every event is at a share of the run, so that any number of steps has the same shape."""

import math
from dataclasses import dataclass

from nerfstudio_relight.dataparsers.capture import Frame, is_single_view
from nerfstudio_relight.methods.bigs.config import BigsPaperModelConfig
from nerfstudio_relight.methods.bigs.flash import is_flash
from nerfstudio_relight.methods.bigs.smoothing import NeighbourSmoothing
from nerfstudio_relight.methods.plan import SplatPlan, divided_among_processes
from nerfstudio_relight.methods.quality import QUALITY_FACTORS
from nerfstudio_relight.scenes.bigs.per_splat import ShadingTerms
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.training.densification import BudgetDensifier

_GEOMETRY_GROUPS = ("means", "scales", "quats")

# Shares of the geometry stage.
_SHADOWS_START = 0.25

# Shares of the relighting stage. The paper adds an SH band every 2,000 of its 100,000 steps.
_SHARE_PER_BAND = 0.15
_PAPER_SHARE_PER_BAND = 0.02
_PAPER_INDIRECT_START = 0.7  # until then T_ind is off, so that it cannot absorb the direct light

# Factors on the learning rates.
_FINAL_MEANS_FACTOR = 0.02
_FINAL_FACTOR = 0.1
_PAPER_GEOMETRY_FACTOR = 0.02  # all but frozen, as in the paper's second program

# A splat has one shadow value, so its size is the blur of a shadow's edge. `BudgetDensifier` gives the unit.
_WIDEST_SPLAT = 1.5

_SMOOTHING_RATES: dict[str, float | list[float]] = {
    "direct": [0.002] * 4 + [0.04] * 12,  # SH bands 0 and 1 stand for the normal, which holds fine detail
    "indirect": 0.04,
    "highlight": 0.04,
    "scattering": 0.04,
    "shadowing": 0.04,
}


@dataclass(frozen=True)
class Schedule:
    """The two stages, geometry and relighting, and each step's shading terms and learning rates."""

    kind: str
    """Either "bigs" or "bigs-paper"."""
    steps: int
    geometry_share: float
    single_view: bool
    flash: bool = False
    """Whether the light is on the camera. It then shows no cast shadow, and cannot tell transfer from scattering."""

    @property
    def relighting_start(self) -> int:
        """The first step of the second stage. A single view's geometry is known already, so it comes sooner."""
        shortening = 0.25 if self.single_view else 1
        return round(self.steps * self.geometry_share * shortening)

    def densification_steps(self) -> tuple[int, int]:
        """The step at which densification starts, and that at which it has ended."""
        if self.single_view:
            return 0, 0  # photometric stereo has placed all the splats
        start = self.steps // 30
        if self.kind == "bigs-paper":
            return start, self.relighting_start
        return start, (self.relighting_start + self.steps) // 2

    def shading_terms(self, step: int) -> ShadingTerms:
        """The shading terms that take part in a step, and their SH degrees."""
        relighting_steps = max(self.steps - self.relighting_start, 1)
        progress = (step - self.relighting_start) / relighting_steps  # negative in the geometry stage
        if self.kind == "bigs-paper":
            return _paper_terms(progress)
        if self.flash:
            return ShadingTerms(direct_degree=1, indirect_degree=None, scattering_degree=None, shadows=progress >= 0)
        if progress < 0:
            shadows = step >= _SHADOWS_START * self.relighting_start
            return ShadingTerms(direct_degree=1, indirect_degree=1, scattering_degree=None, shadows=shadows)
        added_bands = int(progress / _SHARE_PER_BAND)
        return ShadingTerms(direct_degree=min(1 + added_bands, 3), indirect_degree=min(2 + added_bands, 3))

    def rate_factor(self, group: str, step: int) -> float:
        """What a group's learning rate is multiplied by. Means decay throughout, and the rest in the second half."""
        if self.kind == "bigs-paper" and group in _GEOMETRY_GROUPS and step >= self.relighting_start:
            return _PAPER_GEOMETRY_FACTOR
        progress = step / self.steps
        if group == "means":
            return _FINAL_MEANS_FACTOR**progress
        return _FINAL_FACTOR ** max(0, 2 * progress - 1)


def _paper_terms(relighting_progress: float) -> ShadingTerms:
    if relighting_progress < 0:
        return ShadingTerms(direct_degree=2, indirect_degree=None, scattering_degree=None)
    degree = min(int(relighting_progress / _PAPER_SHARE_PER_BAND), 4)
    indirect_degree = 4 if relighting_progress >= _PAPER_INDIRECT_START else None
    return ShadingTerms(direct_degree=max(degree, 2), indirect_degree=indirect_degree, scattering_degree=degree)


@dataclass(frozen=True)
class BigsPlan(SplatPlan):
    """A training run of either BiGS method."""

    schedule: Schedule
    smoothing: NeighbourSmoothing | None
    """None for `bigs-paper`, which does not smooth."""


def make_plan(
    config: BigsPaperModelConfig, frames: list[Frame], capture_info: CaptureInfo, *, steps: int | None, on_gpu: bool
) -> BigsPlan:
    """The plan for training on `frames` for `steps`, or for a number that suits the device and the capture."""
    as_published = config.kind == "bigs-paper"
    standard_steps = _standard_steps(config.kind, len(frames), on_gpu=on_gpu)
    steps = steps or divided_among_processes(round(standard_steps * QUALITY_FACTORS[config.quality].splat_steps))
    schedule = Schedule(
        kind=config.kind,
        steps=steps,
        geometry_share=config.geometry_share,
        single_view=is_single_view(frames),
        flash=not as_published and is_flash(frames, capture_info.centre),
    )
    first_step, last_step = schedule.densification_steps()
    densifier = BudgetDensifier(
        budget=splat_budget(config, frames, on_gpu=on_gpu),
        first_step=first_step,
        last_step=last_step,
        radius=capture_info.radius,
        widest=math.inf if as_published else _WIDEST_SPLAT,
    )
    smoothing = None if as_published else NeighbourSmoothing(_SMOOTHING_RATES)
    return BigsPlan(steps=steps, densifier=densifier, schedule=schedule, smoothing=smoothing)


def splat_budget(config: BigsPaperModelConfig, frames: list[Frame], *, on_gpu: bool) -> int:
    """The number of splats to grow to: the user's, or one that suits the quality, the device and the capture."""
    if config.max_primitives:
        return config.max_primitives
    return round(_standard_splats(config.kind, frames, on_gpu=on_gpu) * QUALITY_FACTORS[config.quality].splats)


def _standard_splats(kind: str, frames: list[Frame], *, on_gpu: bool) -> int:
    if on_gpu:
        return 300_000
    single_view = is_single_view(frames)
    if kind == "bigs-paper":
        return 50_000 if single_view else 15_000
    return 110_000 if single_view else 25_000


def _standard_steps(kind: str, image_count: int, *, on_gpu: bool) -> int:
    if on_gpu:
        return 130_000 if kind == "bigs-paper" else 30_000
    most = 4000 if kind == "bigs-paper" else 6000
    return min(max(25 * image_count, 1200), most)
