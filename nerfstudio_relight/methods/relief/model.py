"""The nerfstudio model that fits a `ReliefScene` to a single view: its shape, its appearance, and then every pixel."""

import dataclasses
import math
from typing import Any

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.data.scene_box import OrientedBox
from nerfstudio.models.base_model import Model
from nerfstudio.utils.rich_utils import CONSOLE
from torch import Tensor, nn

from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.files.text import fields_of
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import light_table, lights_from_table
from nerfstudio_relight.methods.bigs.config import BigsModelConfig
from nerfstudio_relight.methods.relief.appearance import Appearance, AppearanceFit
from nerfstudio_relight.methods.relief.photographs import Photographs, read_photographs
from nerfstudio_relight.methods.relief.plan import ReliefPlan, cell_side, default_steps
from nerfstudio_relight.methods.relief.shape import ShapeFit, resized_heights
from nerfstudio_relight.methods.relief.solving import Shadows, Solver
from nerfstudio_relight.methods.scene_model import SceneModel, crop_background
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.display import displayed
from nerfstudio_relight.scenes.io.storage import read_header
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.training.framing import capture_info_of

_STEPS_PER_PREVIEW = 100
_STAGE_NAMES = {"shape": "Shape (1/3)", "appearance": "Appearance (2/3)", "pixels": "Pixels (3/3)"}


class _Fitting:
    """What only training needs. Each stage is set up when it is first used, from those before it as they then are."""

    def __init__(self, photographs: Photographs, appearance: Appearance, cell: int, capture_info: CaptureInfo) -> None:
        self.shape = ShapeFit(photographs.cells, appearance.directions, photographs.sample.values)
        self._photographs = photographs
        self._appearance = appearance
        self._cell = cell
        self._capture_info = capture_info
        self._appearance_fit: AppearanceFit | None = None
        self._solver: Solver | None = None

    def _shadows(self) -> Shadows:
        _, width = self._photographs.pixels.shape
        return Shadows(self.shape.heights(), self.shape.is_covered, self._appearance.directions, self._cell, width)

    def appearance_fit(self) -> AppearanceFit:
        if self._appearance_fit is None:
            sample = self._photographs.sample
            occlusion = self._shadows().occlusion(sample.indices)
            self._appearance_fit = AppearanceFit(self._appearance, sample.values, sample.is_clipped, occlusion)
        return self._appearance_fit

    def solver(self) -> Solver:
        if self._solver is None:
            sample = self._photographs.sample
            stack = self._photographs.pixels
            self._solver = Solver(self._appearance, self._shadows(), stack, sample.indices, sample.values)
        return self._solver

    def finished_scene(self) -> ReliefScene:
        return self.solver().scene(self._capture_info, self.shape.slope_trust)

    def preview(self) -> ReliefScene:
        """A small scene from the fit as it stands."""
        stack = self._photographs.preview
        height, width = stack.shape
        is_covered = stack.coverage.to(stack.device) > 0
        heights = resized_heights(self.shape.heights(), stack.shape)
        shadows = Shadows(heights, is_covered, self._appearance.directions, cell=1, width=width)
        values = torch.cat([values for _, values in stack.tiles(range(height))], -1)
        indices = torch.randperm(height * width, generator=torch.Generator().manual_seed(0)).to(stack.device)
        return Solver(self._appearance, shadows, stack, indices, values[..., indices]).scene(self._capture_info)


class ReliefModel(SceneModel[ReliefScene, ReliefPlan], Model):  # type: ignore[misc]
    """Until the last step has solved every pixel, its scene is a small preview."""

    config: BigsModelConfig
    takes_own_steps = True
    output_components: tuple[str, ...] = ("albedo", "normal")
    """The scene's components that nerfstudio's commands get as outputs."""

    def populate_modules(self) -> None:
        super().populate_modules()
        self.appearance = Appearance(light_table(frame.light for frame in self._frames if frame.light).vector)
        self._fitting: _Fitting | None = None
        self._kept_scene: ReliefScene | None = None  # the finished one, or a checkpoint's
        self._is_finished = False
        self._kept_heights = torch.zeros(0)  # a checkpoint's

    # Training.

    def initialize(self) -> None:
        """Decodes the photographs, and starts the heights from photometric stereo."""
        CONSOLE.print(f"Decoding {len(self._frames)} photographs.")
        cell = cell_side(self._frames[0].size, self.config.quality)
        photographs = read_photographs(self._frames, cell, self.scratch_folder, self.device)
        framing = capture_info_of(self._frames, centre=torch.zeros(3), radius=1.0)
        self._set_capture_info(dataclasses.replace(framing, lights=photographs.lights.rows(), gain=photographs.gain))
        self._fitting = _Fitting(photographs, self.appearance, cell, self._capture_info)

    def get_param_groups(self) -> dict[str, list[nn.Parameter]]:
        """None, since each stage has its own optimizer."""
        return {}

    def update_to_step(self, step: int) -> None:
        """nerfstudio calls this with a checkpoint's step."""
        self.step = step

    def _make_plan(self, steps: int | None) -> ReliefPlan:
        steps = steps or default_steps(self.config.quality)
        size = self._frames[0].size
        kept = self._kept_scene
        if kept is not None and not (self._is_finished and kept.size == size):
            steps = max(steps, self.step + 2)  # the pixels are still to be solved
        return ReliefPlan(steps, size, cell_side(size, self.config.quality), len(self._frames))

    def take_step(self, step: int) -> dict[str, Tensor]:
        assert self._fitting is not None
        self.step = step
        if self._kept_scene is not None or step % _STEPS_PER_PREVIEW == 0:
            self._keep(None, is_finished=False)
        stage, before, after = self.plan().position(step)
        if stage == "shape":
            return {"shadow_loss": self._fitting.shape.step(before)}
        if stage == "appearance":
            return {"hidden_light_loss": self._fitting.appearance_fit().step(before)}
        self._fitting.solver().solve(after)
        if after == 1:
            self._keep(self._fitting.finished_scene(), is_finished=True)
        return {"hidden_light_loss": self.appearance.light_errors.mean()}

    def _keep(self, scene: ReliefScene | None, *, is_finished: bool) -> None:
        self._kept_scene = scene
        self._is_finished = is_finished
        self._parameters_changed()

    def stage_name(self) -> str:
        return _STAGE_NAMES[self.plan().position(self.step).stage]

    def size_in_words(self) -> str:
        return f"{math.prod(self.plan().size):,} pixels"

    def note_on_stopping(self) -> str:
        return "" if self._is_finished else " Until training ends, the run holds only a small preview."

    # Checkpoints.

    def _build_scene(self) -> ReliefScene:
        if self._kept_scene is not None:
            return self._kept_scene
        assert self._fitting is not None
        return self._fitting.preview()

    def _resizable_tensors(self) -> dict[str, Tensor]:
        return {}

    def _can_load(self, scene_class: type) -> bool:
        return scene_class is ReliefScene

    def get_extra_state(self) -> dict[str, Any]:
        """Also the scene's tensors, which share their storage with the checkpoint's record, and the fitted heights."""
        heights = self._kept_heights if self._fitting is None else self._fitting.shape.heights()
        own = {"scene": self.scene().parameters, "heights": heights, "is_finished": self._is_finished}
        return super().get_extra_state() | own

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        with exit_on_input_error(), fields_of("the checkpoint", "Copy or train it again."):
            header = read_header(state["header"], "the checkpoint")
            capture_info = header.capture_info
            if len(capture_info.lights) != len(self._frames):
                raise InputError(
                    f"the checkpoint is of {len(capture_info.lights)} training photographs, and "
                    f"{self._frames[0].image.parent} has {len(self._frames)}. Train it afresh."
                )
            tensors = {name: values.to(self.device) for name, values in state["scene"].items()}
            self._keep(ReliefScene.restore(tensors, capture_info, header.options), is_finished=state["is_finished"])
            self._kept_heights = state["heights"].to(self.device)
        if self._fitting is not None:
            self._fitting.shape.start_from(self._kept_heights)

    # Drawing.

    def get_outputs_for_camera(self, camera: Cameras, obb_box: OrientedBox | None = None) -> dict[str, Tensor]:
        """One camera's image, as from `Scene.render`, of what is inside the box."""
        self.crop_box = obb_box
        return self.get_outputs(camera)

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        """Draws one camera's image, for evaluation and `ns-render`."""
        metadata = camera.metadata or {}
        view = View.of(camera)
        lights = None  # the capture's own lighting
        if "light" in metadata:
            lights = lights_from_table(LightTable(metadata["light"].view(1, LightTable.COLUMNS)))
        components = self.output_components
        outputs = self._visible_scene().render(view, lights, background=crop_background(), components=components)
        return outputs | {name: displayed(name, outputs[name], outputs["accumulation"]) for name in components}

    def get_loss_dict(self, outputs: Any, batch: Any, metrics_dict: Any = None) -> dict[str, Tensor]:
        """For `--steps-per-eval-batch`: a held-out image's mean squared error in sRGB."""
        photograph = batch["image"].to(self.device).clamp(max=1)
        return {"main_loss": (outputs["rgb"] - photograph).square().mean()}
