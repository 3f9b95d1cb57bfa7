"""The nerfstudio model of NeRF-SH, and for `plenoctree` of its conversion and the fine-tuning of the octree."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import torch
from jaxtyping import Float
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.data.scene_box import OrientedBox
from nerfstudio.engine.callbacks import TrainingCallback, TrainingCallbackAttributes, TrainingCallbackLocation
from nerfstudio.engine.optimizers import Optimizers
from nerfstudio.models.base_model import Model
from nerfstudio.utils.rich_utils import CONSOLE
from torch import Tensor, nn

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.plenoctree.config import NerfShModelConfig, PlenOctreeModelConfig
from nerfstudio_relight.methods.plenoctree.grid_refinement import cell_counts, occupancy, refined
from nerfstudio_relight.methods.plenoctree.initialization import initial_bounds
from nerfstudio_relight.methods.plenoctree.plan import PlenOctreePlan, check_options, initial_resolution, make_plan
from nerfstudio_relight.methods.rays import RayDataManager
from nerfstudio_relight.methods.scene_model import SceneModel, crop_background
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.ops.smooth_octree import SmoothOctree
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.io.storage import read_header
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.plenoctree.conversion import to_octree
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.fields import FIELDS
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.scenes.plenoctree.smooth_conversion import grown, pruned, to_smooth_octree
from nerfstudio_relight.scenes.plenoctree.smooth_scene import SmoothOctreeScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.training.metrics import psnr

_DEFAULT_SH_DEGREE = 2

# Training the field.
_SPARSITY_POINTS = 10_000
_SPARSITY_LENGTH = 0.05 / 1.5  # the paper's length, in the radii of its scenes
_SPREAD_WEIGHT = 0.01
_MLP_RATE_FACTOR = 0.25  # the paper's deep network learns more slowly than a grid's small one

# Training the octree.
_FINE_TUNING_BATCH_FACTOR = 8
_STOP_TRANSMITTANCE = 1e-3
_DENSITY_RATE_FACTOR = 0.2  # of the colours' rate, for a constant leaf's density in units of its width

# Training smooth leaves.
_SMOOTH_RATE_FACTOR = 8  # they start from a rough field, so they have further to go than constant leaves
_LOG_DENSITY_RATE_FACTOR = 3  # of the colours' rate
_VIEW_DEPENDENT_RATE_FACTOR = 0.6  # likewise
_SMOOTH_SPREAD_WEIGHT = 0.005
_MIN_WEIGHT_IN_CONVERSION = 1e-3
_MIN_WEIGHT_IN_PRUNING = 4e-3
# Leaves that few rays reach would keep their noise, so all are blurred now and then. These are the shares of the way to
# its neighbours' mean that a leaf moves, at the first learning rate. They fall with the rate, and are limited.
_STEPS_BETWEEN_BLURS = 20
_BASE_COLOUR_BLUR = 0.25
_VIEW_DEPENDENT_BLUR = 2.5
_LOG_DENSITY_BLUR = 1.0
_MOST_BLUR = 0.8


class PlenOctreeModel(SceneModel[BakedScene, PlenOctreePlan], Model):
    """Holds either a field or, after the conversion, an octree. The tensors of the other are empty.

    `tables` has the learned parameters: the field's grids and network layers, and the octree's "leaves".
    """

    config: NerfShModelConfig
    box: Tensor
    """[2, 3]: the lowest and the highest world corner, of the field or of the octree."""
    occupied: Tensor
    """The field's occupancy grid."""
    nodes: Tensor
    """The octree's structure."""

    # Setting up.

    def populate_modules(self) -> None:
        """Creates a model whose tensors are all empty."""
        super().populate_modules()
        self._sh_degree: int = _DEFAULT_SH_DEGREE if self.config.sh_degree is None else self.config.sh_degree
        names = list(FIELDS[self.config.field].shapes(degree=0, vertices=()))
        if self.config.kind == "plenoctree":
            names.append("leaves")
        self.tables = nn.ParameterDict({name: torch.zeros(0) for name in names})
        self.register_buffer("box", torch.zeros(0, dtype=torch.float32))
        self.register_buffer("occupied", torch.zeros(0, dtype=torch.uint8))
        self.register_buffer("nodes", torch.zeros(0, dtype=torch.int32))
        self._octree_class: type[OctreeScene] = OctreeScene
        self._octree_cache: LastValueCache[Octree] = LastValueCache()

    def initialize(self) -> None:
        """Makes an untrained field around the object, on a coarse grid in which every cell is occupied."""
        check_options(self.config)
        box, capture_info = initial_bounds(self._frames)
        self._set_capture_info(capture_info)
        resolution = initial_resolution(self.config, self._frames, on_gpu=self.device.type == "cuda")
        cells = cell_counts(box, resolution)
        vertices = tuple(count + 1 for count in cells)
        parameters = FIELDS[self.config.field].initial_parameters(self._sh_degree, vertices)
        self._set_tensors(parameters | {"box": box, "occupied": torch.ones(cells, dtype=torch.uint8)})

    def _make_plan(self, steps: int | None) -> PlenOctreePlan:
        on_gpu = self.device.type == "cuda"
        if not self._has_octree():
            return make_plan(self.config, self._frames, steps=steps, on_gpu=on_gpu)
        assert isinstance(self.config, PlenOctreeModelConfig)
        leaves: Any = "smooth" if self._octree_class is SmoothOctreeScene else "constant"
        if self.config.leaves not in (None, leaves):
            raise InputError(f"the checkpoint's octree has {leaves} leaves. Leave out --pipeline.model.leaves.")
        plan = make_plan(dataclasses.replace(self.config, leaves=leaves), self._frames, steps=steps, on_gpu=on_gpu)
        # A resumed run that has converted its field spends all further steps on the octree, however many they are.
        return dataclasses.replace(plan, field_steps=min(plan.field_steps, self.step + 1))

    def update_to_step(self, step: int) -> None:
        """nerfstudio calls this with the step of a checkpoint that it loads."""
        self.step = step

    def get_param_groups(self) -> dict[str, list[nn.Parameter]]:
        """One optimizer group for each grid and for the leaves, and the group "network" for all layers."""
        groups: dict[str, list[nn.Parameter]] = {}
        for name, values in self.tables.items():
            is_layer = name[-1].isdigit()  # such as "weight_0"
            group = "network" if is_layer else name
            groups.setdefault(group, []).append(values)
        return groups

    def _resizable_tensors(self) -> dict[str, Tensor]:
        tables = {f"tables.{name}": values for name, values in self.tables.items()}
        return tables | dict(self.named_buffers())

    def _set_tensors(self, tensors: dict[str, Tensor]) -> None:
        """Overwrites tables and buffers, which are named as in a scene."""
        self._overwrite_tensors(
            {f"tables.{name}" if name in self.tables else name: values for name, values in tensors.items()}
        )

    def _can_load(self, scene_class: type[Scene]) -> bool:
        return scene_class.kind in ("nerf-sh", self.config.kind)  # `plenoctree` holds a field until it converts

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Also takes the kind of leaves from a checkpoint's header."""
        super().set_extra_state(state)
        scene_class = read_header(state["header"], "the checkpoint").scene_class
        if issubclass(scene_class, OctreeScene):
            self._octree_class = scene_class
            self._octree_cache = LastValueCache()
            self._parameters_changed()

    def _restore_options(self, options: dict[str, Any]) -> None:
        self._sh_degree = options.get("degree", self._sh_degree)

    # The scene.

    def _has_octree(self) -> bool:
        return self.nodes.numel() > 0

    def _field(self) -> FieldScene:
        parameters = {name: values for name, values in self.tables.items() if name != "leaves"}
        parameters |= {"box": self.box, "occupied": self.occupied}
        return FieldScene(parameters, self._capture_info, self.config.field, self._sh_degree)

    def _octree(self) -> Octree:
        tree_class = self._octree_class.tree_class
        return self._octree_cache.get(None, lambda: tree_class(self.nodes, len(self.tables["leaves"]), self.box))

    def _octree_scene(self) -> OctreeScene:
        return self._octree_class(self._octree(), self.tables["leaves"].detach(), self._capture_info)

    def _set_octree(self, scene: OctreeScene, optimizers: Optimizers) -> None:
        """Holds this octree from now on. Frees all gradients and optimizer state, whose rows no longer match."""
        for values in self.tables.values():
            values.row_gradient = None
        for optimizer in optimizers.optimizers.values():
            optimizer.state.clear()
        self._set_tensors(scene.parameters)
        self._octree_class = type(scene)
        self._octree_cache = LastValueCache()
        self._octree_cache.get(None, lambda: scene.tree)

    def _build_scene(self) -> BakedScene:
        return self._octree_scene() if self._has_octree() else self._field()

    def stage_name(self) -> str:
        if self.config.kind == "nerf-sh":
            return "Field"
        return "Octree (2/2)" if self._has_octree() else "Field (1/2)"

    def size_in_words(self) -> str:
        if self._has_octree():
            return f"{len(self.tables['leaves']):,} leaves"
        return " x ".join(str(count) for count in self.occupied.shape) + " cells"

    # Before a training step.

    def get_training_callbacks(
        self, training_callback_attributes: TrainingCallbackAttributes
    ) -> list[TrainingCallback]:
        """Has the trainer call `_before_step`."""
        pipeline = training_callback_attributes.pipeline
        assert pipeline is not None
        arguments = [training_callback_attributes.optimizers, pipeline.datamanager]
        return [TrainingCallback([TrainingCallbackLocation.BEFORE_TRAIN_ITERATION], self._before_step, args=arguments)]

    def _before_step(self, optimizers: Optimizers, datamanager: RayDataManager, step: int) -> None:
        """Refines or converts the scene when the plan says so, and sets the batch size and the learning rates."""
        self.step = step
        plan = self.plan()
        if self._has_octree():
            self._refine_octree(optimizers, step)
            self._blur_leaves(step)
        elif step < plan.field_steps:
            self._refine_field(step)
        else:
            self._convert_to_octree(optimizers, step)

        if self._has_octree():
            datamanager.batch_factor = _FINE_TUNING_BATCH_FACTOR
            self._set_leaf_rates(optimizers, plan.octree_rate_factor(step))
        else:
            self._set_learning_rates(optimizers, plan.field_rate_factor(step))
        self._parameters_changed()

    def _set_learning_rates(self, optimizers: Optimizers, factor: float) -> None:
        for name, optimizer in optimizers.optimizers.items():
            rate = optimizers.config[name]["optimizer"].lr
            if self.config.field == "mlp" and name == "network":
                rate *= _MLP_RATE_FACTOR
            optimizer.param_groups[0]["lr"] = rate * factor

    def _set_leaf_rates(self, optimizers: Optimizers, factor: float) -> None:
        """A leaf's last column is its density, or the logarithm of that, and the others are SH coefficients."""
        (group,) = optimizers.optimizers["leaves"].param_groups
        if self._octree_class is SmoothOctreeScene:
            group["column_rates"] = self._colour_columns(1.0, _VIEW_DEPENDENT_RATE_FACTOR)
            group["last_column"] = _LOG_DENSITY_RATE_FACTOR
            factor *= _SMOOTH_RATE_FACTOR
        else:
            leaf_width = float((self.box[1] - self.box[0]).mean()) / 2 ** self._octree().depth
            group["last_column"] = _DENSITY_RATE_FACTOR / leaf_width
        self._set_learning_rates(optimizers, factor)

    def _refine_field(self, step: int) -> None:
        plan = self.plan()
        if plan.updates_occupancy(step):
            self._set_tensors({"occupied": occupancy(self._field())})
        if step in plan.refinements:
            self._set_tensors(refined(self._field(), plan.refinements[step]))

    def _convert_to_octree(self, optimizers: Optimizers, step: int) -> None:
        """Replaces the field by an octree, and frees the field's parameters."""
        assert isinstance(self.config, PlenOctreeModelConfig)
        plan = self.plan()
        field = self._field()
        samples = self.config.samples_per_voxel
        octree: OctreeScene
        if plan.is_smooth:
            resolution = plan.smooth_resolution(step)
            octree = to_smooth_octree(field, self._views(), resolution, samples or 1, _MIN_WEIGHT_IN_CONVERSION)
        else:
            octree = to_octree(field, self._views(), plan.octree_resolution, samples, _announce)
        self._set_tensors({name: values.new_zeros(0) for name, values in field.parameters.items()})
        self._set_octree(octree, optimizers)

    def _refine_octree(self, optimizers: Optimizers, step: int) -> None:
        """Prunes a smooth octree, and then subdivides or grows it, when the plan says so."""
        plan = self.plan()
        if not plan.is_smooth or not len(self.tables["leaves"]):
            return
        resolution = 2 ** self._octree().depth
        subdivides = resolution < plan.smooth_resolution(step)
        if not subdivides and not plan.prunes(step):
            return
        scene = self._octree_scene()
        assert isinstance(scene, SmoothOctreeScene)
        most_leaves = plan.most_leaves_to_subdivide(resolution) if subdivides else len(scene.leaves)
        scene = pruned(scene, self._views(), _MIN_WEIGHT_IN_PRUNING, most_leaves)
        if subdivides:
            if len(scene.leaves) == most_leaves:
                CONSOLE.print(f"To bound memory, only the octree's {most_leaves:,} most visible leaves are split.")
            scene = scene.subdivided()
        elif plan.grows(step):
            scene = grown(scene)
        self._set_octree(scene, optimizers)

    def _blur_leaves(self, step: int) -> None:
        tree = self._octree()
        if not isinstance(tree, SmoothOctree) or step % _STEPS_BETWEEN_BLURS:
            return
        leaves = self.tables["leaves"].data
        shares = leaves.new_tensor([*self._colour_columns(_BASE_COLOUR_BLUR, _VIEW_DEPENDENT_BLUR), _LOG_DENSITY_BLUR])
        tree.blur(leaves, (shares * self.plan().octree_rate_factor(step)).clamp(max=_MOST_BLUR))

    def _colour_columns(self, base: float, view_dependent: float) -> list[float]:
        """A number for each SH coefficient of a leaf: `base` at degree 0, and `view_dependent` above it."""
        functions = self.tables["leaves"].shape[1] // 3
        return 3 * ([base] + [view_dependent] * (functions - 1))

    def _views(self) -> list[View]:
        return [frame.view() for frame in self._frames]

    # A training step's forward pass and loss.

    def get_outputs(self, ray_bundle: Float[Tensor, "R 2 3"] | Cameras) -> dict[str, Any]:  # type: ignore[override]
        """Renders a batch of rays from `RayDataManager` with gradients, or else one camera's whole image.

        Returns:
            For rays: premultiplied sRGB `rgb` [R, 3], `accumulation` [R, 1], and the weighted priors in `losses`.
        """
        if isinstance(ray_bundle, Cameras):
            return self._render_image(ray_bundle)
        origins, directions = ray_bundle.unbind(1)
        if self._has_octree():
            tree = self._octree()
            rendered = tree.render(self.tables["leaves"], origins, directions, _STOP_TRANSMITTANCE)
            losses = {}
            if isinstance(tree, SmoothOctree):  # thin surfaces make a small, quick tree
                losses["spread_loss"] = _SMOOTH_SPREAD_WEIGHT * rendered[:, 5].mean() / self._capture_info.radius
        else:
            field = self._field()
            rendered = field.render_rays_with_moments(origins, directions, self._sh_degree, jitter=True)
            losses = {
                "sparsity_loss": self.config.sparsity_weight * _sparsity_loss(field),
                "spread_loss": _SPREAD_WEIGHT * _spread_loss(rendered[:, 3:], self._capture_info.radius),
            }
        return {"rgb": rendered[:, :3], "accumulation": rendered[:, 3:4], "losses": losses}

    def get_metrics_dict(self, outputs: dict[str, Any], batch: dict[str, Any]) -> dict[str, Tensor]:
        """What is logged of a training step: its PSNR."""
        return {"psnr": psnr(outputs["rgb"].detach(), batch["image"].to(self.device))}

    def get_loss_dict(
        self, outputs: dict[str, Any], batch: dict[str, Any], metrics_dict: Any = None
    ) -> dict[str, Tensor]:
        """The priors, and the squared error over a random background, against which empty cannot pass for black."""
        image = batch["image"].to(self.device)
        missing_coverage = 0
        if "alpha" in batch:
            missing_coverage = batch["alpha"].to(self.device) - outputs["accumulation"]
        background = torch.rand_like(image)
        error = outputs["rgb"] + missing_coverage * background - image
        return {"main_loss": error.square().mean(), **outputs.get("losses", {})}

    # Drawing without gradients.

    @torch.no_grad()
    def get_outputs_for_camera(self, camera: Cameras, obb_box: OrientedBox | None = None) -> dict[str, Tensor]:
        """One camera's image, as from `Scene.render`, of what is inside the box."""
        self.crop_box = obb_box
        return self._render_image(camera)

    def _render_image(self, camera: Cameras) -> dict[str, Tensor]:
        return self._visible_scene().render(View.of(camera), background=crop_background())


def _sparsity_loss(field: FieldScene) -> Tensor:
    """The paper's prior, which empties space that no photograph needs filled: the mean opacity at random points."""
    points = torch.rand(_SPARSITY_POINTS, 3, device=field.box.device)
    densities = field.density(points) * field.capture_info.radius
    return (1 - torch.exp(-_SPARSITY_LENGTH * densities)).mean()


def _spread_loss(moments: Float[Tensor, "R 3"], radius: float) -> Tensor:
    """How far each ray's weights spread along it, in scene radii. Thin surfaces make a small, quick octree.

    `moments` are the sums along each ray of the weights, of weight times distance, and of weight times its square.
    """
    alpha, first_moment, second_moment = moments.unbind(-1)
    variance = (alpha * second_moment - first_moment * first_moment).clamp(min=0)  # times alpha^2
    return (variance / radius**2 + 1e-6).sqrt().mean()


def _announce(items: Iterable[Any], task: str) -> Iterable[Any]:
    """Stands in for the conversion's progress bars, since the trainer is already showing one."""
    CONSOLE.print(f"Converting to an octree: {task.lower()}.")
    return items
