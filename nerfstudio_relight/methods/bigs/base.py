"""What the BiGS models share: known lights, and learning what is wrong with a capture."""

import abc
import dataclasses
from typing import Any, TypeVar

import torch
from nerfstudio.cameras.cameras import Cameras
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.bigs.config import BigsModelConfig, BigsPaperModelConfig
from nerfstudio_relight.methods.splat_model import PlanT, SplatModel
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats
from nerfstudio_relight.training.calibration import Calibration

SceneT = TypeVar("SceneT", bound=OlatScene)

_INITIAL_LOG_ROOM_RADIANCE = -4


class OlatModel(SplatModel[SceneT, PlanT]):
    """Trains a scene from one-light-at-a-time (OLAT) photographs.

    On request it also learns what is wrong with the capture: corrections to the lights and cameras, in `calibration`,
    and the light of a room that was not dark, as each splat's log radiance in the parameter "room".
    """

    # For `bigs` it is a `BigsModelConfig`, the subclass that adds `refine_lights`.
    config: BigsPaperModelConfig  # type: ignore[assignment]

    def populate_modules(self) -> None:
        """Creates a model with no splats. Raises InputError if the capture does not give each frame's light."""
        super().populate_modules()
        if not all(frame.light for frame in self._frames):
            raise InputError(
                f"{self._frames[0].image.parent}: the dataparser gave no lights. Name none, or use ns-train prtgs."
            )
        refine_lights = isinstance(self.config, BigsModelConfig) and self.config.refine_lights
        self.calibration = Calibration(self._frames)
        self.calibration.lights.requires_grad_(refine_lights)
        self.calibration.cameras.requires_grad_(self.config.refine_cameras)

    @abc.abstractmethod
    def _scene_class(self) -> type[SceneT]:
        """The kind of scene that this model trains."""

    def _can_load(self, scene_class: type) -> bool:
        return scene_class is self._scene_class()

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = dict(self._scene_class().shapes)
        if self.config.room_light:
            shapes["room"] = (3,)
        return shapes

    def _set_first_splats(self, parameters: dict[str, Tensor]) -> None:
        """Takes the scene's first parameters, and adds a dim room if its light is to be learned."""
        room = torch.full_like(parameters["means"], _INITIAL_LOG_ROOM_RADIANCE)
        self._set_parameters(parameters | {"room": room} if self.config.room_light else parameters)

    def _corrected_shot(self, view: View, frame_index: int) -> tuple[View, LightTable]:
        """A training frame's camera and light, with their learned corrections."""
        centre = self.means.new_tensor(self._capture_info.centre)
        if self.config.refine_cameras:
            view = self.calibration.view_of(frame_index, view, centre, self._capture_info.radius)
        return view, self.calibration.light_of(frame_index, centre)

    def _corrected_capture_info(self) -> CaptureInfo:
        centre = self.means.new_tensor(self._capture_info.centre)
        return dataclasses.replace(self._capture_info, lights=self.calibration.corrected_lights(centre).rows())

    def _detached_splats(self) -> dict[str, Tensor]:
        """The scene's parameters for each splat, which leave out the room's light."""
        return {name: self.gauss_params[name].detach() for name in self._scene_class().shapes}

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        """Draws one camera's image. For evaluation it adds the room's light, which held-out photographs have too."""
        outputs = super().get_outputs(camera)
        is_evaluation = "linear" in outputs  # the outputs of a training step and of the viewer have none
        if self.config.room_light and is_evaluation:
            projected = ProjectedSplats(self.scene().splats, View.of(camera))
            room_image, _ = projected.draw(self.gauss_params["room"].detach().exp())
            outputs["linear"] = outputs["linear"] + room_image
            outputs["rgb"] = to_srgb(outputs["linear"])
        return outputs
