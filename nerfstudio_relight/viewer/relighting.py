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
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.viewer.baked import BakedPanel
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.lamps import LampPanel
from nerfstudio_relight.viewer.maps import MapPanel
from nerfstudio_relight.viewer.materials import MaterialPanel
from nerfstudio_relight.viewer.panel import Panel
from nerfstudio_relight.viewer.replay import ReplayPanel
from nerfstudio_relight.viewer.uncertainty import UncertaintyPanel
from nerfstudio_relight.viewer.widgets import add_stops_slider, notify, with_notifications


def panel_for(host: Host) -> Panel:
    """Adds to the viewer the panel that suits its kind of scene."""
    return BakedPanel(host) if isinstance(host.scene(), BakedScene) else RelightPanel(host)


class RelightPanel(Panel[SplatScene]):
    """The panel of a BiGS or PRTGS scene. Only PRTGS has materials, and so their editor and their uncertainty."""

    title = "Relighting"

    def _add_controls(self, host: Host) -> None:
        gui = host.server.gui
        has_materials = isinstance(host.scene(), PrtScene)
        self._own_light = gui.add_checkbox("Capture's own light", False, hint="In place of the lights below")
        self._lamps = LampPanel(host)
        self._maps = MapPanel(host)
        self._replay = ReplayPanel(host)
        self._materials = MaterialPanel(host) if has_materials else None
        self._uncertainty = UncertaintyPanel(host, self._maps) if has_materials else None
        with gui.add_folder("Picture"):
            self._component = gui.add_dropdown("Show", component_names(host.scene()))
            self._exposure = add_stops_slider(gui, "Exposure")
            self._tone_curve = gui.add_dropdown("Tone curve", typing.get_args(ToneCurve))
        gui.add_button("Save lighting").on_click(with_notifications(self._save_lighting))
        for control in (self._own_light, self._component, self._exposure, self._tone_curve):
            control.on_update(lambda _: host.rerender())
        self._lamps.add(is_point=True)

    def _lights(self) -> Sequence[Light] | None:
        """The lights that the controls ask for, or None for the capture's own."""
        if self._replay.active.value:
            return self._replay.lights()
        if self._own_light.value:
            return None
        return [*self._lamps.lights(), *self._maps.lights()]

    def _outputs(self, scene: SplatScene, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        heat_map = self._uncertainty.outputs(view) if self._uncertainty else None
        if heat_map is not None:
            return heat_map
        settings = DisplaySettings(
            component=self._component.value,
            exposure=self._exposure.value,
            tone_curve=self._tone_curve.value,
            show_map=self._maps.show_map.value,
            background=background,
        )
        if self._materials and isinstance(scene, PrtScene):
            scene = self._materials.applied_to(scene)
        return develop(scene, view, self._lights(), settings)

    def _save_lighting(self, event: Any) -> None:
        lights = self._lights()
        if lights is None:
            notify(event.client, "Nothing to save", "The capture's own light is what commands use by default.")
            return
        world_lights = [shifted(light, self._host.capture_info.origin) for light in lights]
        event.client.send_file_download("lighting.json", lighting_json(world_lights, None).encode())
