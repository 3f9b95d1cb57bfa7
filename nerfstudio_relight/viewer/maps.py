"""The panel of environment maps."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight, map_to_world, radiance_along
from nerfstudio_relight.lighting.patches import map_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.light_placement import white_irradiance
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.lamp_settings import stops_of
from nerfstudio_relight.viewer.uploads import base_name, uploaded_file
from nerfstudio_relight.viewer.widgets import PanelImage, Slider, on_user_input, stops_slider, with_notifications

_SUFFIXES = (".exr", ".hdr", ".png", ".jpg", ".jpeg")
_NO_MAP = "none"
_TYPICAL_MAP_IRRADIANCE = 3.0
_PREVIEW_HEIGHT = 64  # pixels
_PREVIEW_WIDTH = 128
_UNCAPTURED_TINT = (0.45, 0, 0)  # sRGB, over directions from which the capture had no light
_UNCAPTURED_CAPTION = "The capture had no light in the red part, so light from there fades out."

MapLoader = Callable[[], EnvironmentLight | None]


class MapPanel:
    """Chooses, uploads, turns and dims one environment map, and shows a preview of it."""

    def __init__(self, host: Host[SplatScene]) -> None:
        self._host = host
        self._map: EnvironmentLight | None = None
        self._unit_scale = white_irradiance(host.capture_info) / _TYPICAL_MAP_IRRADIANCE  # the map's scale at 0 EV
        self._previewed: tuple[EnvironmentLight | None, float] | None = None  # the map and its turn
        # The page sends only a key of this table, never a path.
        self._listed_loaders = _map_loaders(host.map_folder)
        self._loaders = self._listed_loaders  # and later the latest upload too
        gui = host.server.gui
        with host.add_folder("Environment"):
            self._choice = gui.add_dropdown("Map", tuple(self._loaders))
            upload = gui.add_upload_button("Upload a map", mime_type=",".join(_SUFFIXES))
            self._rotation = Slider(gui, "Turn (°)", limits=(-180, 180), step=1, value=0, on_change=self._changed)
            self._stops = stops_slider(gui, "Strength", self._changed)
            self.show_map = gui.add_checkbox("Show behind", True, hint="Draw the map behind the object")
            self._preview = PanelImage(gui)
            self._caption = gui.add_markdown(_UNCAPTURED_CAPTION, visible=False)
        on_user_input(self._choice, with_notifications(self._load_choice, "Reading the map"))
        upload.on_upload(with_notifications(self._receive_upload, "Reading the map"))
        self.show_map.on_update(self._changed)

    def lights(self) -> list[EnvironmentLight]:
        """The chosen map, turned and scaled to the capture's unit of light, in a list of one or none."""
        chosen = self._map  # read once, since another thread may change it
        if chosen is None:
            return []
        scale = 2**self._stops.value * self._unit_scale
        return [dataclasses.replace(chosen, rotation_deg=self._rotation.value, scale=scale)]

    def find(self, name: str) -> EnvironmentLight:
        """The map on offer that a lighting file means by `name`. Only the file's name counts, never its folder."""
        file_name = base_name(name)
        labels = (_upload_label(file_name), file_name, name.lower())
        loader = next((self._loaders[label] for label in labels if label in self._loaders), None)
        found = loader and loader()
        if found is None:
            raise InputError(f"there is no map {file_name} here. Upload it under Environment, and load the file again.")
        return found

    def set_light(self, light: EnvironmentLight | None) -> None:
        """Sets the controls to a map from `find`, with the turn, scale and up axis that it has now; or to no map."""
        self._map = light
        if light is None:
            self._choice.value = _NO_MAP
        else:
            name = base_name(str(light.source))
            self._choice.value = _upload_label(name) if _upload_label(name) in self._loaders else name
            self._rotation.show((light.rotation_deg + 180) % 360 - 180)
            self._stops.show(stops_of(light.scale / self._unit_scale))
        self._changed()

    def update_preview(self, scene: SplatScene) -> None:
        """Shows the map, or grey for none, tinted red in the directions that the scene cannot be lit from."""
        shown = (self._map, self._rotation.value)
        if shown == self._previewed:
            return
        grey = EnvironmentLight(torch.full((1, 2, 3), 0.3), up=self._host.capture_info.up)
        directions = map_directions(_PREVIEW_HEIGHT, _PREVIEW_WIDTH) @ map_to_world(grey).T
        lit_share = scene.lit_share(directions.flatten(0, 1)).view(_PREVIEW_HEIGHT, _PREVIEW_WIDTH, 1)
        lights = self.lights()
        light = dataclasses.replace(lights[0] if lights else grey, scale=1.0)
        colours = to_srgb(radiance_along(light, directions))
        tinted = 0.25 * colours + torch.tensor(_UNCAPTURED_TINT)
        has_gaps = bool(lit_share.min() < 1)
        self._preview.show(torch.lerp(tinted, colours, lit_share).numpy() if lights or has_gaps else None)
        self._caption.visible = has_gaps
        self._previewed = shown

    def _load_choice(self, _: Any) -> None:
        load_map = self._loaders.get(self._choice.value)
        try:
            loaded = load_map and load_map()
        except InputError:
            self.set_light(None)
            raise
        self._map = loaded and dataclasses.replace(loaded, up=self._host.capture_info.up)
        self._changed()

    def _receive_upload(self, event: Any) -> None:
        upload = event.target.value
        name = base_name(upload.name)
        uploaded = _read_upload(name, upload.content)
        label = _upload_label(name)
        self._loaders = self._listed_loaders | {label: lambda: uploaded}
        self._choice.options = tuple(self._loaders)
        self._choice.value = label
        self._load_choice(event)

    def _changed(self, _: object = None) -> None:
        self._host.rerender()


def _upload_label(name: str) -> str:
    return f"{name} (uploaded)"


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
    suffix = next((suffix for suffix in _SUFFIXES if name.lower().endswith(suffix)), None)
    if suffix is None:
        raise InputError(f"{name}: is not a map. Upload one of {', '.join(_SUFFIXES)}.")
    with uploaded_file(name, content, suffix) as path:
        return dataclasses.replace(EnvironmentLight.from_file(path), source=name)
