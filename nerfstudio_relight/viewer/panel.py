"""What every method's panel has: a home view, a warning about the network, and a way to save the picture."""

import abc
import ipaddress
from collections.abc import Sequence
from typing import Any, Generic

from torch import Tensor

from nerfstudio_relight.files.images import encode_png
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.viewer.host import Host, SceneT
from nerfstudio_relight.viewer.widgets import with_notifications

_SAVED_SIDE = 1920  # pixels
_BACKGROUND_DEPTH = 1e4  # far enough for gizmos to show through empty space
_OPEN_TO_THE_NETWORK = (
    "**This viewer is open to the network, with no password.** Start it with `--viewer.websocket-host 127.0.0.1` "
    "(for ns-relight view, without `--host`) to keep it to this computer."
)
_OTHER_UNIT = (
    "In the crop box, 1 is {unit:g} of the capture's units. Saved camera paths are converted. In a command from the "
    "Export tab, multiply the box's centre and scale by {unit:g}."
)


class Panel(abc.ABC, Generic[SceneT]):
    """A folder of controls in the viewer, which draws the scene as those controls ask."""

    title: str

    def __init__(self, host: Host[SceneT]) -> None:
        self._host = host
        gui = host.server.gui
        with gui.add_folder(self.title, order=-1):
            if not is_local(host.server.get_host()):
                gui.add_markdown(_OPEN_TO_THE_NETWORK)
            if host.viewer_unit != 1:
                gui.add_markdown(_OTHER_UNIT.format(unit=host.viewer_unit))
            self._add_controls(host)
            gui.add_button("Save picture").on_click(with_notifications(self._save_picture))
        host.server.on_client_connect(host.go_home)

    @abc.abstractmethod
    def _add_controls(self, host: Host[SceneT]) -> None:
        """Adds the subclass's controls. The constructor calls it once, inside the panel's folder."""

    @abc.abstractmethod
    def _outputs(self, scene: SceneT, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        """At least `rgb`, `accumulation` and `depth`, as `Scene.render` gives them."""

    def draw(self, scene: SceneT, view: View, background: Sequence[float] = (0.0, 0.0, 0.0)) -> dict[str, Tensor]:
        """The viewer's picture over the sRGB colour `background`: `rgb`, `accumulation` and `depth`, each [H, W, C]."""
        outputs = self._outputs(scene, view, background)
        is_covered = outputs["accumulation"] > 0.5
        depth = (outputs["depth"] / self._host.viewer_unit).where(is_covered, _BACKGROUND_DEPTH)
        return {"rgb": outputs["rgb"], "accumulation": outputs["accumulation"], "depth": depth}

    def _save_picture(self, event: Any) -> None:
        with self._host.scene_lock:
            view = self._host.view_of(event.client, _SAVED_SIDE)
            rgb = self.draw(self._host.scene(), view)["rgb"]
        event.client.send_file_download("picture.png", encode_png(rgb.cpu().numpy()))


def is_local(address: str) -> bool:
    """Whether only this computer can reach a server that listens on `address`."""
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"
