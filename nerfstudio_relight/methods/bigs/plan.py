"""What is trained when. Every point in it is a share of the run, so any number of steps has the same shape."""

import math
from dataclasses import dataclass

from nerfstudio_relight.scenes.bigs.base import ShadingTerms

_GEOMETRY = ("means", "scales", "quats")


def default_steps(kind: str, on_gpu: bool, images: int) -> int:
    if on_gpu:
        return 130_000 if kind == "bigs-paper" else 30_000
    return min(max(25 * images, 1200), 4000 if kind == "bigs-paper" else 6000)


def default_budget(kind: str, on_gpu: bool, single_view: bool) -> int:
    if on_gpu:
        return 300_000
    if kind == "bigs-paper":
        return 50_000 if single_view else 15_000
    return 110_000 if single_view else 25_000


@dataclass(frozen=True)
class Schedule:
    kind: str
    steps: int
    geometry_share: float
    single_view: bool
    flash: bool = False
    """A light on the camera shows no cast shadow, and cannot tell transfer from scattering."""

    @property
    def relighting_start(self) -> int:
        """One view's geometry comes from photometric stereo, so its first stage is short."""
        return round(self.steps * self.geometry_share * (0.25 if self.single_view else 1))

    def growth_steps(self) -> tuple[int, int]:
        if self.single_view:
            return 0, 0
        end = self.relighting_start if self.kind == "bigs-paper" else (self.relighting_start + self.steps) // 2
        return self.steps // 30, end

    def widest(self) -> float:
        """A splat has one shadow value, so its size is the blur of a shadow's edge. The paper has no such limit."""
        return math.inf if self.kind == "bigs-paper" else 1.5

    def bands(self, step: int) -> ShadingTerms:
        done = (step - self.relighting_start) / max(self.steps - self.relighting_start, 1)
        if self.kind == "bigs-paper":
            # The paper adds a band every 2,000 of its 100,000 steps, and holds T_ind at zero for 70% of them.
            degree = min(int(done / 0.02), 4)
            return (
                ShadingTerms(2, -1, -1) if done < 0 else ShadingTerms(max(degree, 2), 4 if done >= 0.7 else -1, degree)
            )
        if self.flash:
            return ShadingTerms(1, -1, -1, shadows=done >= 0)
        if done < 0:
            return ShadingTerms(1, 1, -1, shadows=step >= 0.25 * self.relighting_start)
        return ShadingTerms(min(1 + int(done / 0.15), 3), min(2 + int(done / 0.15), 3))

    def rate_factor(self, group: str, step: int) -> float:
        """What a group's learning rate is multiplied by."""
        done = step / self.steps
        if group in _GEOMETRY and self.kind == "bigs-paper" and step >= self.relighting_start:
            return 0.02  # all but frozen, as in the paper's second program
        return 0.02**done if group == "means" else 0.1 ** max(0, 2 * done - 1)
