"""What every method's model shares: the scene that it trains, its training plan, and their place in a checkpoint."""

import abc
import dataclasses
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import torch
from nerfstudio.data.scene_box import OrientedBox
from nerfstudio.engine.optimizers import Optimizers
from nerfstudio.model_components import renderers
from torch import Tensor, nn

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.methods.plan import Plan
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.cropping import CropBox, cropped
from nerfstudio_relight.scenes.io.storage import header_of, read_header
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.training.losses import counted_pixels
from nerfstudio_relight.training.metrics import image_scores
from nerfstudio_relight.viewer.control import PanelControl

SceneT = TypeVar("SceneT", bound=Scene)
PlanT = TypeVar("PlanT", bound=Plan)

_EMPTY_CAPTURE_INFO = CaptureInfo(centre=(0.0, 0.0, 0.0), radius=1.0, up="+z", views=(), lights=(), gain=1.0)


def crop_background() -> list[float]:
    """The sRGB colour that nerfstudio asks for behind a cropped scene, and otherwise black."""
    colour = renderers.BACKGROUND_COLOR_OVERRIDE
    return [0.0, 0.0, 0.0] if colour is None else colour.tolist()


class SceneModel(nn.Module, abc.ABC, Generic[SceneT, PlanT]):
    """A nerfstudio model that holds the parameters of a `Scene`.

    `populate_modules`, which is nerfstudio's constructor, creates every attribute and leaves the scene empty. Either
    `initialize` or `load_state_dict` fills it. Only a model that is being trained has a plan.

    nerfstudio's viewer reads every plain property of a model, so whatever is slow or can raise is a method here.
    """

    frozen_groups: ClassVar[frozenset[str]] = frozenset()
    """Optimizer groups that this model never steps."""

    config: Any
    kwargs: dict[str, Any]
    takes_own_steps: ClassVar[bool] = False
    """Whether the trainer calls `take_step`, in place of handing over a photograph and stepping the optimizers."""

    def populate_modules(self) -> None:
        """Creates the attributes that all methods have. A subclass calls this first, and then adds its own."""
        self.step = 0
        self.scratch_folder: Path | None = None  # for large temporary files; the trainer gives the run's folder
        self._frames: list[Frame] = self.kwargs["metadata"]["frames"]
        self._capture_info = _EMPTY_CAPTURE_INFO
        self._plan: PlanT | None = None
        self._planned_steps = 0  # saved in checkpoints, so that a resumed run ends where it would have
        self._revision = 0  # counts the changes to the parameters
        self._scene_cache: LastValueCache[SceneT] = LastValueCache()
        self.crop_box: OrientedBox | None = None
        self._cropped_scene_cache: LastValueCache[SceneT] = LastValueCache()
        self.panels = PanelControl(self._visible_scene, self._frames)

    # Training.

    @abc.abstractmethod
    def initialize(self) -> None:
        """Fills the empty scene with first parameters, made from the capture."""

    def adapt_optimizers(self, optimizers: Optimizers) -> None:
        """Lets a model replace the optimizers that its method's config has made."""

    def take_step(self, step: int) -> dict[str, Tensor]:
        """A whole step of a model that `takes_own_steps`. Gives its losses by name."""
        raise NotImplementedError

    def note_on_stopping(self) -> str:
        """What a user who stops training now should know: nothing, or a space and a sentence."""
        return ""

    def plan_training(self, requested_steps: int | None, *, keep_steps: bool = True) -> int:
        """Plans the training of the scene that the model now holds, and gives the number of steps.

        That is `requested_steps`, or else with `keep_steps` a resumed run's own, or else the method's default.
        """
        earlier_steps = self._planned_steps if keep_steps else None
        self._plan = self._make_plan(requested_steps or earlier_steps or None)
        self._planned_steps = self._plan.steps
        return self._plan.steps

    @abc.abstractmethod
    def _make_plan(self, steps: int | None) -> PlanT:
        """The plan for `steps`, or for the method's default number."""

    def plan(self) -> PlanT:
        """What `plan_training` decided."""
        if self._plan is None:
            raise RuntimeError("the model has no plan, because plan_training has not been called")
        return self._plan

    @abc.abstractmethod
    def stage_name(self) -> str:
        """The current stage for the progress display, such as "Geometry (1/2)"."""

    @abc.abstractmethod
    def size_in_words(self) -> str:
        """The scene's size for the progress display, such as "25,000 splats"."""

    # The scene.

    def scene(self) -> SceneT:
        """The current scene, for drawing without gradients. It keeps its caches until the parameters change."""
        return self._scene_cache.get(self._revision, torch.no_grad()(self._build_scene))

    @abc.abstractmethod
    def _build_scene(self) -> SceneT:
        """A new scene from the current parameters, which `scene` caches."""

    def _visible_scene(self) -> SceneT:
        """The part of the scene inside the crop box, which the viewer or a camera path may set."""
        if self.crop_box is None:
            return self.scene()
        box = CropBox.of(self.crop_box, self.panels.unit)
        return self._cropped_scene_cache.get((self._revision, box), lambda: cropped(self.scene(), box))

    def _parameters_changed(self) -> None:
        """Makes the next call of `scene` build it anew."""
        self._revision += 1

    def _set_capture_info(self, capture_info: CaptureInfo) -> None:
        """Keeps `capture_info`, with the origin from which the dataparser measured the frames."""
        origin = self.kwargs["metadata"].get("origin", capture_info.origin)
        self._capture_info = dataclasses.replace(capture_info, origin=origin)

    @abc.abstractmethod
    def _resizable_tensors(self) -> dict[str, Tensor]:
        """The tensors whose shapes change in training, by their names in the state dict."""

    def _overwrite_tensors(self, tensors: dict[str, Tensor]) -> None:
        """Gives resizable tensors new values of any shape. It works in place, because the optimizers hold them."""
        own = self._resizable_tensors()
        for name, values in tensors.items():
            own[name].data = values.detach().to(own[name].device, copy=True).contiguous()
        self._parameters_changed()

    # Checkpoints.

    def get_extra_state(self) -> dict[str, Any]:
        """What a checkpoint holds besides tensors: the scene's header and the planned number of steps."""
        return {"header": header_of(self.scene()), "steps": self._planned_steps}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restores the planned number of steps. `load_state_dict` has already read the header."""
        self._planned_steps = state["steps"]

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        """Replaces the scene by a checkpoint's, whatever its size. Exits with a message if it is another method's."""
        method = self.config.kind
        with exit_on_input_error():
            if "_extra_state" not in state_dict:
                raise InputError(f"the checkpoint is not of nerfstudio-relight. Give one from ns-train {method}.")
            header = state_dict["_extra_state"]["header"]
            scene_type, self._capture_info, stored_options, _ = read_header(header, "the checkpoint")
            if not self._can_load(scene_type) and scene_type.kind == method:
                raise InputError("the checkpoint is shaded in the other way. Leave out --pipeline.model.shading.")
            if not self._can_load(scene_type):
                raise InputError(
                    f"the checkpoint is of {scene_type.kind}, not {method}. Use ns-train {scene_type.kind}."
                )
        self._overwrite_tensors({name: state_dict[name] for name in self._resizable_tensors() if name in state_dict})
        self._restore_options(stored_options)
        return nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _can_load(self, scene_class: type[Scene]) -> bool:
        """Whether this model can take over a checkpoint that holds a scene of this class."""
        return scene_class.kind == self.config.kind

    def _restore_options(self, options: dict[str, Any]) -> None:
        """Takes over a checkpoint's `Scene.stored_options`, for a method whose parameters depend on them."""

    # Evaluation.

    def get_image_metrics_and_images(
        self, outputs: dict[str, Tensor], batch: dict[str, Any]
    ) -> tuple[dict[str, float], dict[str, Tensor]]:
        """One held-out image's scores, and the photograph and the render side by side."""
        render = outputs["rgb"]
        photograph = batch["image"].to(render.device)
        scores = image_scores(render, photograph, counted_pixels(batch, render.device))
        return scores, {"img": torch.cat([photograph.clamp(max=1), render], 1)}
