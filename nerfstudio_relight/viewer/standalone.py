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
_MOVING_JPEG_QUALITY = 75
_STILL_JPEG_QUALITY = 92


class SceneViewer:
    """Draws small pictures while anything moves, and a large one once it has stopped.

    Args:
        scene: What is shown.
        address: Where the server listens.
        port: The server's port.
        map_folder: A folder of environment maps to offer besides the built-in ones.
        sides: The picture's longer side in pixels: while moving, and when still.
        frames: The training photographs, or none where the capture is not at hand.
    """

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
        self._changed = threading.Event()
        self._moving_side, self._still_side = sides
        self._host = Host(
            server=self.server,
            scene=lambda: scene,
            rerender=self._changed.set,
            scale=_VISER_RADIUS / scene.capture_info.radius,
            origin=scene.capture_info.centre,
            frames=frames,
            map_folder=map_folder,
        )
        self._panel = panel_for(self._host)
        self.server.on_client_connect(self._follow_camera)

    def run(self) -> None:
        """Draws for every client until the process is interrupted."""
        needs_still_picture = False
        while True:
            moving = self._changed.wait(_SETTLE_SECONDS)
            if moving:
                self._changed.clear()
                self._draw(self._moving_side, _MOVING_JPEG_QUALITY)
            elif needs_still_picture:
                self._draw(self._still_side, _STILL_JPEG_QUALITY)
            needs_still_picture = moving

    def _follow_camera(self, client: viser.ClientHandle) -> None:
        client.camera.on_update(lambda _: self._changed.set())
        self._changed.set()

    def _draw(self, longest_side: int, jpeg_quality: int) -> None:
        for client in self.server.get_clients().values():
            view = self._host.view_of(client, longest_side)
            rgb = self._panel.draw(self._host.scene(), view)["rgb"]
            client.scene.set_background_image(to_bytes(rgb.cpu().numpy()), format="jpeg", jpeg_quality=jpeg_quality)
