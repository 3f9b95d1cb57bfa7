"""The panel of environment maps."""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from viser import _messages

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight, map_to_world, radiance_along
from nerfstudio_relight.lighting.patches import map_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.display import white_irradiance
from nerfstudio_relight.viewer.host import Host, Picture, notify, reporting

MAX_UPLOAD_BYTES = 128 * 2**20
_SUFFIXES = (".exr", ".hdr", ".png", ".jpg", ".jpeg")
_NONE = "none"
_MAP_IRRADIANCE = 3.0  # about what a typical map gives


class MapPanel:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._map: EnvironmentLight | None = None
        # The page sends only a key of this table, never a path.
        self._sources: dict[str, Callable[[], EnvironmentLight | None]] = {_NONE: lambda: None}
        self._sources |= {name: lambda name=name: EnvironmentLight.built_in(name) for name in BUILT_IN_MAPS}  # type: ignore[misc]
        self._sources |= {
            path.name: lambda path=path: EnvironmentLight.from_file(path) for path in _maps_in(host.map_folder)
        }  # type: ignore[misc]
        self._listed = tuple(self._sources)
        gui = host.server.gui
        with gui.add_folder("Environment"):
            self._choice = gui.add_dropdown("Map", self._listed)
            upload = gui.add_upload_button("Upload a map", mime_type=",".join(_SUFFIXES))
            self._rotation = gui.add_slider("Turn", -180.0, 180.0, 1.0, 0.0, hint="Degrees")
            self._stops = gui.add_slider("Map brightness", -6.0, 6.0, 0.1, 0.0, hint="In stops")
            self.show_map = gui.add_checkbox("Show as background", True)
            self._picture = Picture(gui)
            self._caption = gui.add_markdown("The capture had no light in the red part, so light from there fades out.")
        self._choice.on_update(reporting(self._choose))
        upload.on_upload(reporting(self._receive))
        for control in (self._rotation, self._stops, self.show_map):
            control.on_update(lambda _: self._changed())
        _limit_uploads(host)
        self._draw_coverage()

    def lights(self) -> list[EnvironmentLight]:
        if (chosen := self._map) is None:
            return []
        scale = 2**self._stops.value * white_irradiance(self._host.capture_info) / _MAP_IRRADIANCE
        return [
            dataclasses.replace(chosen, rotation_deg=self._rotation.value, scale=scale, up=self._host.capture_info.up)
        ]

    def _choose(self, event: Any) -> None:
        try:
            self._map = self._sources.get(self._choice.value, lambda: None)()
        except InputError:
            self._choice.value = _NONE
            raise
        self._changed()

    def _receive(self, event: Any) -> None:
        upload = event.target.value
        name = PurePosixPath(upload.name.replace("\\", "/")).name[-80:]
        suffix = next((suffix for suffix in _SUFFIXES if name.lower().endswith(suffix)), None)
        if suffix is None:
            raise InputError(f"{name}: is not a map. Upload one of {', '.join(_SUFFIXES)}.")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"upload{suffix}"
            path.write_bytes(upload.content)
            try:
                received = dataclasses.replace(EnvironmentLight.from_file(path), source=name)
            except InputError as error:
                raise InputError(str(error).replace(str(path), name)) from error
        # Only the latest upload is kept.
        label = f"{name} (uploaded)"
        self._sources = {key: self._sources[key] for key in self._listed} | {label: lambda: received}
        self._choice.options = tuple(self._sources)
        self._choice.value = label
        self._choose(event)

    def _changed(self) -> None:
        self._host.rerender()
        self._draw_coverage()

    def _draw_coverage(self) -> None:
        upright = EnvironmentLight(torch.full((1, 2, 3), 0.3), up=self._host.capture_info.up)
        directions = map_directions(64, 128) @ map_to_world(upright).T
        with self._host.scene_lock:
            covered = self._host.scene().lit_share(directions.flatten(0, 1)).view(64, 128, 1)
        shown = to_srgb(radiance_along(dataclasses.replace((self.lights() or [upright])[0], scale=1.0), directions))
        self._picture.show(torch.lerp(0.25 * shown + torch.tensor([0.45, 0, 0]), shown, covered).numpy())
        self._caption.visible = bool(covered.min() < 1)


def _maps_in(folder: Path | None) -> list[Path]:
    if folder is None:
        return []
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder of maps. Check the path.")
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)


def _limit_uploads(host: Host) -> None:
    """viser gathers an upload of any size in memory and has no option against it, so we drop its record early."""
    gui = host.server.gui

    def refuse_if_large(client_id: Any, message: Any) -> None:
        state = gui._current_file_upload_states.get(message.transfer_uuid)
        if state and max(state["total_bytes"], state["transferred_bytes"]) > MAX_UPLOAD_BYTES:
            gui._current_file_upload_states.pop(message.transfer_uuid, None)
            cause = f"{state['filename'][-80:]}: is over {MAX_UPLOAD_BYTES >> 20} MB. Upload a smaller map."
            notify(host.server.get_clients().get(client_id), "That did not work", cause)

    for kind in (_messages.FileTransferStart, _messages.FileTransferPart):
        gui._websock_interface.register_handler(kind, refuse_if_large)
