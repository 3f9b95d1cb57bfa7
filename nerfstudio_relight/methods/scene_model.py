"""What every method's model shares: the scene that it stands for, and that scene's place in a checkpoint."""

import abc
import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.io.storage import header_of, read_header
from nerfstudio_relight.training.metrics import image_scores
from nerfstudio_relight.viewer.control import PanelControl


class SceneModel(nn.Module, abc.ABC):
    """It is built empty. A trainer calls `start` and `plan`, and everything else loads a checkpoint."""

    config: Any
    kwargs: dict[str, Any]
    _capture_info: CaptureInfo

    def _populate_scene(self) -> None:
        self._frames: list[Frame] = self.kwargs["metadata"]["frames"]
        self.step, self._steps, self._revision = 0, 0, 0
        self._still: LastValueCache[Any] = LastValueCache()
        self.panels = PanelControl(self._visible_scene, self._frames)

    @abc.abstractmethod
    def start(self) -> None:
        """Makes the first parameters from the capture."""

    @abc.abstractmethod
    def plan(self, steps: int | None) -> int:
        """Fixes the number of steps: as asked, or as a resumed run had planned, or by default."""

    @abc.abstractmethod
    def stage_name(self) -> str: ...

    @abc.abstractmethod
    def size_in_words(self) -> str: ...

    @abc.abstractmethod
    def _build_scene(self) -> Any: ...

    @abc.abstractmethod
    def _resizable(self) -> dict[str, Tensor]:
        """The tensors whose shapes change in training, by their names in the state."""

    def _located(self, capture_info: CaptureInfo) -> CaptureInfo:
        return dataclasses.replace(capture_info, origin=self.kwargs["metadata"].get("origin", capture_info.origin))

    def _accepts(self, kind: str) -> bool:
        return kind == self.config.kind

    def _loaded(self, options: dict[str, Any]) -> None:
        """Called with the stored scene's options, after a checkpoint has been read."""

    def scene(self) -> Any:
        """The scene as it stands, whose caches last until the parameters change."""
        return self._still.get(self._revision, torch.no_grad()(self._build_scene))

    def _visible_scene(self) -> Any:
        return self.scene()

    def get_extra_state(self) -> dict[str, Any]:
        return {"header": header_of(self.scene()), "steps": self._steps}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._steps = state["steps"]

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        with exit_on_input_error():
            if "_extra_state" not in state_dict:
                raise InputError(
                    f"the checkpoint is not of nerfstudio-relight. Give one from ns-train {self.config.kind}."
                )
            kind, self._capture_info, stored_options = read_header(
                state_dict["_extra_state"]["header"], "the checkpoint"
            )
            if not self._accepts(kind.kind):
                raise InputError(f"the checkpoint is of {kind.kind}, not {self.config.kind}. Use ns-train {kind.kind}.")
        self._resize({name: state_dict[name] for name in self._resizable() if name in state_dict})
        self._loaded(stored_options)
        return nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _resize(self, tensors: dict[str, Tensor]) -> None:
        """In place, because the optimizers already hold the parameters."""
        own = self._resizable()
        for name, values in tensors.items():
            own[name].data = values.detach().to(own[name].device, copy=True).contiguous()
        self._revision += 1

    def get_image_metrics_and_images(
        self, outputs: dict[str, Tensor], batch: dict[str, Any]
    ) -> tuple[dict[str, float], dict[str, Tensor]]:
        target = batch["image"].to(outputs["rgb"].device)
        return image_scores(outputs["rgb"], target), {"img": torch.cat([target, outputs["rgb"]], 1)}
