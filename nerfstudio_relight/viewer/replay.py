"""The panel that puts the object back under one of the capture's lights."""

from typing import Any

import torch

from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import Lamp, lights_from_table
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.viewer.host import Host, Picture, reporting


class ReplayPanel:
    """Without the capture there are no photographs, and only the lights are replayed."""

    def __init__(self, host: Host) -> None:
        self._host, gui = host, host.server.gui
        self._lamps = [frame.light for frame in host.frames] or list[Lamp | None](
            lights_from_table(torch.tensor(host.capture_info.lights))
        )
        with gui.add_folder("Captured lights", expand_by_default=False, visible=bool(self._lamps)):
            self.active = gui.add_checkbox("Replay", False, hint="In place of the lights above")
            self._index = gui.add_slider(
                "Photograph" if host.frames else "Light", 0, max(len(self._lamps) - 1, 1), 1, 0
            )
            self._picture = Picture(gui)
            self._caption = gui.add_markdown("Left: the photograph. Right: the model.", visible=False)
        for control in (self.active, self._index):
            control.on_update(reporting(self._show))

    def lights(self) -> list[Lamp] | None:
        lamp = self._lamps[self._index.value % len(self._lamps)]
        return None if lamp is None else [lamp]

    def _show(self, event: Any) -> None:
        host, pair = self._host, None
        host.rerender()
        if self.active.value and host.frames:
            frame = host.frames[self._index.value % len(host.frames)]
            with host.scene_lock:
                rendered = host.scene().render(View.from_numbers(frame.view_numbers()), self.lights())["rgb"].cpu()
            pair = torch.cat([to_srgb(read_photograph(frame).linear), rendered], 1).numpy()
            if event.client:
                host.look_from(event.client, View.from_numbers(frame.view_numbers()))
        self._picture.show(pair)
        self._caption.visible = pair is not None
