"""The nerfstudio model of `bigs`: splats with deferred shading, learned from photographs under known lights.

A training step picks some of one photograph's pixels, blends the splats that they see into a G-buffer, shadows and
lights each pixel of that, and compares the result with the photograph. The shading is in scenes/bigs/deferred.py, where
`nr.load` uses it too, and deferred_plan.py says what is trained when. The names `gauss_params` (the splats'
parameters), `step_cb` and `step_post_backward` come from nerfstudio's Splatfacto.
"""

from typing import Any

import torch
from nerfstudio.engine.optimizers import Optimizers
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.visual_hull import visual_hull_points
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.bigs import priors
from nerfstudio_relight.methods.bigs.base import OlatModel
from nerfstudio_relight.methods.bigs.deferred_plan import DeferredPlan, initial_splat_count, make_plan, splat_budget
from nerfstudio_relight.methods.bigs.initialization import (
    capture_info_for,
    finest_pixel_size,
    initial_deferred_parameters,
    initial_probes,
)
from nerfstudio_relight.methods.plan import check_splat_options
from nerfstudio_relight.ops.adam import SparseAdam
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.records import SplatMaterials
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene, ShadedPixels
from nerfstudio_relight.scenes.splats.raster import Projection, Raster
from nerfstudio_relight.training.calibration import RowAdagrad
from nerfstudio_relight.training.losses import coverage_prior, image_losses
from nerfstudio_relight.training.sampling import PixelSample, downscaled

_SQUARED_ERROR_WEIGHT = 3.0  # L1 alone takes a highlight that it cannot yet place for an outlier


class DeferredBigsModel(OlatModel[DeferredBigsScene, DeferredPlan]):
    """Trains a `DeferredBigsScene`: its splats, and the grid of probes that holds its indirect light."""

    normal_weight = 0.06
    """Of `priors.normal_loss`."""

    # Setting up.

    def populate_modules(self) -> None:
        super().populate_modules()
        self.probes = nn.Parameter(torch.zeros(0))
        self.probe_box: Tensor
        self.register_buffer("probe_box", torch.zeros(2, 3))
        self._pixel_size = 1.0
        self._absgrad = torch.zeros(0, 2)  # of the last step: what densification goes by

    def _scene_class(self) -> type[DeferredBigsScene]:
        return DeferredBigsScene

    def _probe_tensors(self) -> dict[str, Tensor]:
        return {"probes": self.probes, "probe_box": self.probe_box}

    def _resizable_tensors(self) -> dict[str, Tensor]:
        return super()._resizable_tensors() | self._probe_tensors()

    def initialize(self) -> None:
        """Fills the visual hull with faint splats, and its bounding box with probes."""
        check_splat_options(self.config)
        count = initial_splat_count(splat_budget(self.config, self._frames, on_gpu=self.means.is_cuda))
        points = visual_hull_points(self._frames, count)
        self._set_capture_info(capture_info_for(DeferredBigsScene, self._frames, points))
        self._pixel_size = finest_pixel_size(self._frames, self._capture_info)
        self._set_first_splats(initial_deferred_parameters(points))
        self._overwrite_tensors(initial_probes(points))

    def adapt_optimizers(self, optimizers: Optimizers) -> None:
        """A step sees only some of the splats, probes and cameras, and leaves the others as they are."""
        kinds: dict[str, Any] = dict.fromkeys([*self.gauss_params, "probes"], SparseAdam)
        if self.config.refine_cameras:
            kinds["cameras"] = RowAdagrad
        for name, kind in kinds.items():
            config = optimizers.config[name]["optimizer"]
            optimizers.optimizers[name] = kind(optimizers.parameters[name], config.lr, config.eps, config.weight_decay)

    def _restore_options(self, options: dict[str, Any]) -> None:
        self._pixel_size = options["pixel_size"]

    def _make_plan(self, steps: int | None) -> DeferredPlan:
        return make_plan(self.config, self._frames, self._capture_info, steps=steps, on_gpu=self.means.is_cuda)

    # One training step, in the order in which it runs.

    def _rate_factor(self, group: str) -> float:
        return self.plan().rate_factor(group, self.step)

    def _materials_in_training(self, materials: SplatMaterials) -> SplatMaterials:
        return materials if self.plan().has_shadows(self.step) else priors.without_shadows(materials)

    def _geometry_losses(self, pixels: ShadedPixels, raster: Raster) -> dict[str, Tensor]:
        if not self.plan().has_normal_loss(self.step):
            return {}
        return {"normal_loss": self.normal_weight * priors.normal_loss(pixels, raster)}

    def _with_falloff(self, radiance: Tensor, sample: PixelSample, whole: View, frame_index: int) -> Tensor:
        """The radiance of a sample of a view's pixels, if the frame's light does not fill the view evenly."""
        return radiance

    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]:
        """The step's forward pass: draws a sample of a training frame's pixels under its light, with gradients."""
        plan = self.plan()
        downscale = plan.downscale(self.step)
        parameters = dict(self.gauss_params) | self._probe_tensors()
        scene = DeferredBigsScene(parameters, self._capture_info, downscale * self._pixel_size)
        view, light = self._corrected_shot(view, frame_index)
        light = light.scaled(self._capture_info.gain)

        # Choose the pixels. Those that no splat reaches would give no gradient.
        whole = downscaled(view, downscale)
        sample = PixelSample(whole).thinned(plan.stride(self.step)).within_limit(self.means)
        projection = Projection(scene.splats, sample.view, stride=sample.stride)
        window = projection.bounds()
        self._absgrad = torch.zeros_like(projection.gaussians.means2d)
        wants_absgrad = plan.densifier.wants_gradients(self.step)
        raster = Raster(projection, window, on_absgrad=self._absgrad.add_ if wants_absgrad else None)

        # Light the splats, and then the pixels.
        materials = self._materials_in_training(scene.materials)
        bounce = scene.probes.light_at(self.means, light, plan.probe_degree(self.step))
        pixels = scene.draw_sharp_light(raster, scene.sharp_light(light, raster.is_visible), bounce, materials)
        linear = pixels.radiance
        if self.config.room_light:
            room_image, _ = raster.sorted.blend(self.gauss_params["room"].exp())
            linear = linear + room_image
        linear = self._with_falloff(linear, sample.cropped(*window), whole, frame_index)

        return {
            "rgb": to_srgb(linear, clip=False),
            "accumulation": pixels.alpha,
            "losses": self._geometry_losses(pixels, raster),
            "surface_coverage": pixels.planes.share,
            "sample": sample.cropped(*window),
            "drawn_share": window.width * window.height / (sample.view.width * sample.view.height),
        }

    def get_loss_dict(
        self, outputs: dict[str, Any], batch: dict[str, Any], metrics_dict: Any = None
    ) -> dict[str, Tensor]:
        """The weighted losses, scaled so that a pixel counts the same however few were drawn."""
        targets = self._targets(outputs, batch)
        coverage = outputs["accumulation"]
        weights = (self.config.ssim_weight, self.config.mask_weight, _SQUARED_ERROR_WEIGHT)
        losses = image_losses(self._photographed(outputs, batch), coverage, targets, *weights)
        losses |= coverage_prior(coverage, targets, outputs.get("surface_coverage")) | outputs.get("losses", {})
        return {name: outputs.get("drawn_share", 1) * loss for name, loss in losses.items()}

    def step_post_backward(self, step: int) -> None:
        """After the optimizers' step: densifies, and then applies the priors that act directly on the parameters."""
        plan = self.plan()
        if step in plan.opacity_resets:
            priors.reset_opacities(self.opacities)
        if plan.densifier.wants_gradients(step):
            means_before = self.means
            plan.densifier.after_step(step, self._absgrad, self.gauss_params, self.optimizers)
            if self.means is not means_before:  # densification replaces the parameter objects
                plan.smoothing.forget_neighbours()
        self._limit_sizes(step)

        # The priors fade as the learning rates do, so that the two stay in balance.
        plan.smoothing.after_step(step, self.gauss_params, strength=plan.decay(step))
        self._apply_priors(step)
        self._parameters_changed()

    def _limit_sizes(self, step: int) -> None:
        self.plan().densifier.limit_sizes(step, self.scales)

    def _apply_priors(self, step: int) -> None:
        """Settles what the photographs leave open in the materials and the probes."""
        if step % priors.STEPS_BETWEEN_PASSES == 0:
            strength = self.plan().decay(step)
            priors.smooth_probes(self.probes, strength)
            priors.constrain_materials(self.gauss_params, self.config.physical_weight * strength)

    def stage_name(self) -> str:
        return "Geometry (1/2)" if self.step < self.plan().detail_start else "Detail (2/2)"

    # Drawing without gradients: for the viewer, evaluation and saving.

    def _build_scene(self) -> DeferredBigsScene:
        """The scene with the corrected training lights, and without the room's light."""
        probes = {name: tensor.detach() for name, tensor in self._probe_tensors().items()}
        return DeferredBigsScene(self._detached_splats() | probes, self._corrected_capture_info(), self._pixel_size)
