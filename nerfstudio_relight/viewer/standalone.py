"""A viewer for a scene alone, with no trainer."""

import threading
from collections.abc import Sequence
from pathlib import Path

import viser

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.files.images import to_bytes
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.relighting import panel_for

_VISER_RADIUS = 2.0  # viser's controls and depth range suit a scene of about this size
_SETTLE_SECONDS = 0.25


class SceneViewer:
    """Draws small pictures while anything moves, and a large one once it has stopped."""

    def __init__(
        self,
        scene: Scene,
        address: str,
        port: int,
        map_folder: Path | None,
        sides: tuple[int, int],
        frames: Sequence[Frame],
    ) -> None:
        self.server = viser.ViserServer(address, port, label="nerfstudio-relight", verbose=False)
        self.server.gui.configure_theme(
            dark_mode=True, control_layout="collapsible", show_logo=False, show_share_button=False
        )
        self._changed, self._sides = threading.Event(), sides
        scale = _VISER_RADIUS / scene.capture_info.radius
        self._host = Host(
            self.server, lambda: scene, self._changed.set, scale, scene.capture_info.centre, frames, map_folder
        )
        self._panel = panel_for(self._host)
        self.server.on_client_connect(self._follow)

    def _follow(self, client: viser.ClientHandle) -> None:
        client.camera.on_update(lambda _: self._changed.set())
        self._changed.set()

    def run(self) -> None:
        settled = True
        while True:
            moving = self._changed.wait(_SETTLE_SECONDS)
            if moving:
                self._changed.clear()
            if moving or not settled:
                self._draw(self._sides[not moving], 75 if moving else 92)
            settled = not moving

    def _draw(self, side: int, quality: int) -> None:
        for client in self.server.get_clients().values():
            outputs = self._panel.draw(self._host.scene(), self._host.view_of(client, side))
            client.scene.set_background_image(to_bytes(outputs["rgb"].cpu().numpy()), "jpeg", quality)
