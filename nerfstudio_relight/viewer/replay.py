"""The panel that puts the object back under one of the capture's lights."""

from typing import Any

import numpy as np
import torch

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.lighting.lights import Lamp, lights_from_table
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.widgets import PanelImage, with_notifications


class ReplayPanel:
    """Chooses a training photograph's light, and shows the photograph beside the model's picture.

    Without the capture there are no photographs, and only the lights are replayed.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._lamps = _captured_lamps(host)
        gui = host.server.gui
        with gui.add_folder("Captured lights", expand_by_default=False, visible=bool(self._lamps)):
            self.active = gui.add_checkbox("Replay", False, hint="In place of the lights above")
            label = "Photograph" if host.frames else "Light"
            self._index = gui.add_slider(label, min=0, max=max(len(self._lamps) - 1, 1), step=1, initial_value=0)
            self._image = PanelImage(gui)
            self._caption = gui.add_markdown("Left: the photograph. Right: the model.", visible=False)
        for control in (self.active, self._index):
            control.on_update(with_notifications(self._show))

    def lights(self) -> list[Lamp] | None:
        """The chosen light, or None for a photograph that was taken under the capture's own light."""
        lamp = self._lamps[self._index.value % len(self._lamps)]
        return None if lamp is None else [lamp]

    def _show(self, event: Any) -> None:
        host = self._host
        host.rerender()
        comparison = None
        if self.active.value and host.frames:
            frame = host.frames[self._index.value % len(host.frames)]
            comparison = self._side_by_side(frame)
            if event.client:
                host.look_from(event.client, frame.view())
        self._image.show(comparison)
        self._caption.visible = comparison is not None

    def _side_by_side(self, frame: Frame) -> np.ndarray:
        with self._host.scene_lock:
            rendered = self._host.scene().render(frame.view(), self.lights())["rgb"].cpu()
        photograph = to_srgb(read_photograph(frame).linear)
        return torch.cat([photograph, rendered], 1).numpy()


def _captured_lamps(host: Host) -> list[Lamp | None]:
    """Each photograph's lamp, or without photographs the training lights that the scene keeps."""
    if host.frames:
        return [frame.light for frame in host.frames]
    rows = torch.tensor(host.capture_info.lights).reshape(-1, LightTable.COLUMNS)
    return list(lights_from_table(LightTable(rows)))
