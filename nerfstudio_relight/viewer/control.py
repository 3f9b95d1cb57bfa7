"""The panels inside stock `ns-viewer` and `ns-train`."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from nerfstudio.viewer.viewer_elements import ViewerControl
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import exit_on_input_error
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import MAPS_VARIABLE
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.panel import Panel
from nerfstudio_relight.viewer.relighting import panel_for
from nerfstudio_relight.viewer.units import CameraMarkers, convert_saved_camera_paths, viewer_unit


class PanelControl(ViewerControl):
    """Adds our panel to nerfstudio's viewer, which finds this on a model and calls `_setup`.

    Without a viewer, `panel` stays None.

    Args:
        scene: Gives the model's scene as it is now.
        frames: The training photographs.
    """

    def __init__(self, scene: Callable[[], Scene], frames: Sequence[Frame]) -> None:
        self._scene = scene
        self._frames = frames
        self.panel: Panel | None = None
        self.unit = 1.0
        """The scene's length that counts as 1 in the viewer's cameras and crop box."""
        self._markers: CameraMarkers | None = None

    def draw(self, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        """`Panel.draw` for one of the viewer's cameras. The camera and the depth are in the viewer's units."""
        assert self.panel is not None
        if self._markers is not None:
            self._markers.place()
        pose = torch.cat([view.rotation, self.unit * view.eye[:, None]], 1)
        return self.panel.draw(self._scene(), dataclasses.replace(view, camera_to_world=pose), background)

    def _setup(self, viewer: Any) -> None:
        from nerfstudio.viewer.viewer import VISER_NERFSTUDIO_SCALE_RATIO

        super()._setup(viewer)

        def rerender() -> None:
            with contextlib.suppress(KeyError, AssertionError):  # a client that is just arriving or leaving
                viewer._trigger_rerender()

        map_folder = os.environ.get(MAPS_VARIABLE)
        self.unit = viewer_unit(self._scene().capture_info)
        host = Host(
            server=viewer.viser_server,
            scene=self._scene,
            rerender=rerender,
            scale=VISER_NERFSTUDIO_SCALE_RATIO / self.unit,
            viewer_unit=self.unit,
            frames=self._frames,
            map_folder=Path(map_folder) if map_folder else None,
            scene_lock=viewer.train_lock or contextlib.nullcontext(),
        )
        if self.unit != 1:
            self._markers = CameraMarkers(viewer, host)
            convert_saved_camera_paths(viewer, self.unit)
        with exit_on_input_error():
            self.panel = panel_for(host)
