"""A viewer for a scene alone, with no trainer."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil
import viser

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.pages import Page
from nerfstudio_relight.viewer.relighting import panel_for
from nerfstudio_relight.viewer.render_loop import FrameOptions, Picture, RenderLoop

_VISER_RADIUS = 2.0  # viser's controls and depth range suit a scene of about this size


class SceneViewer:
    """A viser server with our panels and nothing else.

    Args:
        scene: What is shown.
        address: Where the server listens.
        port: The server's port.
        map_folder: A folder of environment maps to offer besides the built-in ones.
        options: Limits on the frames.
        frames: The training photographs, or none where the capture is not at hand.
        held_out_frames: Gives the held-out photographs.
    """

    def __init__(
        self,
        scene: Scene,
        *,
        address: str,
        port: int,
        map_folder: Path | None,
        options: FrameOptions,
        frames: Sequence[Frame],
        held_out_frames: Callable[[], Sequence[Frame]],
    ) -> None:
        self.server = _start_server(address, port)
        self.server.gui.configure_theme(
            dark_mode=True, control_layout="collapsible", show_logo=False, show_share_button=False
        )
        self._host = Host(
            server=self.server,
            scene=lambda: scene,
            rerender=lambda: self._loop.redraw(),
            scale=_VISER_RADIUS / scene.capture_info.radius,
            origin=scene.capture_info.centre,
            frames=frames,
            held_out_frames=held_out_frames,
            map_folder=map_folder,
        )
        self._loop = RenderLoop(self._host.pages, self._draw, self._host.scene_lock, options)
        self._panel = panel_for(self._host)

    def run(self) -> None:
        """Draws for every page until the process is interrupted, or `stop` is called."""
        self._loop.run()

    def stop(self) -> None:
        """Ends `run`, and closes the server."""
        self._loop.stop()
        self.server.stop()

    def _draw(self, page: Page, width: int, height: int) -> Picture:
        outputs = self._panel.draw(self._host.scene(), self._panel.view_for(page, width, height))
        return Picture(outputs["rgb"], outputs["depth"] * self._host.scale)


def _start_server(address: str, port: int) -> viser.ViserServer:
    """viser first looks through the computer's processes, and fails if one of them ends meanwhile."""
    while True:
        with contextlib.suppress(psutil.NoSuchProcess):
            return viser.ViserServer(address, port, label="nerfstudio-relight", verbose=False)
