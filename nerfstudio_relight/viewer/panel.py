"""What every method's panel has: framing, the comparison with photographs, and saving the picture and the view."""

import abc
import ipaddress
import json
import math
from collections.abc import Sequence
from typing import Any, Generic

from torch import Tensor

from nerfstudio_relight.files.images import encode_png
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.flat import is_flat
from nerfstudio_relight.viewer.compare import ComparePanel
from nerfstudio_relight.viewer.framing import HomeCameras
from nerfstudio_relight.viewer.host import Host, SceneT
from nerfstudio_relight.viewer.pages import DragCapture, Page, PointerEvent
from nerfstudio_relight.viewer.widgets import with_notifications

_MIN_SAVED_SIDE = 1920  # pixels
_BACKGROUND_DEPTH = 1e4  # far enough for gizmos to show through empty space
_OPEN_TO_THE_NETWORK = (
    "**This viewer is open to the network, with no password.** Start it with `--viewer.websocket-host 127.0.0.1` "
    "(for ns-relight view, without `--host`) to keep it to this computer."
)
_FLAT_VIEWER = "To pan and zoom to single pixels of this one view, open it with `ns-relight view RUN`."
_OTHER_UNIT = (
    "In the crop box, 1 is {unit:g} of the capture's units. Saved camera paths are converted. In a command from the "
    "Export tab, multiply the box's centre and scale by {unit:g}."
)


class Panel(abc.ABC, Generic[SceneT]):
    """The folders of controls in the viewer, which draws the scene as those controls ask."""

    def __init__(self, host: Host[SceneT]) -> None:
        self._host = host
        self._cameras = HomeCameras(host)
        gui = host.server.gui
        if not is_local(host.server.get_host()):
            gui.add_markdown(_OPEN_TO_THE_NETWORK, order=host.next_order())
        if host.viewer_unit != 1:
            gui.add_markdown(_OTHER_UNIT.format(unit=host.viewer_unit), order=host.next_order())
        if is_flat(host.scene()):
            gui.add_markdown(_FLAT_VIEWER, order=host.next_order())
        self._add_controls(host)
        self._compare = ComparePanel(host, self._cameras, self._update_drag_capture)
        with host.add_folder("Files"):
            self._add_file_controls(host)
            gui.add_button("Save picture").on_click(with_notifications(self._save_picture, "Saving the picture"))
            gui.add_button("Save view", hint="A --camera-path for ns-relight render").on_click(self._save_view)
        gui.add_button("Frame the object", order=host.next_order()).on_click(self._go_home)
        host.pages.on_pointer.append(with_notifications(self._route_pointer))
        self._update_drag_capture()

    @abc.abstractmethod
    def _add_controls(self, host: Host[SceneT]) -> None:
        """Adds the subclass's folders, each with `host.add_folder`. The constructor calls it once."""

    @abc.abstractmethod
    def _outputs(self, scene: SceneT, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        """At least `rgb`, `accumulation` and `depth`, as `Scene.render` gives them."""

    def _add_file_controls(self, host: Host[SceneT]) -> None:
        """Adds the subclass's buttons to the Files folder."""

    def _background(self) -> Sequence[float]:
        """The sRGB colour behind the object."""
        return (0.0, 0.0, 0.0)

    def _drag_capture(self) -> DragCapture:
        """Which drags on the picture go to `_follow_pointer`."""
        return "never"

    def _follow_pointer(self, event: PointerEvent) -> None:
        """Handles a click, or a step of a drag."""

    def view_for(self, page: Page, width: int, height: int) -> View:
        """The page's camera, after any framing that is due. Call it with the scene's lock held."""
        self._cameras.update(page, self._host.scene())
        return self._host.view_of(page.client, width, height)

    def draw(self, scene: SceneT, view: View, background: Sequence[float] | None = None) -> dict[str, Tensor]:
        """The viewer's picture: `rgb`, `accumulation`, and `depth` in the viewer's units, each [H, W, C].

        `background` is an sRGB colour that replaces the panel's own.
        """
        outputs = self._compare.outputs(scene, view) or self._outputs(scene, view, background or self._background())
        is_covered = outputs["accumulation"] > 0.5
        depth = (outputs["depth"] / self._host.viewer_unit).where(is_covered, _BACKGROUND_DEPTH)
        return {"rgb": outputs["rgb"], "accumulation": outputs["accumulation"], "depth": depth}

    def _update_drag_capture(self) -> None:
        self._host.pages.capture_drags("always" if self._compare.is_wiping() else self._drag_capture())

    def _route_pointer(self, event: PointerEvent) -> None:
        if self._compare.is_wiping():
            self._compare.follow_pointer(event)
        else:
            self._follow_pointer(event)

    def _go_home(self, event: Any) -> None:
        self._cameras.request(self._host.pages.of(event.client), self._host.capture_info.home_view())

    def _save_picture(self, event: Any) -> None:
        width, height = self._host.pages.of(event.client).size()
        zoom = max(1, _MIN_SAVED_SIDE / max(width, height))
        view = self._host.view_of(event.client, round(zoom * width), round(zoom * height))
        with self._host.scene_lock:
            rgb = self.draw(self._host.scene(), view)["rgb"]
        event.client.send_file_download("picture.png", encode_png(rgb.cpu().numpy()))

    def _save_view(self, event: Any) -> None:
        """Downloads the page's camera, as a camera path of one frame."""
        width, height = self._host.pages.of(event.client).size()
        view = self._host.view_of(event.client, width, height)
        camera = {
            "camera_to_world": [*view.camera_to_world.flatten().tolist(), 0, 0, 0, 1],
            "fov": math.degrees(event.client.camera.fov),
        }
        camera_path = {"render_width": width, "render_height": height, "fps": 30, "camera_path": [camera]}
        event.client.send_file_download("view.json", json.dumps(camera_path).encode())


def is_local(address: str) -> bool:
    """Whether only this computer can reach a server that listens on `address`."""
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"
