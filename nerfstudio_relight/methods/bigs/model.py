"""Both BiGS methods. The shading lives in `scenes`, which `nr.load` uses too."""

import dataclasses
from typing import Any

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.engine.optimizers import Optimizers

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.bigs.flash import hold_what_is_unseen, is_flash
from nerfstudio_relight.methods.bigs.initialization import capture_info_for, initial_parameters
from nerfstudio_relight.methods.bigs.plan import Schedule, default_budget, default_steps
from nerfstudio_relight.methods.bigs.smoothing import NeighbourSmoothing
from nerfstudio_relight.methods.splat_model import SplatModel
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.bigs.base import OlatScene, ShadingTerms
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats
from nerfstudio_relight.training.calibration import Calibration
from nerfstudio_relight.training.densification import BudgetDensifier
from nerfstudio_relight.training.framing import is_single_view
from nerfstudio_relight.training.initialization import photometric_stereo_points, visual_hull_points


class BigsModel(SplatModel):
    def populate_modules(self) -> None:
        self._kind: type[OlatScene] = BigsScene if self.config.kind == "bigs" else BigsPaperScene
        self._populate(self._kind.shapes | ({"room": (3,)} if self.config.room_light else {}))
        if not all(frame.light for frame in self._frames):
            raise InputError(
                f"{self._frames[0].image.parent}: the dataparser gave no lights. Name none, or use ns-train prtgs."
            )
        self._single_view, self._bands = is_single_view(self._frames), ShadingTerms()
        self._sharing = NeighbourSmoothing()
        self.calibration = Calibration(self._frames)
        self.calibration.lights.requires_grad_(getattr(self.config, "refine_lights", False))
        self.calibration.cameras.requires_grad_(self.config.refine_cameras)

    def start(self) -> None:
        self._budget = self._checked_budget(default_budget(self.config.kind, self.means.is_cuda, self._single_view))
        initial_points = (
            photometric_stereo_points(self._frames, self._budget)
            if self._single_view
            else visual_hull_points(self._frames, self._budget // 3)
        )
        self._capture_info = self._located(capture_info_for(self._kind, self._frames, initial_points))
        room = {"room": torch.full_like(initial_points.points, -4)} if self.config.room_light else {}
        self._replace(initial_parameters(self._kind, initial_points, self._capture_info) | room)

    def plan(self, steps: int | None) -> int:
        self._steps = self._planned_steps(steps, default_steps(self.config.kind, self.means.is_cuda, len(self._frames)))
        self._flash = self._kind is BigsScene and is_flash(self._frames, self._capture_info.centre)
        self._schedule = Schedule(
            self.config.kind, self._steps, self.config.geometry_share, self._single_view, self._flash
        )
        self._growth = BudgetDensifier(
            self._budget, *self._schedule.growth_steps(), self._capture_info.radius, self._schedule.widest()
        )
        return self._steps

    def stage_name(self) -> str:
        return "Geometry (1/2)" if self.step < self._schedule.relighting_start else "Relighting (2/2)"

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        self._bands = self._schedule.bands(step)
        super().step_cb(optimizers, step)

    def step_post_backward(self, step: int) -> None:
        before = self.means
        super().step_post_backward(step)
        if self.means is not before:
            self._sharing.forget_neighbours()
        if self._flash:
            hold_what_is_unseen(self.gauss_params, step / self._steps)
        if self._kind is BigsScene:
            self._sharing.after_step(step, self.gauss_params, self._rate_factor("direct"))

    def _rate_factor(self, group: str) -> float:
        return self._schedule.rate_factor(group, self.step)

    def _build_scene(self) -> OlatScene:
        lights = self.calibration.light_rows(self.means.new_tensor(self._capture_info.centre)).tolist()
        capture_info = dataclasses.replace(self._capture_info, lights=tuple(map(tuple, lights)))
        return self._kind(
            {name: self.gauss_params[name].detach() for name in self._kind.shapes}, capture_info, self._bands
        )

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        outputs = super().get_outputs(camera)
        if self.config.room_light and "linear" in outputs:  # a held-out photograph has the room's light too
            room = ProjectedSplats(self.scene().splats, View.of(camera)).draw(self.gauss_params["room"].detach().exp())[
                0
            ]
            outputs["rgb"] = to_srgb(outputs["linear"] + room)
        return outputs

    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]:
        scene = self._kind(dict(self.gauss_params), self._capture_info, self._bands)
        splats = scene.splats
        if self.config.refine_cameras:
            view = self.calibration.view_of(frame_index, view, splats.centre, splats.radius)
        radiance, penalty = scene.shade_for_training(
            self.calibration.light_of(frame_index, splats.centre), view.eye.detach()
        )
        if self.config.room_light:
            radiance = radiance + self.gauss_params["room"].exp()
        linear, alpha, self.info = splats.rasterize(radiance, view, absgrad=self._growth.wants_gradients(self.step))
        losses = {"physical_loss": self.config.physical_weight * penalty}
        return {
            "rgb": to_srgb(linear, clip=False),
            "accumulation": alpha,
            "losses": losses,
        }
