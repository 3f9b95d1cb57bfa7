"""What NeRF-SH and PlenOctrees train when: a field on ever finer grids, and then an octree made from it.

For constant leaves the field does most of the work, and the octree is only fine-tuned. For smooth leaves the field is
a short, coarse start. The octree begins at half its resolution, is subdivided once, and is pruned and grown
as it learns.
"""

from dataclasses import dataclass
from typing import NamedTuple

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.methods.plan import Plan
from nerfstudio_relight.methods.plenoctree.config import NerfShModelConfig, PlenOctreeModelConfig
from nerfstudio_relight.methods.quality import QUALITY_FACTORS
from nerfstudio_relight.scenes.plenoctree.conversion import MAX_DEFAULT_RESOLUTION, check_conversion, default_resolution

# From each share of the field's steps on, the grids have this share of their final resolution.
_REFINEMENTS = {0.0: 0.25, 0.06: 0.4, 0.14: 0.55, 0.24: 0.75, 0.36: 1.0}
_STEPS_BETWEEN_OCCUPANCY_UPDATES = 100
_FINAL_RATE_FACTOR = 0.1
_FINAL_SMOOTH_RATE_FACTOR = 0.03

# As shares of a smooth octree's steps. It is also pruned just before it is subdivided or grows.
_SUBDIVISION = 0.2
_GROWTHS = (0.08, 0.3)
_PRUNINGS = (0.55, 0.85)
_MOST_LEAVES_PER_VOXEL_FACE = 24  # for each voxel on one face of the tree's cube; lego has about 10
_LEAVES_THAT_ALWAYS_FIT = 750_000


class _Defaults(NamedTuple):
    """What a run does at the standard quality, unless the user says otherwise."""

    field_steps: int
    fine_tuning_share: float
    cells_per_pixel: float
    """The field's cells along a side, for each pixel along the images' longer side."""
    most_cells: int
    most_voxels: int


# By whether the leaves are smooth, and whether the device is a GPU. `nerf-sh` has the field of constant leaves.
_DEFAULTS = {
    (False, False): _Defaults(3000, 0.1, cells_per_pixel=0.45, most_cells=160, most_voxels=512),
    (False, True): _Defaults(30_000, 0.1, cells_per_pixel=0.45, most_cells=192, most_voxels=512),
    (True, False): _Defaults(600, 0.8, cells_per_pixel=0.16, most_cells=64, most_voxels=256),
    (True, True): _Defaults(3000, 0.8, cells_per_pixel=0.16, most_cells=128, most_voxels=512),
}

# A step's time in seconds. The sum matches the runs on lego in docs/benchmarks.md; its split is an estimate.
_FIXED_SECONDS = 15e-3
_SECONDS_PER_RAY_AND_CELL = 8e-8  # for each cell along the grid's side
_OCTREE_SECONDS_PER_RAY = 3e-6  # for each ray of the field's batch, of which fine-tuning takes several
_SMOOTH_SECONDS_PER_RAY = 2e-5  # likewise, at a resolution of 256


@dataclass(frozen=True)
class PlenOctreePlan(Plan):
    """A training run of either method."""

    field_steps: int
    """The steps that train the field. The rest, of which `nerf-sh` has none, fine-tune the octree."""
    refinements: dict[int, float]
    """The steps at which the field's grids are resampled, and the resolution to which they are."""
    grid_resolution: float
    """The cube root of the field's final number of cells."""
    octree_resolution: int | None
    """Voxels along the octree's side, or None for `nerf-sh`."""
    is_mlp: bool
    """Whether the field is the paper's network, whose time has not been measured."""
    is_smooth: bool
    """Whether the octree's leaves are interpolated."""

    def step_seconds(self, step: int, pixels: int) -> float:
        if step >= self.field_steps and self.is_smooth:
            return _SMOOTH_SECONDS_PER_RAY * pixels * (self.smooth_resolution(step) / 256) ** 0.7
        if step >= self.field_steps:
            return _FIXED_SECONDS + _OCTREE_SECONDS_PER_RAY * pixels
        reached = (resolution for start, resolution in self.refinements.items() if start <= step)
        resolution = max(reached, default=self.grid_resolution * _REFINEMENTS[0])
        return _FIXED_SECONDS + _SECONDS_PER_RAY_AND_CELL * resolution * pixels

    def predicts_seconds(self) -> bool:
        return not self.is_mlp

    def size_in_words(self) -> str:
        grid = f"a grid of about {round(self.grid_resolution)}^3 cells"
        return grid if self.octree_resolution is None else f"{grid}, then an octree of {self.octree_resolution}^3"

    def budget_options(self) -> dict[str, int]:
        options = {"grid_resolution": round(self.grid_resolution)}
        if self.octree_resolution is not None:
            options["octree_resolution"] = self.octree_resolution
        return options

    def updates_occupancy(self, step: int) -> bool:
        """Whether a step of the field starts by finding which cells are empty."""
        is_regular_update = step > 0 and step % _STEPS_BETWEEN_OCCUPANCY_UPDATES == 0
        return is_regular_update or step in self.refinements

    def smooth_resolution(self, step: int) -> int:
        """The voxels along a smooth octree's side in a step."""
        assert self.octree_resolution is not None
        return self.octree_resolution // 2 if step < self._octree_step(_SUBDIVISION) else self.octree_resolution

    def prunes(self, step: int) -> bool:
        """Whether a step of a smooth octree starts by removing the leaves that no camera sees."""
        return step in [self._octree_step(share) for share in (_SUBDIVISION, *_GROWTHS, *_PRUNINGS)]

    def grows(self, step: int) -> bool:
        """Whether a smooth octree then gets a new layer of leaves."""
        return step in [self._octree_step(share) for share in _GROWTHS]

    @staticmethod
    def most_leaves_to_subdivide(resolution: int) -> int:
        """How many leaves of a smooth octree with this side may become eight each. Only a hazy scene has more."""
        return max(_MOST_LEAVES_PER_VOXEL_FACE * resolution**2, _LEAVES_THAT_ALWAYS_FIT)

    def _octree_step(self, share: float) -> int:
        return self.field_steps + int(share * (self.steps - self.field_steps))

    def field_rate_factor(self, step: int) -> float:
        """The factor on the learning rates, which decay exponentially over the field's steps."""
        progress = step / max(self.field_steps, 1)
        return _FINAL_RATE_FACTOR**progress

    def octree_rate_factor(self, step: int) -> float:
        """The factor on the learning rates, which start over and decay again in fine-tuning."""
        progress = (step - self.field_steps) / (self.steps - self.field_steps)
        return (_FINAL_SMOOTH_RATE_FACTOR if self.is_smooth else _FINAL_RATE_FACTOR) ** progress


def make_plan(config: NerfShModelConfig, frames: list[Frame], *, steps: int | None, on_gpu: bool) -> PlenOctreePlan:
    """The plan for training on `frames` for `steps`, or for a number that suits the device."""
    defaults = _DEFAULTS[_is_smooth(config), on_gpu]
    default_field_steps = round(defaults.field_steps * QUALITY_FACTORS[config.quality].field_steps)
    if isinstance(config, PlenOctreeModelConfig):
        field_share = 1 - (defaults.fine_tuning_share if config.fine_tuning_share is None else config.fine_tuning_share)
        steps = steps or round(default_field_steps / field_share)
        field_steps = min(round(steps * field_share), steps - 1)
        octree_resolution = _octree_resolution(config, frames, on_gpu=on_gpu)
    else:
        steps = steps or default_field_steps
        field_steps = steps
        octree_resolution = None
    resolution = _final_resolution(config, frames, on_gpu=on_gpu)
    refinements = {round(start * field_steps): resolution * share for start, share in _REFINEMENTS.items() if start > 0}
    return PlenOctreePlan(
        steps=steps,
        field_steps=field_steps,
        refinements=refinements,
        grid_resolution=resolution,
        octree_resolution=octree_resolution,
        is_mlp=config.field == "mlp",
        is_smooth=_is_smooth(config),
    )


def check_options(config: NerfShModelConfig) -> None:
    """Raises InputError for an option that is out of range, so that a run does not fail only when it converts."""
    fine_tuning_share = 0.0
    if isinstance(config, PlenOctreeModelConfig):
        check_conversion(config.octree_resolution, config.samples_per_voxel)
        fine_tuning_share = config.fine_tuning_share or 0.0
    resolution_is_valid = not config.grid_resolution or 8 <= config.grid_resolution <= 1000
    if not resolution_is_valid or not 0 <= fine_tuning_share < 1:
        raise InputError("expected a grid-resolution from 8 to 1000, and a fine-tuning-share from 0 to under 1")


def initial_resolution(config: NerfShModelConfig, frames: list[Frame], *, on_gpu: bool) -> float:
    """The cube root of the number of cells with which the field starts."""
    return _final_resolution(config, frames, on_gpu=on_gpu) * _REFINEMENTS[0]


def _is_smooth(config: NerfShModelConfig) -> bool:
    return isinstance(config, PlenOctreeModelConfig) and config.leaves != "constant"


def _final_resolution(config: NerfShModelConfig, frames: list[Frame], *, on_gpu: bool) -> float:
    if config.grid_resolution:
        return config.grid_resolution
    longer_side = max(frames[0].size)
    defaults = _DEFAULTS[_is_smooth(config), on_gpu]
    factor = QUALITY_FACTORS[config.quality].grid_resolution
    return min(max(defaults.cells_per_pixel * longer_side, 48 * factor), defaults.most_cells * factor)


def _octree_resolution(config: PlenOctreeModelConfig, frames: list[Frame], *, on_gpu: bool) -> int:
    if config.octree_resolution:
        return config.octree_resolution
    most = round(_DEFAULTS[_is_smooth(config), on_gpu].most_voxels * QUALITY_FACTORS[config.quality].octree_resolution)
    if not on_gpu:  # the next power of two has four times the leaves, which take many gigabytes to fine-tune
        most = min(most, MAX_DEFAULT_RESOLUTION)
    return default_resolution(max(frames[0].size), most)
