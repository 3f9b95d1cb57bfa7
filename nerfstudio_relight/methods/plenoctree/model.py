"""NeRF-SH, and for `plenoctree` its conversion and the fine-tuning of the octree."""

from collections.abc import Iterable
from typing import Any

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.engine.callbacks import TrainingCallback, TrainingCallbackAttributes, TrainingCallbackLocation
from nerfstudio.models.base_model import Model
from nerfstudio.utils.rich_utils import CONSOLE
from torch import Tensor, nn

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.plenoctree.grid_refinement import cells_for, occupancy, refined
from nerfstudio_relight.methods.scene_model import SceneModel
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.plenoctree.conversion import check_conversion, to_octree
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.fields import FIELDS
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.training.framing import capture_info_of, evenly_spaced, looked_at, view_of
from nerfstudio_relight.training.initialization import stands_alone, visual_hull_points
from nerfstudio_relight.training.metrics import psnr

_REFINEMENTS = {
    0.0: 0.25,
    0.06: 0.4,
    0.14: 0.55,
    0.24: 0.75,
    0.36: 1.0,
}  # share of the field's steps: of its resolution
_STEPS_BETWEEN_OCCUPANCIES = 100
_SPARSITY_POINTS, _SPARSITY_LENGTH = 10_000, 0.05 / 1.5  # the paper's length, in the radii of its scenes
_TUNING_STOP = 1e-3
_DENSITY_RATE = 0.2  # of the colours', for a density in units of one leaf's width
_LAST_RATE = 0.1
_SPREAD_WEIGHT = 0.01


class PlenOctreeModel(SceneModel, Model):
    """Once it holds an octree, the field is gone."""

    box: Tensor
    occupied: Tensor
    nodes: Tensor

    def populate_modules(self) -> None:
        self._populate_scene()
        self._degree = (
            (3 if torch.cuda.is_available() else 2) if self.config.sh_degree is None else self.config.sh_degree
        )
        names = [*FIELDS[self.config.field].shapes(0, ()), *["leaves"] * (self.config.kind == "plenoctree")]
        self.tables = nn.ParameterDict({name: torch.zeros(0) for name in names})
        for name, dtype in (("box", torch.float32), ("occupied", torch.uint8), ("nodes", torch.int32)):
            self.register_buffer(name, torch.zeros(0, dtype=dtype))
        self._tree: LastValueCache[Octree] = LastValueCache()

    def _resizable(self) -> dict[str, Tensor]:
        return {f"tables.{name}": values for name, values in self.tables.items()} | dict(self.named_buffers())

    def _accepts(self, kind: str) -> bool:
        return kind in ("nerf-sh", self.config.kind)

    def _loaded(self, options: dict[str, Any]) -> None:
        self._degree, self._tree = options.get("degree", self._degree), LastValueCache()

    def _replace(self, tensors: dict[str, Tensor]) -> None:
        self._resize({f"tables.{name}" if name in self.tables else name: values for name, values in tensors.items()})

    def start(self) -> None:
        check_conversion(
            getattr(self.config, "octree_resolution", None), getattr(self.config, "samples_per_voxel", None)
        )
        most = 300 if self.device.type == "cuda" else 160
        self._resolution = self.config.grid_resolution or min(max(0.45 * max(self._frames[0].size), 48), most)
        if not 8 <= self._resolution <= 1000 or not 0 <= getattr(self.config, "fine_tuning_share", 0) < 1:
            raise InputError("expected a grid-resolution from 8 to 1000, and a fine-tuning-share from 0 to under 1")
        if stands_alone(self._frames):
            initial_points = visual_hull_points(self._frames, 20_000)
            centre, radius = initial_points.bounds()
            box = torch.stack(
                [initial_points.points.amin(0) - 0.08 * radius, initial_points.points.amax(0) + 0.08 * radius]
            )
        else:
            centre, radius = looked_at([view_of(frame) for frame in evenly_spaced(self._frames, 48)])
            box = centre + torch.tensor([[-1.2], [1.2]]) * radius
        self._capture_info, cells = (
            self._located(capture_info_of(self._frames, centre, radius)),
            cells_for(box, self._resolution * _REFINEMENTS[0]),
        )
        parameters = FIELDS[self.config.field].initial_parameters(self._degree, tuple(side + 1 for side in cells))
        self._replace(parameters | {"box": box, "occupied": torch.ones(cells, dtype=torch.uint8)})

    def plan(self, steps: int | None) -> int:
        share, usual = getattr(self.config, "fine_tuning_share", 0), 30_000 if self.device.type == "cuda" else 3000
        self._steps = steps or self._steps or round(usual / (1 - share))
        self._field_steps = (
            self._steps if self.config.kind == "nerf-sh" else min(round(self._steps * (1 - share)), self._steps - 1)
        )
        return self._steps

    def _has_octree(self) -> bool:
        return bool(self.nodes.numel())

    def stage_name(self) -> str:
        return "Field" if self.config.kind == "nerf-sh" else "Octree (2/2)" if self._has_octree() else "Field (1/2)"

    def size_in_words(self) -> str:
        return (
            f"{len(self.tables['leaves']):,} leaves"
            if self._has_octree()
            else f"{' x '.join(map(str, self.occupied.shape))} cells"
        )

    def get_param_groups(self) -> dict[str, list[nn.Parameter]]:
        groups: dict[str, list[nn.Parameter]] = {}
        for name, values in self.tables.items():
            groups.setdefault("network" if name[-1].isdigit() else name, []).append(values)
        return groups

    def _field(self) -> FieldScene:
        tables = {name: values for name, values in self.tables.items() if name != "leaves"}
        return FieldScene(
            tables | {"box": self.box, "occupied": self.occupied}, self._capture_info, self.config.field, self._degree
        )

    def _octree(self) -> Octree:
        return self._tree.get(None, lambda: Octree(self.nodes, len(self.tables["leaves"]), self.box))

    def _build_scene(self) -> BakedScene:
        return (
            OctreeScene(self._octree(), self.tables["leaves"].detach(), self._capture_info)
            if self._has_octree()
            else self._field()
        )

    def get_training_callbacks(
        self, training_callback_attributes: TrainingCallbackAttributes
    ) -> list[TrainingCallback]:
        before = [TrainingCallbackLocation.BEFORE_TRAIN_ITERATION]
        return [TrainingCallback(before, self._before_step, args=[training_callback_attributes])]

    def _before_step(self, attributes: Any, step: int) -> None:
        self.step, optimizers = step, attributes.optimizers
        if not self._has_octree() and step >= self._field_steps:
            self._convert()
            for optimizer in optimizers.optimizers.values():
                optimizer.state.clear()
        elif not self._has_octree():
            self._refine(step)
        done = step / max(self._field_steps, 1)
        if self._has_octree():
            attributes.pipeline.datamanager.batch_factor = 8
            done = (step - self._field_steps) / (self._steps - self._field_steps)
            cell = float((self.box[1] - self.box[0]).mean()) / 2 ** self._octree().depth
            optimizers.optimizers["leaves"].param_groups[0]["last_column"] = _DENSITY_RATE / cell
        for name, optimizer in optimizers.optimizers.items():
            slower = 0.25 if self.config.field == "mlp" and name == "network" else 1
            optimizer.param_groups[0]["lr"] = optimizers.config[name]["optimizer"].lr * slower * _LAST_RATE**done
        self._revision += 1

    def _refine(self, step: int) -> None:
        shares = [share for start, share in _REFINEMENTS.items() if start and step == round(start * self._field_steps)]
        if shares or (step and step % _STEPS_BETWEEN_OCCUPANCIES == 0):
            self._replace({"occupied": occupancy(self._field())})
        if shares:
            self._replace(refined(self._field(), self._resolution * shares[-1]))

    def _convert(self) -> None:
        def announced(items: Any, what: str) -> Iterable[Any]:
            CONSOLE.print(f"Converting to an octree: {what.lower()}.")
            return items

        views = [view_of(frame) for frame in self._frames]
        octree = to_octree(
            self._field(), views, self.config.octree_resolution, self.config.samples_per_voxel, announced
        )
        self._replace(
            {name: values.new_zeros(0) for name, values in self._field().parameters.items()} | octree.parameters
        )
        for values in self.tables.values():
            values.row_gradient = None

    def get_outputs(self, ray_bundle: Any) -> dict[str, Any]:
        if isinstance(ray_bundle, Cameras):
            return self._picture(ray_bundle)
        origins, directions = ray_bundle.unbind(1)
        if self._has_octree():
            out, losses = self._octree().render(self.tables["leaves"], origins, directions, _TUNING_STOP), {}
        else:
            field = self._field()
            out = field.traced(origins, directions, self._degree, jitter=True)
            densities = field.density(torch.rand(_SPARSITY_POINTS, 3, device=out.device)) * self._capture_info.radius
            losses = {
                "sparsity_loss": self.config.sparsity_weight * (1 - torch.exp(-_SPARSITY_LENGTH * densities)).mean()
            }
            # Thin surfaces make a small, quick octree.
            alpha, first, second = out[:, 3:].unbind(-1)
            spread = ((alpha * second - first * first).clamp(min=0) / self._capture_info.radius**2 + 1e-6).sqrt()
            losses["spread_loss"] = _SPREAD_WEIGHT * spread.mean()
        return {"rgb": out[:, :3], "accumulation": out[:, 3:4], "losses": losses}

    @torch.no_grad()
    def get_outputs_for_camera(self, camera: Cameras, obb_box: Any = None) -> dict[str, Tensor]:
        return self._picture(camera)

    def _picture(self, camera: Cameras) -> dict[str, Tensor]:
        if self.panels.panel is None or "from_capture" in (camera.metadata or {}):
            return self.scene().render(View.of(camera))
        view = View.of(camera)
        outputs = self.panels.panel.draw(self.scene(), view)
        # For a model that is not splats, the viewer takes depth along each ray.
        return outputs | {"depth": outputs["depth"] / (view.rays() @ -view.camera_to_world[:, 2:3])}

    def get_metrics_dict(self, outputs: dict[str, Any], batch: dict[str, Any]) -> dict[str, Tensor]:
        return {"psnr": psnr(outputs["rgb"].detach(), batch["image"].to(self.device))}

    def get_loss_dict(
        self, outputs: dict[str, Any], batch: dict[str, Any], metrics_dict: Any = None
    ) -> dict[str, Tensor]:
        # Over a random colour, what is empty cannot pass for black.
        image = batch["image"].to(self.device)
        uncovered = batch["alpha"].to(self.device) - outputs["accumulation"] if "alpha" in batch else 0
        return {
            "main_loss": (outputs["rgb"] + uncovered * torch.rand_like(image) - image).square().mean(),
            **outputs.get("losses", {}),
        }
