"""What the two nerfstudio models of PRTGS share: splats with materials, learned under one unknown light.

The first stage fits geometry and normals, with plain view-dependent colours. The visibility is then traced. The second
stage fits materials and the light through the shading in scenes/prtgs: at each pixel in model.py, and at each splat in
per_splat_model.py. plan.py says what is trained when.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from nerfstudio.engine.optimizers import Optimizers
from nerfstudio.utils.rich_utils import CONSOLE
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Box, box_of
from nerfstudio_relight.dataparsers.visual_hull import has_no_background
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.plan import check_splat_options
from nerfstudio_relight.methods.prtgs.config import PrtgsModelConfig
from nerfstudio_relight.methods.prtgs.initialization import check_several_views, initial_scene, surroundings_of
from nerfstudio_relight.methods.prtgs.light import LearnedLight
from nerfstudio_relight.methods.prtgs.losses import depth_channels, surface_loss, unevenness_loss
from nerfstudio_relight.methods.prtgs.plan import PrtgsPlan, initial_splat_count, make_plan, splat_budget
from nerfstudio_relight.methods.prtgs.priors import ground_loss, material_losses, metal_loss
from nerfstudio_relight.methods.prtgs.start_from import StartingSplats
from nerfstudio_relight.methods.prtgs.surroundings import Surroundings, in_box
from nerfstudio_relight.methods.splat_model import SplatModel
from nerfstudio_relight.ops.adam import SparseAdam
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.scenes.prtgs.scene import Precomputed, PrtScene
from nerfstudio_relight.scenes.prtgs.transfer import Transfer, TransferOptions, VisibilityRays
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.normals import neighbours
from nerfstudio_relight.scenes.splats.raster import PIXEL_BLUR
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.losses import coverage_prior
from nerfstudio_relight.training.sampling import PixelSample, downscaled
from nerfstudio_relight.uncertainty.analysis import Analysis
from nerfstudio_relight.uncertainty.estimate import CERTAIN, MaterialEstimate
from nerfstudio_relight.uncertainty.study import photographs

_VIEW_DEPENDENCE_SHAPE = (3, 8)  # for each channel, SH bands 1 and 2 of the first stage's log colour
_NEIGHBOUR_COUNT = 8
_RESET_OPACITY_LOGIT = -2.5
_STEPS_BETWEEN_BOUNCE_UPDATES = 100
# At first this share of the splats has less than this albedo. The brightest ones may only be faking a reflection.
_USUAL_QUANTILE = 0.7
_USUAL_ALBEDO = 0.6
_MOST_ANALYSED_VIEWS = 150  # memory grows with views times splats


class PrtgsModel(SplatModel[PrtScene, PrtgsPlan]):
    """Trains a `PrtScene`, and the environment light under which it was photographed."""

    config: PrtgsModelConfig  # type: ignore[assignment]
    output_components = PrtScene.components
    exposure_trial_share = 0.08
    squared_error_weight = 3.0
    own_light: LearnedLight
    frozen: Tensor
    """Whether the second stage has begun. It is a buffer, so that checkpoints keep it."""

    # Setting up.

    def populate_modules(self) -> None:
        """Creates a model with no splats, in the first stage."""
        super().populate_modules()
        config = self.config
        self._transfer_options = TransferOptions(
            config.sh_degree_of_transfer(), config.bounces, config.directions, config.glossy
        )
        # The pipeline replaces this, since only it knows the dataparser and so the cameras' frame.
        self.read_starting_splats: Callable[[], StartingSplats | None] = lambda: None
        self.register_buffer("frozen", torch.tensor(False))
        self._surroundings: Surroundings | None = None  # until training is planned, and if there are none
        # Caches of the geometry as it was last traced, which the second stage fills when it first needs them.
        self._precomputed = Precomputed()
        self._neighbours: Int[Tensor, "K N"] | None = None
        self._transfer: Transfer | None = None
        self._bounce_transfer: Tensor | None = None

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return PrtScene.shapes | {"view_dependence": _VIEW_DEPENDENCE_SHAPE}

    @functools.cached_property
    def _object_only(self) -> bool:
        """Whether the photographs show no background. Finding out reads a few of them."""
        return has_no_background(self._frames)

    def initialize(self) -> None:
        """Places the first splats: in the visual hull, or around the capture's sparse points, or as in `start_from`."""
        check_splat_options(self.config)
        check_several_views(self._frames)
        if self.config.lend_materials:
            CONSOLE.print("notice: --pipeline.model.lend-materials gained nothing, and no longer acts. Leave it out.")
        parameters, capture_info = initial_scene(
            self._frames,
            sparse_points=self.kwargs["metadata"]["points"],
            start_from=self.read_starting_splats(),
            object_box=self._given_box(),
            count=initial_splat_count(splat_budget(self.config, self._frames, on_gpu=self.means.is_cuda)),
            object_only=self._object_only,
        )
        parameters["view_dependence"] = torch.zeros(len(parameters["means"]), *_VIEW_DEPENDENCE_SHAPE)
        self._set_capture_info(capture_info)
        self._set_parameters(parameters)

    def _given_box(self) -> Box | None:
        """The user's box around the object, or else the capture's, in the scene's frame."""
        metadata = self.kwargs["metadata"]
        if self.config.crop_box is None:
            return metadata.get("object_box")
        corners = np.reshape(self.config.crop_box, (2, 3))
        if not (np.isfinite(corners).all() and (corners[0] < corners[1]).all()):
            raise InputError(
                f"expected --pipeline.model.crop-box to be the lowest x y z, then the highest, got {corners.tolist()}"
            )
        return box_of(corners - np.array(metadata.get("origin", (0, 0, 0))))

    def adapt_optimizers(self, optimizers: Optimizers) -> None:
        """A step sees only some of the splats, and leaves the others as they are."""
        for name in self.gauss_params:
            config = optimizers.config[name]["optimizer"]
            optimizers.optimizers[name] = SparseAdam(
                optimizers.parameters[name], config.lr, config.eps, config.weight_decay
            )

    def _make_plan(self, steps: int | None) -> PrtgsPlan:
        if not self._object_only:
            self._surroundings = surroundings_of(self._frames, self._capture_info, self._given_box())
        return make_plan(
            self.config,
            self._frames,
            self._capture_info,
            steps=steps,
            on_gpu=self.means.is_cuda,
            surroundings=self._surroundings,
        )

    # Before a training step.

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        """Carries out the plan's events that are due at this step, and sets the learning rates."""
        plan = self.plan()
        if step >= plan.materials_start and not self.frozen:
            self._end_first_stage()
            self._split_colour_into_albedo_and_light(optimizers)
        if step in plan.opacity_resets and not self.frozen:
            self._reset_opacities()
        if step in plan.tracing_steps:
            self._mark_object()
        if self.frozen:
            self.own_light.add_suns(plan.sun_searches(step), self._capture_info.up)
        if step == plan.spectral_restart_step:
            self._restart_from_spectral_fit()
        super().step_cb(optimizers, step)

    def _rate_factor(self, group: str) -> float:
        return self.plan().rate_factor(group, self.step)

    def stage_name(self) -> str:
        return "Materials and light (2/2)" if self.frozen else "Geometry (1/2)"

    @torch.no_grad()
    def _reset_opacities(self) -> None:
        """Makes all splats but the dome's faint. Floaters, which few photographs need, do not recover."""
        faint = self.opacities.clamp(max=_RESET_OPACITY_LOGIT)
        if self._surroundings is not None:
            faint = torch.where(self._surroundings.on_dome(self.means)[:, None], self.opacities, faint)
        self.opacities.copy_(faint)

    @torch.no_grad()
    def _end_first_stage(self) -> None:
        """Ends the first stage: smooths the normals, and marks the splats that block light."""
        normals = normalize(self.gauss_params["normals"], dim=-1)
        neighbours_mean = normals[neighbours(self.means, _NEIGHBOUR_COUNT)].mean(1)
        self.gauss_params["normals"].copy_(normalize(normals + neighbours_mean, dim=-1))
        self.frozen.fill_(True)
        self._mark_object()

    @torch.no_grad()
    def _mark_object(self) -> None:
        """Marks the splats in the object's box as those that block light, and has their visibility traced anew."""
        if self._surroundings is not None:
            box: Box | None = self._surroundings.box
        else:
            box = self._given_box() if self.config.crop_box else None
        if box is not None:
            self.gauss_params["blocks"].copy_(in_box(self.means, box)[:, None])
        self._precomputed = Precomputed()
        self._bounce_transfer = None
        self._neighbours = None
        self._parameters_changed()

    @torch.no_grad()
    def _split_colour_into_albedo_and_light(self, optimizers: Optimizers) -> None:
        """Starts the second stage from the first light, and the albedo that gives the first stage's colours in it."""
        colours = self.gauss_params["albedo"].sigmoid()
        unshaded = colours / self._first_shading()
        gain = self._first_light_gain(unshaded)
        self.gauss_params["albedo"].copy_((unshaded / gain).logit(eps=0.01))
        self.own_light.brighten(math.log(gain))
        optimizers.optimizers["albedo"].state.clear()
        self._parameters_changed()

    def _first_light_gain(self, unshaded: Float[Tensor, "N 3"]) -> float:
        """The factor on the light under which colours, divided by `_first_shading`, are a likely albedo.

        It errs on the dim side, from which training recovers. Under too bright a light a metal passes for dark paint,
        and stays so.
        """
        brightness = unshaded.amax(-1)
        return float(brightness.kthvalue(math.ceil(_USUAL_QUANTILE * len(brightness))).values) / _USUAL_ALBEDO

    def _first_shading(self) -> Tensor:
        """About what a white splat reflects of the light as it starts, which is a uniform sky. [N, 1] or [N, 3]"""
        return 1 - 0.6 * self.scene().transfer().occlusion

    @torch.no_grad()
    def _restart_from_spectral_fit(self) -> None:
        """Replaces a splat's material by the spectral fit's, wherever that fit is certain."""
        scene = self.scene().on_cpu()
        estimate = self._spectral_fit(scene)
        fitted = {
            "albedo": estimate.base_colour,
            "roughness": estimate.roughness[:, None],
            "metallic": estimate.metallic[:, None],
        }
        certain = (estimate.entropy < CERTAIN)[:, None]
        materials = {
            name: torch.where(certain, values.logit(eps=0.02), scene.parameters[name])
            for name, values in fitted.items()
        }
        self._set_parameters(materials)
        # Every process has made its own fit, and processors of different kinds round differently.
        distributed.broadcast_parameters(self.gauss_params.values())
        self._take_note_of(estimate)

    def _take_note_of(self, estimate: MaterialEstimate) -> None:
        """Lets a model keep what the spectral fit has found out."""

    def _spectral_fit(self, scene: PrtScene) -> MaterialEstimate:
        """Each splat's material and its uncertainty, from the SH spectrum of what it reflects of the learned light."""
        return Analysis(scene, self._observed_radiance(scene), None).estimate

    def _observed_radiance(self, scene: PrtScene) -> Iterator[tuple[View, Tensor]]:
        """Some training views and their linear images, without the camera's response."""
        indices = range(0, len(self._frames), math.ceil(len(self._frames) / _MOST_ANALYSED_VIEWS))
        frames = [self._frames[index] for index in indices]
        response = self.camera_response
        for index, (view, linear) in zip(indices, photographs(scene, frames, len(frames))):
            yield view, response.radiance_of(linear, index) if response.is_active() else linear

    # A training step's forward pass.

    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]:
        plan = self.plan()
        sample = PixelSample(downscaled(view, plan.downscale(self.step))).thinned(plan.stride(self.step))
        if self.frozen:
            return self._materials_stage_outputs(sample) | {"sample": sample}
        return self._geometry_stage_outputs(sample.view, PIXEL_BLUR / sample.stride**2) | {"sample": sample}

    def _geometry_stage_outputs(self, view: View, blur: float) -> dict[str, Any]:
        """Draws unlit splats, whose colour is the parameter "albedo" times a factor that depends on the view."""
        splats = Splats.of(dict(self.gauss_params), self._capture_info.centre, self._capture_info.radius)
        normals = normalize(self.gauss_params["normals"], dim=-1)
        view_basis = sh_basis(splats.means.detach() - view.eye, 2)[:, None, 1:]
        base_colours = self.gauss_params["albedo"].sigmoid()
        log_view_factors = (self.gauss_params["view_dependence"] * view_basis).sum(-1)
        channels = base_colours * log_view_factors.clamp(max=5).exp()

        has_surface_loss = self.plan().has_surface_loss(self.step)
        if has_surface_loss:
            channels = torch.cat([channels, normals, depth_channels(splats, view)], -1)
        image, alpha = self._rasterize_for_densification(splats, channels, view, eps2d=blur)
        outputs: dict[str, Any] = {"rgb": to_srgb(image[..., :3], clip=False), "accumulation": alpha}
        if has_surface_loss:
            loss = surface_loss(image[..., 3:], alpha, splats, normals, view)
            if self.plan().has_unevenness_loss(self.step):
                loss = loss + unevenness_loss(splats, normals, self._neighbour_of_each_splat())
            outputs["losses"] = {"surface_loss": self.config.normal_weight * loss}
        return outputs

    @abc.abstractmethod
    def _materials_stage_outputs(self, sample: PixelSample) -> dict[str, Any]:
        """Draws some of a frame's pixels under the learned light."""

    def _transfer_for_training(self) -> tuple[Transfer, Tensor]:
        """The transfer as it was last traced, and that of the bounces, which follows the albedo every few steps."""
        with torch.no_grad():
            is_due = self.step % _STEPS_BETWEEN_BOUNCE_UPDATES == 0
            if self._transfer is None or self._bounce_transfer is None or is_due:
                scene = self._scene_of(dict(self.gauss_params), self._precomputed)
                self._transfer = scene.transfer()
                self._bounce_transfer = scene.bounce_transfer()
        return self._transfer, self._bounce_transfer

    def _neighbour_of_each_splat(self) -> Int[Tensor, " N"]:
        """One of its nearest few, which take turns from step to step."""
        if self._neighbours is None:
            self._neighbours = neighbours(self.means, _NEIGHBOUR_COUNT).T.contiguous()
        return self._neighbours[self.step % _NEIGHBOUR_COUNT]

    def _priors(
        self, scene: PrtScene, is_drawn: Bool[Tensor, " N"], uncertainty: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The weighted losses on the materials and the light. The arguments are as for `material_losses`."""
        smoothness = self.plan().smoothness(self.step)
        albedo_loss, gloss_loss = material_losses(
            scene.surface, self._neighbour_of_each_splat(), is_drawn, uncertainty, smoothness.albedo_edge
        )
        material_loss = smoothness.albedo * albedo_loss + smoothness.gloss * gloss_loss
        # This one does not start strong: a metal's first albedo is dark, and it would be driven to paint for good.
        material_loss = material_loss + self.plan().final_smoothness.gloss * metal_loss(scene.surface)
        return {
            "material_loss": self.config.smoothness_weight * material_loss,
            "ground_loss": ground_loss(scene.parameters["environment"]),
        }

    def get_loss_dict(
        self, outputs: dict[str, Any], batch: dict[str, Any], metrics_dict: Any = None
    ) -> dict[str, Tensor]:
        """Adds, for an object on black with no masks, the wish that it be solid and the black be empty."""
        losses = super().get_loss_dict(outputs, batch, metrics_dict)
        if self._object_only:
            losses |= coverage_prior(outputs["accumulation"], self._targets(outputs, batch))
        return losses

    def step_post_backward(self, step: int) -> None:
        """After each step: densifies the splats in the first stage, and limits their shapes while they move."""
        if not self.frozen:
            means_before = self.means
            super().step_post_backward(step)
            if self.means is not means_before:  # densification replaces the parameter objects
                self._neighbours = None
        elif step < self.plan().geometry_end:
            self.plan().densifier.limit_shapes(step, self.gauss_params)
        self._parameters_changed()

    # The scene.

    @abc.abstractmethod
    def _scene_of(self, parameters: dict[str, Tensor], precomputed: Precomputed) -> PrtScene:
        """The scene of these splats, under the learned light."""

    def _with_own_light(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """A scene's parameters, from those of the splats."""
        return {name: parameters[name] for name in PrtScene.shapes} | self.own_light()

    def _build_scene(self) -> PrtScene:
        parameters = {name: values.detach() for name, values in self.gauss_params.items()}
        if self.frozen:
            return self._scene_of(parameters, self._precomputed)
        # Tracing moving splats for each picture would stall training, so in the first stage nothing is shadowed.
        # Filling the cache with unblocked rays keeps the scene from tracing its own.
        directions = self._transfer_options.directions
        unshadowed = Precomputed()
        unshadowed.visibility_rays.get(directions, lambda: VisibilityRays.unblocked(self.means, directions))
        return self._scene_of(parameters, unshadowed)
