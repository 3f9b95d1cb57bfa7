"""The relighting panels together, and the picture that they ask for."""

import typing
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light
from nerfstudio_relight.lighting.lights import shifted
from nerfstudio_relight.lighting.storage import lighting_json, read_lights
from nerfstudio_relight.scenes.display import DisplaySettings, ToneCurve, component_names, develop
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.viewer.baked import BakedPanel
from nerfstudio_relight.viewer.ground import GroundPanel
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.lamps import MAX_LAMPS, LampPanel
from nerfstudio_relight.viewer.maps import MapPanel
from nerfstudio_relight.viewer.materials import MaterialPanel
from nerfstudio_relight.viewer.object_box import ObjectBoxPanel
from nerfstudio_relight.viewer.pages import DragCapture, PointerEvent
from nerfstudio_relight.viewer.panel import Panel
from nerfstudio_relight.viewer.uncertainty import UncertaintyPanel
from nerfstudio_relight.viewer.uploads import base_name, limit_uploads, uploaded_file
from nerfstudio_relight.viewer.widgets import notify, stops_slider, with_notifications


def panel_for(host: Host) -> Panel:
    """Adds to the viewer the panel that suits its kind of scene."""
    return BakedPanel(host) if isinstance(host.scene(), BakedScene) else RelightPanel(host)


class RelightPanel(Panel[SplatScene]):
    """The panel of a BiGS or PRTGS scene. Only PRTGS has materials, and so their editor and their uncertainty."""

    def _add_controls(self, host: Host) -> None:
        gui = host.server.gui
        has_materials = isinstance(host.scene(), PrtScene)
        self._lamps = LampPanel(host, self._update_drag_capture)
        self._maps = MapPanel(host)
        self._ground = GroundPanel(host)
        self._materials = MaterialPanel(host) if has_materials else None
        self._object_box = ObjectBoxPanel(host, self._materials.applied_to) if self._materials else None
        self._uncertainty = UncertaintyPanel(host, self._maps) if has_materials else None
        with host.add_folder("Picture"):
            self._component = gui.add_dropdown("Show", component_names(host.scene()))
            self._exposure = stops_slider(gui, "Exposure", lambda _: host.rerender())
            self._tone_curve = gui.add_dropdown("Tone curve", typing.get_args(ToneCurve))
            self._own_light = gui.add_checkbox("Capture's light", False, hint="In place of the lamps and the map")
        for control in (self._own_light, self._component, self._tone_curve):
            control.on_update(lambda _: host.rerender())
        limit_uploads(host.server)

    def _add_file_controls(self, host: Host) -> None:
        gui = host.server.gui
        upload = gui.add_upload_button("Load lighting", mime_type=".json")
        upload.on_upload(with_notifications(self._load_lighting, "Reading the lighting"))
        gui.add_button("Save lighting").on_click(with_notifications(self._save_lighting))

    def _background(self) -> Sequence[float]:
        return self._ground.background()

    def _drag_capture(self) -> DragCapture:
        return "always" if self._lamps.wants_every_drag() else "shift"

    def _follow_pointer(self, event: PointerEvent) -> None:
        self._lamps.follow_pointer(event)

    def _lights(self) -> Sequence[Light] | None:
        """The lights that the controls ask for, or None for the capture's own."""
        replayed = self._compare.replayed_lamp()
        if replayed is not None:
            return [replayed]
        if self._own_light.value:
            return None
        return [*self._lamps.lights(), *self._maps.lights()]

    def _outputs(self, scene: SplatScene, view: View, background: Sequence[float]) -> dict[str, Tensor]:
        uses_other_light = self._own_light.value or self._compare.replayed_lamp() is not None
        self._lamps.update_notes(scene, are_replaced=uses_other_light)
        self._maps.update_preview(scene)
        heat_map = self._uncertainty.outputs(view) if self._uncertainty else None
        if heat_map is not None:
            return heat_map
        settings = DisplaySettings(
            component=self._component.value,
            exposure=self._exposure.value,
            tone_curve=self._tone_curve.value,
            show_map=self._maps.show_map.value,
            background=background,
        )
        if self._materials and self._object_box and isinstance(scene, PrtScene):
            scene = self._materials.applied_to(self._object_box.applied_to(scene))
        return develop(scene, view, self._lights(), self._ground.applied_to(settings))

    def _load_lighting(self, event: Any) -> None:
        """Sets the controls to an uploaded lighting file, or changes nothing if they cannot hold all of it."""
        upload = event.target.value
        name = base_name(upload.name)
        with uploaded_file(name, upload.content, ".json") as path:
            world_lights = read_lights(path, self._maps.find)
        offset = [-coordinate for coordinate in self._host.capture_info.origin]
        lamps = [shifted(light, offset) for light in world_lights if not isinstance(light, EnvironmentLight)]
        maps = [light for light in world_lights if isinstance(light, EnvironmentLight)]
        if len(lamps) > MAX_LAMPS or len(maps) > 1:
            raise InputError(
                f"{name}: has {len(lamps)} lamps and {len(maps)} maps, and the viewer holds {MAX_LAMPS} and 1. "
                "Give it to ns-relight render --lights."
            )
        self._own_light.value = False
        self._lamps.set_lights(lamps)
        self._maps.set_light(maps[0] if maps else None)

    def _save_lighting(self, event: Any) -> None:
        lights = self._lights()
        if lights is None:
            notify(event.client, "Nothing to save", "The capture's own light is what commands use by default.")
            return
        world_lights = [shifted(light, self._host.capture_info.origin) for light in lights]
        event.client.send_file_download("lighting.json", lighting_json(world_lights, None).encode())
