"""The nerfstudio model of both BiGS methods: relightable splats, learned from photographs under known lights.

A training step shades every splat under one photograph's light, rasterizes the splats from that photograph's camera,
and compares the two images. The shading is in scenes/bigs, where `nr.load` uses it too. plan.py says what is trained
when, and `SplatModel` has the image losses and densification. The names `gauss_params` (the splats' parameters),
`step_cb` and `step_post_backward` come from nerfstudio's Splatfacto.
"""

import dataclasses
from typing import Any

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.engine.optimizers import Optimizers

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.bigs.config import BigsModelConfig, BigsPaperModelConfig
from nerfstudio_relight.methods.bigs.flash import constrain_for_flash
from nerfstudio_relight.methods.bigs.initialization import capture_info_for, initial_parameters, initial_points_for
from nerfstudio_relight.methods.bigs.plan import BigsPlan, make_plan, splat_budget
from nerfstudio_relight.methods.plan import check_splat_options
from nerfstudio_relight.methods.splat_model import SplatModel
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.bigs.base import OlatScene, ShadingTerms
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats
from nerfstudio_relight.training.calibration import Calibration

_INITIAL_LOG_ROOM_RADIANCE = -4


class BigsModel(SplatModel[OlatScene, BigsPlan]):
    """Trains a one-light-at-a-time (OLAT) scene: a `BigsScene` for `bigs`, or a `BigsPaperScene` for `bigs-paper`.

    On request it also learns what is wrong with the capture: corrections to the lights and cameras, in `calibration`,
    and the light of a room that was not dark, as each splat's log radiance in the parameter "room".
    """

    # For `bigs` it is a `BigsModelConfig`, the subclass that adds `refine_lights`.
    config: BigsPaperModelConfig  # type: ignore[assignment]

    # Setting up.

    def populate_modules(self) -> None:
        """Creates a model with no splats. Raises InputError if the capture does not give each frame's light."""
        super().populate_modules()
        if not all(frame.light for frame in self._frames):
            raise InputError(
                f"{self._frames[0].image.parent}: the dataparser gave no lights. Name none, or use ns-train prtgs."
            )
        self._shading_terms = ShadingTerms()  # all of them, except while training follows its schedule
        refine_lights = isinstance(self.config, BigsModelConfig) and self.config.refine_lights
        self.calibration = Calibration(self._frames)
        self.calibration.lights.requires_grad_(refine_lights)
        self.calibration.cameras.requires_grad_(self.config.refine_cameras)

    @property
    def _scene_type(self) -> type[OlatScene]:
        return BigsScene if self.config.kind == "bigs" else BigsPaperScene

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = dict(self._scene_type.shapes)
        if self.config.room_light:
            shapes["room"] = (3,)
        return shapes

    def initialize(self) -> None:
        """Places the first splats, in the visual hull or for a single view on its photometric stereo surface."""
        check_splat_options(self.config)
        budget = splat_budget(self.config, self._frames, on_gpu=self.means.is_cuda)
        initial_points = initial_points_for(self._frames, budget)
        self._set_capture_info(capture_info_for(self._scene_type, self._frames, initial_points))
        parameters = initial_parameters(self._scene_type, initial_points, self._capture_info)
        if self.config.room_light:
            parameters["room"] = torch.full_like(initial_points.points, _INITIAL_LOG_ROOM_RADIANCE)
        self._set_parameters(parameters)

    def _make_plan(self, steps: int | None) -> BigsPlan:
        return make_plan(self.config, self._frames, self._capture_info, steps=steps, on_gpu=self.means.is_cuda)

    # One training step, in the order in which it runs.

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        """Before the step: takes its shading terms and learning rates from the schedule."""
        self._shading_terms = self.plan().schedule.shading_terms(step)
        super().step_cb(optimizers, step)

    def _rate_factor(self, group: str) -> float:
        return self.plan().schedule.rate_factor(group, self.step)

    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]:
        """The step's forward pass: draws a training frame under its light, with gradients."""
        scene = self._scene_type(dict(self.gauss_params), self._capture_info, self._shading_terms)
        splats = scene.splats
        if self.config.refine_cameras:
            view = self.calibration.view_of(frame_index, view, splats.centre, splats.radius)
        light = self.calibration.light_of(frame_index, splats.centre)

        # Each splat's linear RGB towards the camera, and a penalty on unphysical (e.g. negative) reflectance.
        radiance, penalty = scene.shade_for_training(light, view.eye.detach())
        if self.config.room_light:
            radiance = radiance + self.gauss_params["room"].exp()

        linear, alpha = self._rasterize_for_densification(splats, radiance, view)
        losses = {"physical_loss": self.config.physical_weight * penalty}
        return {"rgb": to_srgb(linear, clip=False), "accumulation": alpha, "losses": losses}

    def step_post_backward(self, step: int) -> None:
        """After the optimizers' step: densifies, and then applies the priors that act directly on the parameters."""
        plan = self.plan()
        means_before = self.means
        super().step_post_backward(step)
        densified = self.means is not means_before  # densification replaces the parameter objects

        if plan.schedule.flash:  # the light is on the camera, which leaves part of the shading undetermined
            constrain_for_flash(self.gauss_params, progress=step / plan.steps)
        if plan.smoothing is not None:
            if densified:
                plan.smoothing.forget_neighbours()
            # Neighbouring splats share some of their shading. That fades as the shading's learning rates do, so that
            # the two stay in balance. The rate of "direct", the direct transfer, stands for them all.
            plan.smoothing.after_step(step, self.gauss_params, strength=self._rate_factor("direct"))

    def stage_name(self) -> str:
        if self.step < self.plan().schedule.relighting_start:
            return "Geometry (1/2)"
        return "Relighting (2/2)"

    # Drawing without gradients: for the viewer, evaluation and saving.

    def _build_scene(self) -> OlatScene:
        """The scene with the corrected training lights, and without the room's light."""
        centre = self.means.new_tensor(self._capture_info.centre)
        corrected_lights = self.calibration.corrected_lights(centre)
        capture_info = dataclasses.replace(self._capture_info, lights=corrected_lights.rows())
        parameters = {name: self.gauss_params[name].detach() for name in self._scene_type.shapes}
        return self._scene_type(parameters, capture_info, self._shading_terms)

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        """Draws one camera's image. For evaluation it adds the room's light, which held-out photographs have too."""
        outputs = super().get_outputs(camera)
        is_evaluation = "linear" in outputs  # the outputs of a training step and of the viewer have none
        if self.config.room_light and is_evaluation:
            projected = ProjectedSplats(self.scene().splats, View.of(camera))
            room_image, _ = projected.draw(self.gauss_params["room"].detach().exp())
            outputs["rgb"] = to_srgb(outputs["linear"] + room_image)
        return outputs
