"""What PRTGS trains when: geometry and normals first, and then, with those frozen, materials and the light."""

import math
from dataclasses import dataclass

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.methods.plan import SplatPlan, SplatStepCost, divided_among_processes
from nerfstudio_relight.methods.prtgs.config import PrtgsModelConfig
from nerfstudio_relight.methods.quality import QUALITY_FACTORS
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.training.densification import BudgetDensifier

_SURFACE_LOSS_START = 0.15  # a share of the geometry stage
_SUN_START = 0.12  # a share of the materials stage
_INITIAL_SMOOTHNESS_FACTOR = 4
_WIDEST_SPLAT = 2.5  # `BudgetDensifier` gives the unit

# Factors on the learning rates at the end of a stage.
_FINAL_MEANS_FACTOR = 0.02
_FINAL_GEOMETRY_FACTOR = 0.2
_FINAL_MATERIALS_FACTOR = 0.1


@dataclass(frozen=True)
class PrtgsPlan(SplatPlan):
    """A training run of PRTGS."""

    materials_start: int
    """The first step of the second stage, at which the geometry is frozen."""
    spectral_restart_step: int | None
    """The step at which the spectral fit replaces the materials of which it is certain, or None for never."""
    propagation_step: int | None
    """The step at which uncertain splats take the materials of certain ones, or None for never."""

    step_cost = SplatStepCost(fixed=40e-3, per_splat=0.8e-6, per_pixel=0.11e-6)

    def has_surface_loss(self, step: int) -> bool:
        """Whether a step of the geometry stage trains the normals. They wait until the depth means something."""
        return step >= _SURFACE_LOSS_START * self.materials_start

    def has_sun(self, step: int) -> bool:
        """Whether the light has a sun. It waits until the sky shows where the sun should be."""
        return self._materials_progress(step) >= _SUN_START

    def smoothness_factor(self, step: int) -> float:
        """What the weight of the materials' smoothness is multiplied by.

        It starts high, so that the light has to explain the shading before the albedo can, and ends low, so that the
        albedo gets its detail.
        """
        exponent = min(1, 1.4 - 2.6 * self._materials_progress(step))
        return _INITIAL_SMOOTHNESS_FACTOR**exponent

    def geometry_rate_factor(self, group: str, step: int) -> float:
        """The factor on a learning rate in the first stage. Means decay throughout, and the rest in its second half."""
        progress = step / self.materials_start
        if group == "means":
            return _FINAL_MEANS_FACTOR**progress
        return _FINAL_GEOMETRY_FACTOR ** max(0, 2 * progress - 1)

    def materials_rate_factor(self, step: int) -> float:
        """The factor on every learning rate in the second stage, which decays in that stage's second half."""
        return _FINAL_MATERIALS_FACTOR ** max(0, 2 * self._materials_progress(step) - 1)

    def _materials_progress(self, step: int) -> float:
        """From 0 to 1 over the second stage, and negative before it."""
        return (step - self.materials_start) / (self.steps - self.materials_start)


def make_plan(
    config: PrtgsModelConfig,
    frames: list[Frame],
    capture_info: CaptureInfo,
    *,
    steps: int | None,
    on_gpu: bool,
    object_only: bool,
) -> PrtgsPlan:
    """The plan for training on `frames` for `steps`, or for a number that suits the device.

    `object_only` says that the photographs have no background. A background needs splats of unlimited size.
    """
    standard_steps = 40_000 if on_gpu else 4000
    steps = steps or divided_among_processes(round(standard_steps * QUALITY_FACTORS[config.quality].splat_steps))
    materials_start = min(round(steps * config.geometry_share), steps - 1)
    densifier = BudgetDensifier(
        budget=splat_budget(config, frames, on_gpu=on_gpu),
        first_step=materials_start // 20,
        last_step=materials_start * 3 // 4,
        radius=capture_info.radius,
        widest=_WIDEST_SPLAT if object_only else math.inf,
    )
    # The spectral fit needs the light, which has taken shape after 30% of the second stage.
    light_is_known = round(0.7 * materials_start + 0.3 * steps)
    return PrtgsPlan(
        steps=steps,
        densifier=densifier,
        materials_start=materials_start,
        spectral_restart_step=light_is_known if config.spectral_start else None,
        propagation_step=steps - 1 if config.lend_materials else None,
    )


def splat_budget(config: PrtgsModelConfig, frames: list[Frame], *, on_gpu: bool) -> int:
    """The number of splats to grow to: the user's, or one that suits the quality, the device and the images' size."""
    if config.max_primitives:
        return config.max_primitives
    factor = QUALITY_FACTORS[config.quality].splats
    if on_gpu:
        return round(500_000 * factor)
    pixel_count = math.prod(frames[0].size)
    return round(min(max(pixel_count // 3, 20_000 * factor), 45_000 * factor))
