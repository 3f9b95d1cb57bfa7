"""What PRTGS trains when: geometry and normals first, and then materials and the light."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.methods.plan import SplatPlan, SplatStepCost, divided_among_processes
from nerfstudio_relight.methods.prtgs.config import PrtgsModelConfig
from nerfstudio_relight.methods.prtgs.surroundings import Surroundings, SurroundingsDensifier
from nerfstudio_relight.methods.quality import QUALITY_FACTORS
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.training.splitting import SplittingDensifier

# Shares of the geometry stage.
_SURFACE_LOSS_START = 0.15
_VIEW_DEPENDENCE_START = 0.15  # until then, only geometry and exposure can explain a change with the view
_UNEVENNESS_LOSS_START = 0.4
_OPACITY_RESETS = (0.2,)
_DETAIL_START = 0.35

# Shares of the materials stage.
_SKY_CORRECTION_START = 0.1  # until then the sky is nearly uniform
_SUN_SEARCHES = (0.12, 0.2, 0.28)
_SMOOTHNESS_FALL_START = 0.15
_SPECTRAL_RESTART = 0.3  # the spectral fit needs the light, which has taken shape by then
_GEOMETRY_END = 0.7
_MOVING_START = 0.3
_MOVING_TRACINGS = (0.55, 0.85)  # with shading at each pixel; the splats stop at the last
_ALL_PIXELS_START = 0.85
_GLOSS_END = 0.85  # with shading at each pixel, roughness and metallic are then final

_FEWEST_STEPS_AFTER_RESET = 300  # of the geometry stage; with fewer, the splats would stay faint
_COARSEST_SIDE = 160  # in pixels
_WIDEST_SPLAT = 2.0  # `BudgetDensifier` gives the unit

# The time of a step of the second stage, over that of the first.
_PIXEL_SHADING_COST = 3.5
_SPLAT_SHADING_COST = 2.0

_BACKGROUND_COST = 2.0  # on the time of any step: every pixel is covered, and by wider splats

# At standard quality.
_STEPS_PER_IMAGE = 60
_STEP_LIMITS = (2000, 4000)
_GPU_STEPS = 40_000

# On the configured learning rates, which BiGS shares.
_RATE_FACTORS = {"opacities": 1.5, "scales": 2.0, "quats": 3.0, "view_dependence": 4.0}
# The same for the second stage, with shading at each pixel.
_MOVING_RATE_FACTORS = {
    "means": 0.15,
    "opacities": 1.0,
    "scales": 1.0,
    "quats": 1.5,
    "normals": 0.3,
    "roughness": 0.5,
    "metallic": 0.5,
}

_GLOSS_GROUPS = ("roughness", "metallic", "groups")

# Factors on the learning rates at the end of a stage.
_FINAL_MEANS_FACTOR = 0.03
_FINAL_GEOMETRY_FACTOR = 0.2
_FINAL_MATERIALS_FACTOR = 0.1
_FINAL_MOVING_FACTOR = 0.1


class Smoothness(NamedTuple):
    """How differences in material between neighbours are weighted."""

    albedo: float
    gloss: float
    """For roughness and metallic."""
    albedo_edge: float
    """As for `material_losses`. It is large at first, when the colours still hold specks that faked reflections."""


_INITIAL_SMOOTHNESS = Smoothness(albedo=4, gloss=4, albedo_edge=4)
_FINAL_SMOOTHNESS = Smoothness(albedo=0.03, gloss=0.19, albedo_edge=0.05)
# The light of a real place is not distant, so no map explains all its shading. What is left over had better go into the
# albedo than into specks of gloss.
_FINAL_SMOOTHNESS_WITH_BACKGROUND = Smoothness(albedo=0.01, gloss=2, albedo_edge=0.05)


@dataclass(frozen=True)
class PrtgsPlan(SplatPlan):
    """A training run of PRTGS."""

    materials_start: int
    """The first step of the second stage, at which the visibility is first traced."""
    geometry_end: int
    """The step at which the splats stop moving. With shading at each splat and no background that is `materials_start`,
    since metal would only bend to fake its reflections."""
    tracing_steps: tuple[int, ...]
    """The later steps at which the visibility is traced again."""
    shades_pixels: bool
    halvings: int
    """How many times the photographs are halved at the first step."""
    opacity_resets: tuple[int, ...]
    final_smoothness: Smoothness
    spectral_restart_step: int | None
    """The step at which the spectral fit replaces the materials of which it is certain, or None for never."""

    samples_pixels: ClassVar = True
    step_cost: ClassVar = SplatStepCost(fixed=10e-3, per_splat=0.4e-6, per_pixel=0.06e-6)

    def step_seconds(self, step: int, pixels: int) -> float:
        seconds = super().step_seconds(step, pixels // (self.downscale(step) * self.stride(step)) ** 2)
        if isinstance(self.densifier, SurroundingsDensifier):
            seconds *= _BACKGROUND_COST
        if step < self.materials_start:
            return seconds
        return seconds * (_PIXEL_SHADING_COST if self.shades_pixels else _SPLAT_SHADING_COST)

    def downscale(self, step: int) -> int:
        detail_start = _DETAIL_START * self.materials_start
        if step >= detail_start:
            return 1
        return 2 ** math.ceil(self.halvings * (1 - step / detail_start))

    def stride(self, step: int) -> int:
        """The spacing of the pixels that a step draws. More steps on fewer pixels learn faster, until the last few."""
        is_sparse = self.halvings > 0 and self.downscale(step) == 1
        return 2 if is_sparse and self._materials_progress(step) < _ALL_PIXELS_START else 1

    def has_surface_loss(self, step: int) -> bool:
        """Whether a step of the geometry stage trains the normals. They wait until the depth means something."""
        return step >= _SURFACE_LOSS_START * self.materials_start

    def has_unevenness_loss(self, step: int) -> bool:
        """Whether a step of the geometry stage smooths the surface. That waits until the splats lie on one."""
        return step >= _UNEVENNESS_LOSS_START * self.materials_start

    def moves_with_materials(self, step: int) -> bool:
        """Whether a step of the second stage trains the geometry too. It would bend to make up for a wrong light."""
        return self._materials_progress(step) >= _MOVING_START and step < self.geometry_end

    def corrects_sky(self, step: int) -> bool:
        """Whether a step adds the `SkyCorrection`. The last ones fit albedo and light to the shading that users see."""
        return _SKY_CORRECTION_START <= self._materials_progress(step) < _GLOSS_END

    def sun_searches(self, step: int) -> int:
        """How often the sky has been searched for a sun. That waits until the sky shows where one should be."""
        return sum(self._materials_progress(step) >= share for share in _SUN_SEARCHES)

    def smoothness(self, step: int) -> Smoothness:
        """What the weight of the materials' smoothness is multiplied by.

        It starts high, so that the light has to explain the shading before the albedo can, and ends low, so that the
        albedo gets its detail.
        """
        fall = max(self._materials_progress(step) - _SMOOTHNESS_FALL_START, 0) / (1 - _SMOOTHNESS_FALL_START)
        ends = zip(_INITIAL_SMOOTHNESS, self.final_smoothness)
        return Smoothness(*(first * (last / first) ** fall for first, last in ends))

    def rate_factor(self, group: str, step: int) -> float:
        """What a group's learning rate is multiplied by. Means decay throughout, and the rest late in each stage."""
        materials_decay = _FINAL_MATERIALS_FACTOR ** max(0, 2 * self._materials_progress(step) - 1)
        if step >= self.materials_start and group == "response":
            return 0  # the tone curve would hide what the materials get wrong
        if self.shades_pixels and group in _GLOSS_GROUPS and self._materials_progress(step) >= _GLOSS_END:
            return 0
        if step >= self.materials_start and self.shades_pixels and group in _MOVING_RATE_FACTORS:
            return _MOVING_RATE_FACTORS[group] * _FINAL_MOVING_FACTOR ** self._materials_progress(step)
        if step >= self.materials_start and group not in GEOMETRY_SHAPES:
            return materials_decay
        progress = min((step + 1) / (self.materials_start + 1), 1)
        if group == "view_dependence" and progress < _VIEW_DEPENDENCE_START:
            return 0
        if group == "means":
            return _FINAL_MEANS_FACTOR**progress * materials_decay
        return _RATE_FACTORS.get(group, 1.0) * _FINAL_GEOMETRY_FACTOR ** max(0, 2 * progress - 1) * materials_decay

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
    surroundings: Surroundings | None,
) -> PrtgsPlan:
    """The plan for training on `frames` for `steps`, or for a number that suits the device.

    `surroundings` is None if the photographs have no background.
    """
    fewest_steps, most_steps = _STEP_LIMITS
    standard_steps = _GPU_STEPS if on_gpu else min(max(_STEPS_PER_IMAGE * len(frames), fewest_steps), most_steps)
    steps = steps or divided_among_processes(round(standard_steps * QUALITY_FACTORS[config.quality].splat_steps))
    materials_start = min(round(steps * config.geometry_share), steps - 1)
    budget = splat_budget(config, frames, on_gpu=on_gpu)
    growth: dict[str, Any] = {
        "budget": budget,
        "initial_count": initial_splat_count(budget),
        "first_step": materials_start // 20,
        "last_step": materials_start * 3 // 4,
        "radius": capture_info.radius,
    }
    if surroundings is None:
        densifier = SplittingDensifier(**growth, widest=_WIDEST_SPLAT)
    else:
        densifier = SurroundingsDensifier(**growth, widest=math.inf, surroundings=surroundings)

    def materials_step(share: float) -> int:
        return round(materials_start + share * (steps - materials_start))

    shades_pixels = config.shading == "pixel"
    tracings = _MOVING_TRACINGS if shades_pixels else (_GEOMETRY_END,) if surroundings else ()
    tracing_steps = tuple(min(materials_step(share), steps - 1) for share in tracings)
    resets = [round(share * materials_start) for share in _OPACITY_RESETS if config.start_from is None]
    longest_side = max(max(frame.size) for frame in frames)
    return PrtgsPlan(
        steps=steps,
        densifier=densifier,
        materials_start=materials_start,
        geometry_end=max(tracing_steps, default=materials_start),
        tracing_steps=tuple(step for step in tracing_steps if step > materials_start),
        shades_pixels=shades_pixels,
        halvings=max(int(math.log2(longest_side / _COARSEST_SIDE)), 0),
        opacity_resets=tuple(step for step in resets if step + _FEWEST_STEPS_AFTER_RESET <= materials_start),
        final_smoothness=_FINAL_SMOOTHNESS_WITH_BACKGROUND if surroundings else _FINAL_SMOOTHNESS,
        spectral_restart_step=materials_step(_SPECTRAL_RESTART) if config.spectral_start else None,
    )


def initial_splat_count(budget: int) -> int:
    """How many splats training starts with."""
    return budget // 3


def splat_budget(config: PrtgsModelConfig, frames: list[Frame], *, on_gpu: bool) -> int:
    """The number of splats to grow to: the user's, or one that suits the quality, the device and the images' size."""
    if config.max_primitives:
        return config.max_primitives
    factor = QUALITY_FACTORS[config.quality].splats
    if on_gpu:
        return round(500_000 * factor)
    pixel_count = math.prod(frames[0].size)
    return round(min(max(pixel_count // 2, 40_000 * factor), 60_000 * factor))
