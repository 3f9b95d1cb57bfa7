"""Which captures become a relief, and what is fitted when."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from nerfstudio_relight.dataparsers.capture import SINGLE_VIEW_DISTANCE, Frame
from nerfstudio_relight.lighting.lights import DirectionalLight
from nerfstudio_relight.methods.plan import Plan
from nerfstudio_relight.methods.quality import QUALITY_FACTORS, Quality

Stage = Literal["shape", "appearance", "pixels"]

_STANDARD_STEPS = 2500
_PIXELS_SHARE = 0.04  # of the steps
_SHAPE_SHARE = 0.32
_STANDARD_CELLS = 800_000
_FEWEST_LIGHTS = 4
_LEAST_SIDE = 2
_DISTANT_POSE = (1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, SINGLE_VIEW_DISTANCE)

# Modelled times, in seconds on two Zen 4 cores.
_SHAPE_STEP = 1e-3
_SHAPE_STEP_PER_CELL = 4e-8
_APPEARANCE_STEP = 1.2e-2
_SOLVING_PER_VALUE = 6e-8


def why_no_relief(frames: list[Frame]) -> str | None:
    """What keeps these frames from becoming a relief, or None if nothing does."""
    if any(frame.camera_to_world != _DISTANT_POSE for frame in frames) or len({frame.size for frame in frames}) > 1:
        return "is not one view from a distant camera, as RTI and DiLiGenT captures are"
    if not all(isinstance(frame.light, DirectionalLight) for frame in frames):
        return "has lights that are not distant"
    if len(frames) < _FEWEST_LIGHTS:
        return f"has fewer than {_FEWEST_LIGHTS} training photographs"
    return f"is under {_LEAST_SIDE} pixels wide" if min(frames[0].size) < _LEAST_SIDE else None


def cell_side(size: tuple[int, int], quality: Quality) -> int:
    """The side, in pixels, of a cell of the height field."""
    most_cells = _STANDARD_CELLS * QUALITY_FACTORS[quality].splats
    return math.ceil(math.sqrt(math.prod(size) / most_cells))


class Position(NamedTuple):
    """Where a step lies in its stage, as the shares of the stage that are done before and after it."""

    stage: Stage
    before: float
    after: float


@dataclass(frozen=True)
class ReliefPlan(Plan):
    """The three stages. However few the steps, the last one solves the pixels."""

    size: tuple[int, int]
    cell: int
    lights: int

    def position(self, step: int) -> Position:
        """Where a step lies."""
        first_pixel_step = self.steps - math.ceil(_PIXELS_SHARE * self.steps)
        first_appearance_step = math.floor(_SHAPE_SHARE * self.steps)
        stages: dict[Stage, range] = {
            "shape": range(first_appearance_step),
            "appearance": range(first_appearance_step, first_pixel_step),
            "pixels": range(first_pixel_step, self.steps),
        }
        for stage, steps in stages.items():
            if step in steps:
                return Position(stage, (step - steps.start) / len(steps), (step + 1 - steps.start) / len(steps))
        return Position("pixels", 1.0, 1.0)

    def step_seconds(self, step: int, pixels: int) -> float:
        stage, before, after = self.position(step)
        if stage == "shape":
            return _SHAPE_STEP + _SHAPE_STEP_PER_CELL * pixels / self.cell**2
        if stage == "appearance":
            return _APPEARANCE_STEP
        return _SOLVING_PER_VALUE * pixels * self.lights * (after - before)

    def size_in_words(self) -> str:
        columns, rows = (math.ceil(side / self.cell) for side in self.size)
        return f"a relief of {math.prod(self.size):,} pixels, with shadows from {columns} x {rows} heights"

    def budget_options(self) -> dict[str, int]:
        return {}


def default_steps(quality: Quality) -> int:
    """The steps of all three stages."""
    return round(_STANDARD_STEPS * QUALITY_FACTORS[quality].splat_steps)
