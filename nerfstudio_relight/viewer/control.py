"""The panels inside stock `ns-viewer` and `ns-train`."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nerfstudio.viewer.viewer_elements import ViewerControl

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import exit_on_input_error
from nerfstudio_relight.lighting.environment import MAPS_VARIABLE
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.panel import Panel
from nerfstudio_relight.viewer.relighting import panel_for


class PanelControl(ViewerControl):
    """The viewer finds this on a model and calls `_setup`. Without a viewer, `panel` stays None."""

    def __init__(self, scene: Callable[[], Scene], frames: Sequence[Frame]) -> None:
        self._scene, self._frames = scene, frames
        self.panel: Panel | None = None

    def _setup(self, viewer: Any) -> None:
        from nerfstudio.viewer.viewer import VISER_NERFSTUDIO_SCALE_RATIO

        super()._setup(viewer)

        def rerender() -> None:
            with contextlib.suppress(KeyError, AssertionError):  # a client that is just arriving or leaving
                viewer._trigger_rerender()

        folder = os.environ.get(MAPS_VARIABLE)
        host = Host(viewer.viser_server, self._scene, rerender, VISER_NERFSTUDIO_SCALE_RATIO, frames=self._frames)
        host.map_folder, host.scene_lock = Path(folder) if folder else None, viewer.train_lock or host.scene_lock
        with exit_on_input_error():
            self.panel = panel_for(host)
