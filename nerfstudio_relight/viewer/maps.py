"""The panel of environment maps."""

import dataclasses
import functools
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
from nerfstudio_relight.scenes.light_placement import white_irradiance
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.widgets import PanelImage, add_stops_slider, notify_failure, with_notifications

MAX_UPLOAD_BYTES = 128 * 2**20
_MAX_NAME_LENGTH = 80  # how much of the end of an upload's name is shown
_SUFFIXES = (".exr", ".hdr", ".png", ".jpg", ".jpeg")
_NO_MAP = "none"
_TYPICAL_MAP_IRRADIANCE = 3.0
_PREVIEW_HEIGHT = 64  # pixels
_PREVIEW_WIDTH = 128
_UNCAPTURED_TINT = (0.45, 0, 0)  # sRGB, over directions from which the capture had no light

MapLoader = Callable[[], EnvironmentLight | None]


class MapPanel:
    """Chooses, uploads, turns and dims one environment map, and shows a preview of it."""

    def __init__(self, host: Host[SplatScene]) -> None:
        self._host = host
        self._map: EnvironmentLight | None = None
        # The page sends only a key of this table, never a path.
        self._listed_loaders = _map_loaders(host.map_folder)
        self._loaders = self._listed_loaders  # and later the latest upload too
        gui = host.server.gui
        with gui.add_folder("Environment"):
            self._choice = gui.add_dropdown("Map", tuple(self._loaders))
            upload = gui.add_upload_button("Upload a map", mime_type=",".join(_SUFFIXES))
            self._rotation = gui.add_slider("Turn", min=-180.0, max=180.0, step=1.0, initial_value=0.0, hint="Degrees")
            self._stops = add_stops_slider(gui, "Map brightness")
            self.show_map = gui.add_checkbox("Show as background", True)
            self._preview = PanelImage(gui)
            self._caption = gui.add_markdown("The capture had no light in the red part, so light from there fades out.")
        self._choice.on_update(with_notifications(self._load_choice))
        upload.on_upload(with_notifications(self._receive_upload))
        for control in (self._rotation, self._stops, self.show_map):
            control.on_update(lambda _: self._changed())
        _limit_uploads(host)
        self._draw_preview()

    def lights(self) -> list[EnvironmentLight]:
        """The chosen map, turned and scaled to the capture's unit of light, in a list of one or none."""
        chosen = self._map  # read once, since another thread may change it
        if chosen is None:
            return []
        capture_info = self._host.capture_info
        scale = 2**self._stops.value * white_irradiance(capture_info) / _TYPICAL_MAP_IRRADIANCE
        return [dataclasses.replace(chosen, rotation_deg=self._rotation.value, scale=scale, up=capture_info.up)]

    def _load_choice(self, event: Any) -> None:
        load_map = self._loaders.get(self._choice.value)
        try:
            self._map = None if load_map is None else load_map()
        except InputError:
            self._choice.value = _NO_MAP
            raise
        self._changed()

    def _receive_upload(self, event: Any) -> None:
        upload = event.target.value
        base_name = PurePosixPath(upload.name.replace("\\", "/")).name
        name = base_name[-_MAX_NAME_LENGTH:]
        uploaded = _read_upload(name, upload.content)
        label = f"{name} (uploaded)"
        self._loaders = self._listed_loaders | {label: lambda: uploaded}
        self._choice.options = tuple(self._loaders)
        self._choice.value = label
        self._load_choice(event)

    def _changed(self) -> None:
        self._host.rerender()
        self._draw_preview()

    def _draw_preview(self) -> None:
        """Shows the map, or grey for none, tinted red in the directions that the scene cannot be lit from."""
        grey = EnvironmentLight(torch.full((1, 2, 3), 0.3), up=self._host.capture_info.up)
        directions = map_directions(_PREVIEW_HEIGHT, _PREVIEW_WIDTH) @ map_to_world(grey).T
        with self._host.scene_lock:
            lit_share = self._host.scene().lit_share(directions.flatten(0, 1))
        lit_share = lit_share.view(_PREVIEW_HEIGHT, _PREVIEW_WIDTH, 1)
        lights = self.lights()
        light = dataclasses.replace(lights[0] if lights else grey, scale=1.0)
        colours = to_srgb(radiance_along(light, directions))
        tinted = 0.25 * colours + torch.tensor(_UNCAPTURED_TINT)
        self._preview.show(torch.lerp(tinted, colours, lit_share).numpy())
        self._caption.visible = bool(lit_share.min() < 1)


def _map_loaders(folder: Path | None) -> dict[str, MapLoader]:
    """What the dropdown offers: no map, the built-in maps, and those in `folder`."""
    loaders: dict[str, MapLoader] = {_NO_MAP: lambda: None}
    for name in BUILT_IN_MAPS:
        loaders[name] = functools.partial(EnvironmentLight.built_in, name)
    for path in _maps_in(folder):
        loaders[path.name] = functools.partial(EnvironmentLight.from_file, path)
    return loaders


def _maps_in(folder: Path | None) -> list[Path]:
    if folder is None:
        return []
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder of maps. Check the path.")
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)


def _read_upload(name: str, content: bytes) -> EnvironmentLight:
    """Reads a map through a temporary file. `name` comes from the page, so it is never used as a path."""
    suffix = next((suffix for suffix in _SUFFIXES if name.lower().endswith(suffix)), None)
    if suffix is None:
        raise InputError(f"{name}: is not a map. Upload one of {', '.join(_SUFFIXES)}.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"upload{suffix}"
        path.write_bytes(content)
        try:
            return dataclasses.replace(EnvironmentLight.from_file(path), source=name)
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error


def _limit_uploads(host: Host) -> None:
    """viser gathers an upload of any size in memory and has no option against it, so we drop its record early."""
    gui = host.server.gui

    def refuse_if_large(client_id: Any, message: Any) -> None:
        state = gui._current_file_upload_states.get(message.transfer_uuid)
        if state and max(state["total_bytes"], state["transferred_bytes"]) > MAX_UPLOAD_BYTES:
            gui._current_file_upload_states.pop(message.transfer_uuid, None)
            name = state["filename"][-_MAX_NAME_LENGTH:]
            client = host.server.get_clients().get(client_id)
            notify_failure(client, f"{name}: is over {MAX_UPLOAD_BYTES // 2**20} MB. Upload a smaller map.")

    for message_type in (_messages.FileTransferStart, _messages.FileTransferPart):
        gui._websock_interface.register_handler(message_type, refuse_if_large)
