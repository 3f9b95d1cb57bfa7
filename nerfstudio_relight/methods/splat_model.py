"""A relightable scene as a Splatfacto model: what nerfstudio's commands need of it, whatever the method."""

import abc
import dataclasses
import functools
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.engine.optimizers import Optimizers
from nerfstudio.models.splatfacto import SplatfactoModel
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.capture import is_single_view
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.baked_splats import bake
from nerfstudio_relight.files.exposure import read_exposure
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import light_table, lights_from_table
from nerfstudio_relight.methods.plan import SplatPlan
from nerfstudio_relight.methods.scene_model import SceneModel, crop_background
from nerfstudio_relight.ops.image import from_srgb
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.display import displayed
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.losses import counted_pixels, image_losses
from nerfstudio_relight.training.metrics import psnr
from nerfstudio_relight.training.response import CameraResponse, field_radii_squared

SceneT = TypeVar("SceneT", bound=SplatScene)
PlanT = TypeVar("PlanT", bound=SplatPlan)

_EARLIEST_TRIAL_END = 150  # in steps; until then, a render's own errors would pass for changes of exposure


class SplatModel(SceneModel[SceneT, PlanT], SplatfactoModel):  # type: ignore[misc]
    """The base of BiGS and PRTGS. The splats' parameters are in `gauss_params`, one row a splat.

    A training step is `step_cb`, `get_outputs`, `get_loss_dict`, the optimizers' step, and then `step_post_backward`.
    """

    output_components: tuple[str, ...] = ()
    """The scene's components that nerfstudio's commands get as outputs."""
    exposure_trial_share = 0.3
    """The share of the run after which the renders are good enough to tell whether the camera was steady."""
    squared_error_weight = 0.0

    def populate_modules(self) -> None:
        """Creates a model with no splats, and the attributes that nerfstudio expects of Splatfacto."""
        super().populate_modules()
        shapes = self._parameter_shapes()
        self.gauss_params = nn.ParameterDict({name: torch.zeros(0, *shape) for name, shape in shapes.items()})
        self.background_color = torch.zeros(3)
        self.optimizers: dict[str, torch.optim.Optimizer] = {}
        self.info: dict[str, Any] = {}  # the rasterizer's intermediate results, from the last training image
        self.camera_response = self._make_camera_response()

    def _make_camera_response(self) -> CameraResponse:
        mode = self.config.exposure
        if is_single_view(self._frames):
            if mode not in ("auto", "steady"):
                raise InputError(
                    f"{self._frames[0].image.parent}: has a single view, in which exposure cannot be told from "
                    "shading. Leave out --pipeline.model.exposure."
                )
            mode = "steady"
        return CameraResponse([None if mode == "steady" else read_exposure(each.image) for each in self._frames], mode)

    @abc.abstractmethod
    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        """The name of each parameter, and its shape for one splat."""

    @abc.abstractmethod
    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]:
        """Draws a training frame with gradients: sRGB `rgb` [H, W, 3], `accumulation` [H, W, 1], and any `losses`."""

    @abc.abstractmethod
    def _rate_factor(self, group: str) -> float:
        """What an optimizer group's configured learning rate is multiplied by at the current step."""

    def plan_training(self, requested_steps: int | None, *, keep_steps: bool = True) -> int:
        """Also tells the plan how many splats it starts from."""
        steps = super().plan_training(requested_steps, keep_steps=keep_steps)
        self._plan = dataclasses.replace(self.plan(), initial_splats=self.num_points)
        return steps

    def size_in_words(self) -> str:
        return f"{self.num_points:,} splats"

    def _resizable_tensors(self) -> dict[str, Tensor]:
        return {f"gauss_params.{name}": values for name, values in self.gauss_params.items()}

    def _set_parameters(self, parameters: dict[str, Tensor]) -> None:
        """Replaces the splats, in place, by any number of others. The keys are those of `gauss_params`."""
        self._overwrite_tensors({f"gauss_params.{name}": values for name, values in parameters.items()})

    def get_param_groups(self) -> dict[str, list[nn.Parameter]]:
        """One optimizer group for each learned parameter, under the last part of the parameter's name."""
        return {
            name.rpartition(".")[2]: [parameter]
            for name, parameter in self.named_parameters()
            if parameter.requires_grad and name != "device_indicator_param"
        }

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        """Before each training step: sets the learning rates."""
        self.step = step
        self.optimizers = optimizers.optimizers
        batch_scaling = distributed.world_size() ** 0.5
        for name, optimizer in self.optimizers.items():
            configured_rate = optimizers.config[name]["optimizer"].lr
            rate = configured_rate * self._rate_factor(name) * batch_scaling
            if name == "means":
                rate *= self._capture_info.radius  # it is configured in scene radii
            optimizer.param_groups[0]["lr"] = rate

    def _rasterize_for_densification(
        self, splats: Splats, channels: Float[Tensor, "N C"], view: View, **options: Any
    ) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"]]:
        """The image and its coverage. Keeps in `info` the screen positions, whose gradients the densifier reads."""
        absgrad = self.plan().densifier.wants_gradients(self.step)
        image, alpha, self.info = splats.rasterize(channels, view, absgrad=absgrad, **options)
        return image, alpha

    def step_post_backward(self, step: int) -> None:
        """After each training step: densifies the splats and limits their size."""
        densifier = self.plan().densifier
        if densifier.wants_gradients(step):
            means2d = self.info["means2d"]
            absgrad = getattr(means2d, "absgrad", 0 * means2d)  # a step that was skipped has none
            densifier.after_step(step, absgrad, self.gauss_params, self.optimizers)
        densifier.limit_shapes(step, self.gauss_params)
        self._parameters_changed()

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        """Draws one camera's image: for a training step, or for evaluation and `ns-render`."""
        metadata = camera.metadata or {}
        view = View.of(camera)
        if self.training and torch.is_grad_enabled():
            frame_index = metadata["cam_idx"]
            return self._training_outputs(view, frame_index) | {"frame_index": frame_index}

        lights = None  # the capture's own lighting
        if "light" in metadata:
            lights = lights_from_table(LightTable(metadata["light"].view(1, LightTable.COLUMNS)))
        outputs = self._visible_scene().render(
            view, lights, background=crop_background(), components=self.output_components
        )
        for name in self.output_components:
            outputs[name] = displayed(name, outputs[name], outputs["accumulation"])
        outputs["background"] = torch.zeros_like(outputs["rgb"])
        return outputs

    # Comparing a render with its photograph.

    def _targets(self, outputs: dict[str, Any], batch: dict[str, Any]) -> dict[str, Any]:
        """The part of a photograph that `outputs` shows: all of it, unless they hold a `PixelSample` as "sample"."""
        sample = outputs.get("sample")
        if sample is None:
            return batch
        if "targets" not in outputs:  # the metrics and the losses share one copy
            images = {name: value for name, value in batch.items() if isinstance(value, Tensor)}
            sampled = {name: sample.of(image).to(self.device).float() for name, image in images.items()}
            outputs["targets"] = batch | sampled
        return outputs["targets"]

    def _photographed(self, outputs: dict[str, Any], batch: dict[str, Any]) -> Float[Tensor, "H W 3"]:
        """The render as the camera would have recorded it for the photograph in `batch`."""
        if "photographed" not in outputs:  # the metrics and the losses share one copy
            if "frame_index" in outputs:
                outputs["photographed"] = self._photographed_in_training(outputs, batch)
            elif self.camera_response.is_active():
                picture = self.camera_response.held_out_picture(outputs["linear"], batch.get("exposure"))
                outputs["photographed"] = picture.detach().clamp(0, 1)
            else:
                outputs["photographed"] = outputs["rgb"]
        return outputs["photographed"]

    def _photographed_in_training(self, outputs: dict[str, Any], batch: dict[str, Any]) -> Float[Tensor, "H W 3"]:
        """Also measures the photograph's gain, and adds the response's prior to the outputs' losses."""
        response = self.camera_response
        trial_end = max(round(self.exposure_trial_share * self.plan().steps), _EARLIEST_TRIAL_END)
        if response.is_on_trial() and self.step == trial_end:
            response.end_trial(self._phase_cosines())
        is_in_trial = response.is_on_trial() and trial_end // 2 <= self.step < trial_end
        if not (response.is_active() or is_in_trial):
            return outputs["rgb"]

        radiance = from_srgb(outputs["rgb"])
        radii_squared = field_radii_squared(*batch["image"].shape[:2], self.device)
        if "sample" in outputs:
            radii_squared = outputs["sample"].of(radii_squared)
        if is_in_trial or response.is_learning:
            targets = self._targets(outputs, batch)
            counted = counted_pixels(targets, self.device)
            response.measure(radiance, targets["image"].to(self.device), counted, radii_squared, outputs["frame_index"])
        if is_in_trial:
            return outputs["rgb"]
        outputs["losses"] = outputs.get("losses", {}) | {"response_loss": response.prior_loss()}
        return response.training_picture(radiance, radii_squared, outputs["frame_index"])

    def _phase_cosines(self) -> Float[Tensor, " F"] | None:
        """Between each training frame's camera and lamp, from the scene's centre. None if there are no lamps."""
        lamps = [frame.light for frame in self._frames if frame.light is not None]
        if len(lamps) < len(self._frames):
            return None
        centre = torch.tensor(self._capture_info.centre)
        to_lamps, _ = light_table(lamps).seen_from(centre)
        eyes = torch.tensor([frame.camera_position() for frame in self._frames], dtype=torch.float32)
        return torch.cosine_similarity(to_lamps, eyes - centre)

    def get_metrics_dict(self, outputs: dict[str, Any], batch: dict[str, Any]) -> dict[str, Any]:
        """What is logged of a training step: its PSNR and the number of splats."""
        render = self._photographed(outputs, batch).detach().clamp(max=1)
        photograph = self._targets(outputs, batch)["image"].to(self.device)
        return {"psnr": psnr(render, photograph), "gaussian_count": self.num_points}

    def get_loss_dict(
        self, outputs: dict[str, Any], batch: dict[str, Any], metrics_dict: Any = None
    ) -> dict[str, Tensor]:
        """The weighted losses: L1 and SSIM in sRGB, coverage against the alpha or the mask, and the method's own."""
        render = self._photographed(outputs, batch)
        weights = (self.config.ssim_weight, self.config.mask_weight, self.squared_error_weight)
        losses = image_losses(render, outputs["accumulation"], self._targets(outputs, batch), *weights)
        return losses | outputs.get("losses", {})

    def get_image_metrics_and_images(  # type: ignore[override]
        self, outputs: dict[str, Tensor], batch: dict[str, Any]
    ) -> tuple[dict[str, float], dict[str, Tensor]]:
        """Scores a held-out image through the camera's response, with the exposure that its EXIF gives."""
        return super().get_image_metrics_and_images(outputs | {"rgb": self._photographed(outputs, batch)}, batch)

    # The colours that `ns-export gaussian-splat` reads, baked under the capture's own lighting. They are cached
    # properties because the viewer reads every plain one.

    @functools.cached_property
    def _baked_sh(self) -> Float[Tensor, "N K 3"]:
        return bake(self.scene(), None, refit_shapes=False)["colours"]

    @functools.cached_property
    def features_dc(self) -> Tensor:  # type: ignore[override]
        return self._baked_sh[:, 0]

    @functools.cached_property
    def features_rest(self) -> Tensor:  # type: ignore[override]
        return self._baked_sh[:, 1:]

    @functools.cached_property
    def shs_0(self) -> Tensor:  # type: ignore[override]
        return self.features_dc

    @functools.cached_property
    def shs_rest(self) -> Tensor:  # type: ignore[override]
        return self.features_rest

    @functools.cached_property
    def colors(self) -> Tensor:  # type: ignore[override]
        return 0.5 + Y0 * self.features_dc
