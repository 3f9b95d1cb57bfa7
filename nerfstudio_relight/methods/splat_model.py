"""A relightable scene as a Splatfacto model: what nerfstudio's commands need of it, whatever the method."""

import abc
import functools
from typing import Any

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.engine.optimizers import Optimizers
from nerfstudio.models.splatfacto import SplatfactoModel
from torch import Tensor, nn

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.baked_splats import bake
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import lights_from_table
from nerfstudio_relight.methods.scene_model import SceneModel
from nerfstudio_relight.ops.image import photometric_loss
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.display import displayed
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.densification import BudgetDensifier
from nerfstudio_relight.training.metrics import psnr

_SOLID_WEIGHT = 0.05  # over black, a see-through splat looks like a dark one; inside a mask, opaque is the better guess


class SplatModel(SceneModel, SplatfactoModel):  # type: ignore[misc]
    _growth: BudgetDensifier
    outputs: tuple[str, ...] = ()
    """The scene's components that the stock commands get as outputs."""

    def _populate(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self._populate_scene()
        self.gauss_params = nn.ParameterDict({name: torch.zeros(0, *shape) for name, shape in shapes.items()})
        self.crop_box, self.background_color = None, torch.zeros(3)
        self._cropped: LastValueCache[SplatScene] = LastValueCache()

    @abc.abstractmethod
    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _rate_factor(self, group: str) -> float: ...

    def _checked_budget(self, default: int) -> int:
        if not 0 <= self.config.geometry_share < 1 or (self.config.max_primitives or 100) < 100:
            raise InputError("expected a geometry-share from 0 to under 1, and max-primitives of 100 or more")
        return self.config.max_primitives or default

    def _planned_steps(self, asked: int | None, usual: int) -> int:
        return asked or self._steps or max(usual // distributed.world_size(), 1)

    def size_in_words(self) -> str:
        return f"{self.num_points:,} splats"

    def _visible_scene(self) -> SplatScene:
        scene, box = self.scene(), self.crop_box
        if box is None:
            return scene
        key = self._revision, *torch.cat([box.R.flatten(), box.T, box.S]).tolist()
        return self._cropped.get(key, lambda: scene.cropped(box.within(self.means).flatten()))

    def _resizable(self) -> dict[str, Tensor]:
        return {f"gauss_params.{name}": values for name, values in self.gauss_params.items()}

    def _replace(self, parameters: dict[str, Tensor]) -> None:
        self._resize({f"gauss_params.{name}": values for name, values in parameters.items()})

    def get_param_groups(self) -> dict[str, list[nn.Parameter]]:
        return {
            name.rpartition(".")[2]: [value]
            for name, value in self.named_parameters()
            if value.requires_grad and name != "device_indicator_param"
        }

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        self.step, self.optimizers = step, optimizers.optimizers
        for name, optimizer in self.optimizers.items():
            rate = optimizers.config[name]["optimizer"].lr * self._rate_factor(name) * distributed.world_size() ** 0.5
            optimizer.param_groups[0]["lr"] = rate * (self._capture_info.radius if name == "means" else 1)

    def step_post_backward(self, step: int) -> None:
        if self._growth.wants_gradients(step):
            means2d = self.info["means2d"]  # gsplat gives it no absgrad in a step that was skipped
            self._growth.after_step(step, getattr(means2d, "absgrad", 0 * means2d), self.gauss_params, self.optimizers)
        self._growth.limit_sizes(step, self.scales)
        self._revision += 1

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        metadata = camera.metadata or {}
        if self.training and torch.is_grad_enabled():
            return self._training_outputs(View.of(camera), metadata["cam_idx"])
        if self.panels.panel is not None and "from_capture" not in metadata:
            return self.panels.panel.draw(self._visible_scene(), View.of(camera), self.background_color.tolist())
        lights = lights_from_table(metadata["light"].view(1, 8)) if "light" in metadata else None
        outputs = self._visible_scene().render(View.of(camera), lights, components=self.outputs)
        outputs |= {name: displayed(name, outputs[name], outputs["accumulation"]) for name in self.outputs}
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
            losses["solid_loss"] = _SOLID_WEIGHT * ((1 - coverage) * (batch["silhouette"].to(self.device) == 1)).mean()
        return losses | outputs.get("losses", {})

    # What `ns-export gaussian-splat` reads. The viewer calls every plain property of a model, so these are cached ones.
    @functools.cached_property
    def _baked(self) -> Tensor:
        return bake(self.scene(), None, refit_shapes=False)["colours"]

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
        return 0.5 + Y0 * self.features_dc
