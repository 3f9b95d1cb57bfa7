"""The relighting panels together, and the picture that they ask for."""

import ipaddress
import typing
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nerfstudio_relight.files.images import encode_png
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.lighting.storage import lighting_json
from nerfstudio_relight.scenes.display import Look, ToneCurve, component_names, develop
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.view import View
from nerfstudio_relight.viewer.host import Host, notify, occluding_depth, reporting
from nerfstudio_relight.viewer.lamps import LampPanel
from nerfstudio_relight.viewer.maps import MapPanel
from nerfstudio_relight.viewer.replay import ReplayPanel

_SAVED_SIDE = 1920
_OPEN_TO_THE_NETWORK = (
    "**This viewer is open to the network, with no password.** Start it with `--viewer.websocket-host 127.0.0.1` "
    "(for ns-relight view, without `--host`) to keep it to this computer."
)


class RelightPanel:
    def __init__(self, host: Host) -> None:
        self._host, gui = host, host.server.gui
        with gui.add_folder("Relighting", order=-1):
            if not _is_local(host.server.get_host()):
                gui.add_markdown(_OPEN_TO_THE_NETWORK)
            self._own_light = gui.add_checkbox("Capture's own light", False, hint="In place of the lights below")
            self._lamps = LampPanel(host)
            self._maps = MapPanel(host)
            self._replay = ReplayPanel(host)
            with gui.add_folder("Picture"):
                self._component = gui.add_dropdown("Show", component_names(host.scene()))
                self._exposure = gui.add_slider("Exposure", -6.0, 6.0, 0.1, 0.0, hint="In stops")
                self._tone_curve = gui.add_dropdown("Tone curve", typing.get_args(ToneCurve))
            gui.add_button("Save lighting").on_click(reporting(self._save_lighting))
            gui.add_button("Save picture").on_click(reporting(self._save_picture))
        for control in (self._own_light, self._component, self._exposure, self._tone_curve):
            control.on_update(lambda _: host.rerender())
        self._lamps.add(is_point=True)
        host.server.on_client_connect(host.go_home)

    def lights(self) -> Sequence[Light] | None:
        if self._replay.active.value:
            return self._replay.lights()
        return None if self._own_light.value else [*self._lamps.lights(), *self._maps.lights()]

    def draw(self, scene: Scene, view: View, background: Sequence[float] = (0, 0, 0)) -> dict[str, Tensor]:
        look = Look(
            self._component.value, self._exposure.value, self._tone_curve.value, self._maps.show_map.value, background
        )
        outputs = develop(scene, view, self.lights(), look)
        return {"rgb": outputs["rgb"], "accumulation": outputs["accumulation"], "depth": occluding_depth(outputs)}

    def _save_lighting(self, event: Any) -> None:
        if (lights := self.lights()) is None:
            return notify(event.client, "Nothing to save", "The capture's own light is what commands use by default.")
        event.client.send_file_download("lighting.json", lighting_json(lights, None).encode())

    def _save_picture(self, event: Any) -> None:
        with self._host.scene_lock:
            picture = self.draw(self._host.scene(), self._host.view_of(event.client, _SAVED_SIDE))["rgb"]
        event.client.send_file_download("relit.png", encode_png(picture.cpu().numpy()))


def _is_local(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"
