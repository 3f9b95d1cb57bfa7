"""The panel of point and directional lights."""

import itertools
import threading
import time
from collections.abc import Callable

import numpy as np
import torch

from nerfstudio_relight.lighting.environment import turn_about
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight
from nerfstudio_relight.ops.image import from_srgb
from nerfstudio_relight.scenes.display import key_light, white_irradiance
from nerfstudio_relight.viewer.host import Host

_MOST_LAMPS = 16
_ORBIT_RATE = 30  # updates a second


class LampControls:
    """One lamp. Its gizmo is where a point light is, or in the direction that a distant one shines from."""

    def __init__(
        self, host: Host, number: int, is_point: bool, place: np.ndarray, on_remove: Callable[["LampControls"], None]
    ) -> None:
        self._host, self._is_point, self._centre = host, is_point, np.array(host.capture_info.centre)
        self._place = place
        self._white = white_irradiance(host.capture_info) * (np.square(place - self._centre).sum() if is_point else 1)
        gui, size = host.server.gui, host.capture_info.radius * host.scale
        self._folder = gui.add_folder(f"{'Point' if is_point else 'Directional'} light {number}")
        with self._folder:
            self._colour = gui.add_rgb("Colour", (255, 255, 255))
            self._stops = gui.add_slider("Brightness", -6.0, 6.0, 0.1, 0.0, hint="In stops")
            step = 10.0 ** np.floor(np.log10(host.capture_info.radius / 50))
            self._position = gui.add_vector3(
                "Position" if is_point else "Shines from", tuple(place.tolist()), step=float(step)
            )
            gui.add_button("Remove").on_click(lambda _: on_remove(self))
        name = f"/relight/light_{number}"
        self._gizmo = host.server.scene.add_transform_controls(
            name, scale=0.3 * size, disable_rotations=True, depth_test=False, position=host.to_viser(place)
        )
        host.server.scene.add_icosphere(f"{name}/bulb", 0.03 * size, (255, 235, 150), subdivisions=2)
        self._gizmo.on_update(lambda gizmo: self.move_to(host.from_viser(gizmo.position), move_gizmo=False))
        # Events with no client come from our own assignments.
        self._position.on_update(lambda event: self.move_to(np.array(event.target.value)) if event.client else None)
        for control in (self._colour, self._stops):
            control.on_update(lambda _: host.rerender())

    def move_to(self, place: np.ndarray, move_gizmo: bool = True) -> None:
        if not (np.abs(place) < 1e20).all() or np.array_equal(place, self._centre):
            return
        self._place = place
        self._position.value = tuple(place.tolist())
        if move_gizmo:
            self._gizmo.position = self._host.to_viser(place)
        self._host.rerender()

    def turn(self, degrees: float) -> None:
        self.move_to(
            self._centre + turn_about(self._host.capture_info.up, degrees).numpy() @ (self._place - self._centre)
        )

    def light(self) -> Lamp:
        rgb = (from_srgb(torch.tensor(self._colour.value) / 255) * self._white * 2**self._stops.value).tolist()
        return (
            PointLight(self._place.tolist(), rgb)
            if self._is_point
            else DirectionalLight((self._place - self._centre).tolist(), rgb)
        )

    def remove(self) -> None:
        self._folder.remove()
        self._gizmo.remove()


class LampPanel:
    def __init__(self, host: Host) -> None:
        self._host, self._numbers, self._editing = host, itertools.count(1), threading.Lock()
        self._lamps: tuple[LampControls, ...] = ()  # replaced whole, since a render may be reading it
        self._orbiting = threading.Lock()
        gui = host.server.gui
        self._folder = gui.add_folder("Lights")
        with self._folder:
            buttons = gui.add_button_group("Add", ("Point", "Directional"))
            self._orbit = gui.add_checkbox("Orbit", False, hint="Turn the lights about the object")
            self._speed = gui.add_slider("Orbit speed", -180.0, 180.0, 5.0, 45.0, hint="Degrees a second")
        buttons.on_click(lambda event: self.add(event.target.value == "Point"))
        self._orbit.on_update(lambda _: threading.Thread(target=self._go_around, daemon=True).start())

    def lights(self) -> list[Lamp]:
        return [lamp.light() for lamp in self._lamps]

    def add(self, is_point: bool) -> None:
        capture_info = self._host.capture_info
        with self._editing, self._folder:
            if len(self._lamps) < _MOST_LAMPS:
                lamp = LampControls(
                    self._host, next(self._numbers), is_point, np.array(key_light(capture_info).position), self._remove
                )
                lamp.turn(-100 * len(self._lamps))
                self._lamps += (lamp,)
        self._host.rerender()

    def _remove(self, removed: LampControls) -> None:
        with self._editing:
            if removed in self._lamps:
                self._lamps = tuple(lamp for lamp in self._lamps if lamp is not removed)
                removed.remove()
        self._host.rerender()

    def _go_around(self) -> None:
        with self._orbiting:
            before = time.monotonic()
            while self._orbit.value:
                time.sleep(1 / _ORBIT_RATE)
                now = time.monotonic()
                with self._editing:
                    for lamp in self._lamps:
                        lamp.turn(self._speed.value * (now - before))
                before = now
