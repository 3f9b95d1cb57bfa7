"""The relighting panels together, and the picture that they ask for."""

import typing
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.lighting.lights import shifted
from nerfstudio_relight.lighting.storage import lighting_json
from nerfstudio_relight.scenes.display import DisplaySettings, ToneCurve, component_names, develop
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.viewer.baked import BakedPanel
from nerfstudio_relight.viewer.host import Host, notify, reporting
from nerfstudio_relight.viewer.lamps import LampPanel
from nerfstudio_relight.viewer.maps import MapPanel
from nerfstudio_relight.viewer.materials import MaterialPanel
from nerfstudio_relight.viewer.panel import Panel
from nerfstudio_relight.viewer.replay import ReplayPanel
from nerfstudio_relight.viewer.uncertainty import UncertaintyPanel


def panel_for(host: Host) -> Panel:
    return BakedPanel(host) if isinstance(host.scene(), BakedScene) else RelightPanel(host)


class RelightPanel(Panel):
    title = "Relighting"

    def _add_controls(self, host: Host) -> None:
        gui = host.server.gui
        self._own_light = gui.add_checkbox("Capture's own light", False, hint="In place of the lights below")
        self._lamps = LampPanel(host)
        self._maps = MapPanel(host)
        self._replay = ReplayPanel(host)
        self._materials = MaterialPanel(host) if isinstance(host.scene(), PrtScene) else None
        self._uncertainty = UncertaintyPanel(host, self._maps) if self._materials else None
        with gui.add_folder("Picture"):
            self._component = gui.add_dropdown("Show", component_names(host.scene()))
            self._exposure = gui.add_slider("Exposure", -6.0, 6.0, 0.1, 0.0, hint="In stops")
            self._tone_curve = gui.add_dropdown("Tone curve", typing.get_args(ToneCurve))
        gui.add_button("Save lighting").on_click(reporting(self._save_lighting))
        for control in (self._own_light, self._component, self._exposure, self._tone_curve):
            control.on_update(lambda _: host.rerender())
        self._lamps.add(is_point=True)

    def _lights(self) -> Sequence[Light] | None:
        if self._replay.active.value:
            return self._replay.lights()
        return None if self._own_light.value else [*self._lamps.lights(), *self._maps.lights()]

    def _outputs(self, scene: Any, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        if self._uncertainty and (heat_map := self._uncertainty.outputs(view)):
            return heat_map
        look = DisplaySettings(
            self._component.value, self._exposure.value, self._tone_curve.value, self._maps.show_map.value, background
        )
        return develop(self._materials.applied_to(scene) if self._materials else scene, view, self._lights(), look)

    def _save_lighting(self, event: Any) -> None:
        if (lights := self._lights()) is None:
            return notify(event.client, "Nothing to save", "The capture's own light is what commands use by default.")
        event.client.send_file_download(
            "lighting.json",
            lighting_json((shifted(light, self._host.capture_info.origin) for light in lights), None).encode(),
        )
