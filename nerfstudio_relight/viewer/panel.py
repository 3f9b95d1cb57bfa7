"""What every method's panel has: a home view, a warning about the network, and a way to save the picture."""

import abc
import ipaddress
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nerfstudio_relight.files.images import encode_png
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.viewer.host import Host, reporting

_SAVED_SIDE = 1920
_FAR = 1e4
_OPEN_TO_THE_NETWORK = (
    "**This viewer is open to the network, with no password.** Start it with `--viewer.websocket-host 127.0.0.1` "
    "(for ns-relight view, without `--host`) to keep it to this computer."
)


class Panel(abc.ABC):
    title: str

    def __init__(self, host: Host) -> None:
        self._host, gui = host, host.server.gui
        with gui.add_folder(self.title, order=-1):
            if not is_local(host.server.get_host()):
                gui.add_markdown(_OPEN_TO_THE_NETWORK)
            self._add_controls(host)
            gui.add_button("Save picture").on_click(reporting(self._save_picture))
        host.server.on_client_connect(host.go_home)

    @abc.abstractmethod
    def _add_controls(self, host: Host) -> None: ...

    @abc.abstractmethod
    def _outputs(self, scene: Any, view: View, background: Sequence[float]) -> dict[str, Tensor]: ...

    def draw(self, scene: Any, view: View, background: Sequence[float] = (0.0, 0.0, 0.0)) -> dict[str, Tensor]:
        outputs = self._outputs(scene, view, background)
        depth = outputs["depth"].where(outputs["accumulation"] > 0.5, _FAR)  # gizmos must show through empty space
        return {"rgb": outputs["rgb"], "accumulation": outputs["accumulation"], "depth": depth}

    def _save_picture(self, event: Any) -> None:
        with self._host.scene_lock:
            picture = self.draw(self._host.scene(), self._host.view_of(event.client, _SAVED_SIDE))["rgb"]
        event.client.send_file_download("picture.png", encode_png(picture.cpu().numpy()))


def is_local(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"
