"""A relightable scene as a Splatfacto model: what nerfstudio's commands need of it, whatever the method."""

import abc
import functools
from typing import Any

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.engine.optimizers import Optimizers
from nerfstudio.models.splatfacto import SplatfactoModel
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.lighting.lights import lamps_of
from nerfstudio_relight.methods.growth import Growth
from nerfstudio_relight.methods.scores import image_scores, psnr
from nerfstudio_relight.ops.image import photometric_loss
from nerfstudio_relight.scenes.baking import bake_colours
from nerfstudio_relight.scenes.scene import Latest, Scene, Setting
from nerfstudio_relight.scenes.storage import RECORD_KEY, header_of, read_header, record_of
from nerfstudio_relight.scenes.view import View
from nerfstudio_relight.viewer.control import PanelControl

_OPACITY_WEIGHT = 0.002
_Y0 = 0.28209479177387814


class SplatModel(SplatfactoModel, abc.ABC):
    config: Any
    _setting: Setting
    _growth: Growth

    def _populate(self, shapes: dict[str, tuple[int, ...]]) -> None:
        """Leaves the scene empty: a trainer calls `start`, and everything else loads a checkpoint."""
        self.gauss_params = nn.ParameterDict({name: torch.zeros(0, *shape) for name, shape in shapes.items()})
        self._frames: list[Frame] = self.kwargs["metadata"]["frames"]
        self.step, self.crop_box, self.background_color = 0, None, torch.zeros(3)
        self._steps: int | None = None
        self._revision = 0
        self._still: Latest[Scene] = Latest()
        self._cropped: Latest[Scene] = Latest()
        self.panels = PanelControl(self._visible_scene, self._frames)

    @abc.abstractmethod
    def _build_scene(self) -> Scene: ...

    @abc.abstractmethod
    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _rate_factor(self, group: str) -> float: ...

    def size_in_words(self) -> str:
        return f"{self.num_points:,} splats"

    def scene(self) -> Scene:
        """The scene as it stands, whose caches last until the parameters change."""
        return self._still.get(self._revision, torch.no_grad()(self._build_scene))

    def _visible_scene(self) -> Scene:
        scene, box = self.scene(), self.crop_box
        if box is None:
            return scene
        key = self._revision, *torch.cat([box.R.flatten(), box.T, box.S]).tolist()
        return self._cropped.get(key, lambda: scene.cropped(box.within(self.means).flatten()))

    def checkpoint_record(self) -> dict[str, Any]:
        return {RECORD_KEY: record_of(self.scene())}

    def get_extra_state(self) -> dict[str, Any]:
        return {"header": header_of(self.scene()), "steps": self._steps}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._steps = state["steps"]

    def load_state_dict(self, state: dict[str, Any], **options: Any) -> Any:  # type: ignore[override]
        with exit_on_input_error():
            kind, self._setting = read_header(state["_extra_state"]["header"], "the checkpoint")
            if kind.kind != self.config.kind:
                raise InputError(f"the checkpoint is of {kind.kind}, not {self.config.kind}. Use ns-train {kind.kind}.")
        self._resize({name: state[f"gauss_params.{name}"] for name in self.gauss_params})
        return nn.Module.load_state_dict(self, state, **options)

    def _resize(self, parameters: dict[str, Tensor]) -> None:
        """In place, because the optimizers already hold the parameters."""
        for name, values in parameters.items():
            self.gauss_params[name].data = values.to(self.device, copy=True).contiguous()
        self._revision += 1

    def get_param_groups(self) -> dict[str, list[nn.Parameter]]:
        return {name.rpartition(".")[2]: [value] for name, value in self.named_parameters() if value.requires_grad}

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        self.step, self.optimizers = step, optimizers.optimizers
        for name, optimizer in self.optimizers.items():
            rate = optimizers.config[name]["optimizer"].lr * self._rate_factor(name)
            optimizer.param_groups[0]["lr"] = rate * (self._setting.radius if name == "means" else 1)

    def step_post_backward(self, step: int) -> None:
        if self._growth.wants_gradients(step):
            self._growth.after_step(step, self.info["means2d"].absgrad, self.gauss_params, self.optimizers)
        self._revision += 1

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        metadata = camera.metadata or {}
        if self.training and torch.is_grad_enabled():
            return self._training_outputs(View.of(camera), metadata["cam_idx"])
        if self.panels.panel is not None and "from_capture" not in metadata:
            return self.panels.panel.draw(self._visible_scene(), View.of(camera), self.background_color.tolist())
        outputs = self._visible_scene().render(
            camera, lamps_of(metadata["light"].view(1, 8)) if "light" in metadata else None
        )
        return outputs | {"background": torch.zeros_like(outputs["rgb"])}

    def get_metrics_dict(self, outputs: dict[str, Any], batch: dict[str, Any]) -> dict[str, Any]:
        score = psnr(outputs["rgb"].detach().clamp(max=1), batch["image"].to(self.device))
        return {"psnr": score, "gaussian_count": self.num_points}

    def get_loss_dict(
        self, outputs: dict[str, Any], batch: dict[str, Any], metrics_dict: Any = None
    ) -> dict[str, Tensor]:
        losses = {
            "main_loss": photometric_loss(outputs["rgb"], batch["image"].to(self.device), self.config.ssim_weight)
        }
        coverage = outputs["accumulation"]
        if "alpha" in batch:
            losses["mask_loss"] = self.config.mask_weight * (coverage - batch["alpha"].to(self.device)).abs().mean()
        elif "silhouette" in batch:
            losses["mask_loss"] = (
                self.config.mask_weight * (coverage * (batch["silhouette"].to(self.device) == 0)).mean()
            )
        if self._growth.wants_gradients(self.step) and "opacity" in outputs:
            losses["opacity_loss"] = (
                _OPACITY_WEIGHT * outputs["opacity"]
            )  # splats that no image needs fade, and are pruned
        return losses | outputs.get("losses", {})

    def get_image_metrics_and_images(
        self, outputs: dict[str, Tensor], batch: dict[str, Any]
    ) -> tuple[dict[str, float], dict[str, Tensor]]:
        target = batch["image"].to(self.device)
        return image_scores(outputs["rgb"], target), {"img": torch.cat([target, outputs["rgb"]], 1)}

    # What `ns-export gaussian-splat` reads. The viewer calls every plain property of a model, so these are cached ones.
    @functools.cached_property
    def _baked(self) -> Tensor:
        return bake_colours(self.scene(), None)

    @functools.cached_property
    def features_dc(self) -> Tensor:  # type: ignore[override]
        return self._baked[:, 0]

    @functools.cached_property
    def features_rest(self) -> Tensor:  # type: ignore[override]
        return self._baked[:, 1:]

    @functools.cached_property
    def shs_0(self) -> Tensor:  # type: ignore[override]
        return self.features_dc

    @functools.cached_property
    def shs_rest(self) -> Tensor:  # type: ignore[override]
        return self.features_rest

    @functools.cached_property
    def colors(self) -> Tensor:  # type: ignore[override]
        return 0.5 + _Y0 * self.features_dc
