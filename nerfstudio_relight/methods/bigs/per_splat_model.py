"""The nerfstudio model of BiGS with one colour for each splat: `bigs-paper`, and `bigs` with `shading` set to splat.

A training step shades every splat under one photograph's light, rasterizes the splats from that photograph's camera,
and compares the two images. The shading is in scenes/bigs, where `nr.load` uses it too. plan.py says what is trained
when, and `SplatModel` has the image losses and densification.
"""

from typing import Any

from nerfstudio.engine.optimizers import Optimizers

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.bigs.base import OlatModel
from nerfstudio_relight.methods.bigs.flash import constrain_for_flash
from nerfstudio_relight.methods.bigs.initialization import capture_info_for, initial_parameters, initial_points_for
from nerfstudio_relight.methods.bigs.plan import BigsPlan, make_plan, splat_budget
from nerfstudio_relight.methods.plan import check_splat_options
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.per_splat import PerSplatScene, ShadingTerms
from nerfstudio_relight.scenes.bigs.scene import BigsScene


class PerSplatBigsModel(OlatModel[PerSplatScene, BigsPlan]):
    """Trains a `BigsScene` for `bigs`, or a `BigsPaperScene` for `bigs-paper`."""

    # Setting up.

    def populate_modules(self) -> None:
        super().populate_modules()
        self._shading_terms = ShadingTerms()  # all of them, except while training follows its schedule

    def _scene_class(self) -> type[PerSplatScene]:
        return BigsScene if self.config.kind == "bigs" else BigsPaperScene

    def initialize(self) -> None:
        """Places the first splats, in the visual hull or for a single view on its photometric stereo surface."""
        check_splat_options(self.config)
        budget = splat_budget(self.config, self._frames, on_gpu=self.means.is_cuda)
        initial_points = initial_points_for(self._frames, budget)
        self._set_capture_info(capture_info_for(self._scene_class(), self._frames, initial_points))
        self._set_first_splats(initial_parameters(self._scene_class(), initial_points, self._capture_info))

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
        scene = self._scene_class()(dict(self.gauss_params), self._capture_info, self._shading_terms)
        view, light = self._corrected_shot(view, frame_index)

        # Each splat's linear RGB towards the camera, and a penalty on unphysical (e.g. negative) reflectance.
        radiance, penalty = scene.shade_for_training(light, view.eye.detach())
        if self.config.room_light:
            radiance = radiance + self.gauss_params["room"].exp()

        linear, alpha = self._rasterize_for_densification(scene.splats, radiance, view)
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

    def _build_scene(self) -> PerSplatScene:
        """The scene with the corrected training lights, and without the room's light."""
        return self._scene_class()(self._detached_splats(), self._corrected_capture_info(), self._shading_terms)
