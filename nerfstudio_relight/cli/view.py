"""`ns-relight view`."""

import socket
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from nerfstudio_relight.cli.options import SceneOptions
from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.scenes.flat import is_flat, is_relightable
from nerfstudio_relight.scenes.io.run_capture import held_out_frames, training_frames
from nerfstudio_relight.scenes.io.storage import capture_of
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.flat_server import FlatViewer
from nerfstudio_relight.viewer.render_loop import FrameOptions
from nerfstudio_relight.viewer.standalone import SceneViewer


@dataclass(kw_only=True)
class Command(SceneOptions):
    """Serves the relighting viewer for one scene, until it is interrupted."""

    mode: Literal["auto", "flat", "orbit"] = "auto"
    """A flat picture to pan and zoom, or the 3D viewer. By default a scene from one view is flat, unless an option is
    given that only the 3D viewer has."""
    maps: Path | None = None
    """A folder of environment maps to offer."""
    data: Path | None = None
    """The capture, if it has moved since training. The comparison and the uncertainty analysis use its photographs."""
    host: str = "127.0.0.1"
    """The address to listen on. The viewer has no password."""
    port: int = 7007
    """If it is taken, the next free one is used."""
    moving_size: int = FrameOptions.draft_side
    """A limit on the picture's longest side while anything moves. Below it, the size follows the frame rate."""
    still_size: int = FrameOptions.sharp_side
    """A limit on the picture's longest side at rest. Below it, the size is the window's."""

    def run(self) -> None:
        """Prints the address, and blocks. Raises InputError for a host, port or size that cannot be used."""
        sides = (self.moving_size, self.still_size)
        if not 0 < self.port < 65536 or not 16 <= min(sides) <= max(sides) <= 8192:
            raise InputError("expected a --port from 1 to 65535, and sizes from 16 to 8192")
        self._check_host()
        scene = self.load_scene()
        if self._shows_flat(scene):
            flat_viewer = FlatViewer(scene, str(self.scene), self.host, self.port)
            print(f"Open http://{self.host}:{flat_viewer.port} in a browser. Ctrl-C stops the viewer.", flush=True)
            flat_viewer.run()
            return
        viewer = SceneViewer(
            scene,
            address=self.host,
            port=self.port,
            map_folder=self.maps,
            options=FrameOptions(draft_side=self.moving_size, sharp_side=self.still_size),
            frames=self._training_frames(scene),
            held_out_frames=lambda: held_out_frames(self.scene, self.data),
        )
        print(f"Open http://{self.host}:{viewer.server.get_port()} in a browser. Ctrl-C stops the viewer.", flush=True)
        viewer.run()

    def _shows_flat(self, scene: Scene) -> bool:
        orbit_options = ("maps", "data", "moving_size", "still_size")
        given = [name for name in orbit_options if getattr(self, name) != getattr(Command, name)]
        if self.mode != "flat":
            return self.mode == "auto" and is_flat(scene) and not given
        if given:
            raise InputError(f"--{given[0].replace('_', '-')} is for the 3D viewer. Leave it out, or --mode flat.")
        if not is_relightable(scene):
            raise InputError(f"{self.scene}: is a {scene.kind} scene, which cannot be relit. Leave out --mode flat.")
        return True

    def _check_host(self) -> None:
        """viser would wait for ever on an address that it cannot listen on."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            socket.create_server((self.host, 0), family=family).close()
        except OSError as error:
            raise InputError(
                f"cannot listen on {self.host} ({error.strerror}). Give --host an address of this computer."
            ) from error

    def _training_frames(self, scene: Scene) -> list[Frame]:
        """A run's photographs; or none, if its capture cannot be read and was not asked for."""
        if self.data is None and capture_of(self.scene) is None:
            return []
        try:
            return training_frames(self.scene, scene.capture_info, self.data)
        except InputError as error:
            if self.data is not None:
                raise
            warnings.warn(f"{error} The viewer opens without photographs.", stacklevel=2)
            return []
