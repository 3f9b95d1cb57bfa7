"""The panel of point and directional lights."""

import itertools
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import turn_about
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight
from nerfstudio_relight.ops.image import from_srgb
from nerfstudio_relight.scenes.light_placement import key_light, white_irradiance
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.widgets import add_stops_slider, with_notifications

_MAX_LAMPS = 16
_MAX_COORDINATE = 1e20
_DEGREES_BETWEEN_NEW_LAMPS = -100  # about the up axis
_ORBIT_RATE = 30  # updates a second
_GIZMO_SIZE = 0.3  # in scene radii
_BULB_RADIUS = 0.03  # in scene radii
_BULB_COLOUR = (255, 235, 150)


class LampControls:
    """One lamp. Its gizmo is where a point light is, or in the direction that a distant one shines from.

    Args:
        host: The viewer.
        number: Tells this lamp from the others, in its label and in viser's scene tree.
        is_point: Whether it is a point light or a directional one.
        position: The gizmo's first position, in the scene's frame.
        on_remove: Called when the lamp's Remove button is clicked.
    """

    def __init__(
        self,
        host: Host,
        *,
        number: int,
        is_point: bool,
        position: np.ndarray,
        on_remove: Callable[["LampControls"], None],
    ) -> None:
        self._host = host
        self._is_point = is_point
        self._centre = np.array(host.capture_info.centre)
        self._position = position
        # At 0 stops and its first position, the lamp gives the scene's centre this irradiance.
        irradiance = white_irradiance(host.capture_info)
        squared_distance = np.square(position - self._centre).sum()
        self._base_strength = irradiance * squared_distance if is_point else irradiance

        gui = host.server.gui
        radius = host.capture_info.radius
        kind = "Point" if is_point else "Directional"
        self._folder = gui.add_folder(f"{kind} light {number}")
        with self._folder:
            self._colour = gui.add_rgb("Colour", (255, 255, 255))
            self._stops = add_stops_slider(gui, "Brightness")
            label = "Position" if is_point else "Shines from"
            step = 10.0 ** np.floor(np.log10(radius / 50))  # a power of ten that suits the scene's size
            self._position_input = gui.add_vector3(label, tuple(position.tolist()), step=float(step))
            gui.add_button("Remove").on_click(lambda _: on_remove(self))

        name = f"/relight/light_{number}"
        viser_radius = radius * host.scale
        self._gizmo = host.server.scene.add_transform_controls(
            name,
            scale=_GIZMO_SIZE * viser_radius,
            disable_rotations=True,
            depth_test=False,
            position=host.to_viser(position),
        )
        host.server.scene.add_icosphere(
            f"{name}/bulb", radius=_BULB_RADIUS * viser_radius, color=_BULB_COLOUR, subdivisions=2
        )

        self._gizmo.on_update(lambda gizmo: self.move_to(host.from_viser(gizmo.position), move_gizmo=False))
        self._position_input.on_update(self._position_typed)
        for control in (self._colour, self._stops):
            control.on_update(lambda _: host.rerender())

    def move_to(self, position: np.ndarray, move_gizmo: bool = True) -> None:
        """Moves the lamp in the scene's frame, unless the position is not finite or is the scene's very centre."""
        if not (np.abs(position) < _MAX_COORDINATE).all() or np.array_equal(position, self._centre):
            return
        self._position = position
        self._position_input.value = tuple(position.tolist())
        if move_gizmo:
            self._gizmo.position = self._host.to_viser(position)
        self._host.rerender()

    def turn(self, degrees: float) -> None:
        """Turns the lamp about the up axis through the scene's centre."""
        rotation = turn_about(self._host.capture_info.up, degrees).numpy()
        self.move_to(self._centre + rotation @ (self._position - self._centre))

    def light(self) -> Lamp:
        """The light that the controls now describe, in the scene's frame."""
        colour = from_srgb(torch.tensor(self._colour.value) / 255)
        strength = (colour * self._base_strength * 2**self._stops.value).tolist()
        if self._is_point:
            return PointLight(self._position.tolist(), strength)
        return DirectionalLight((self._position - self._centre).tolist(), strength)

    def remove(self) -> None:
        """Takes the lamp's controls and gizmo out of the page."""
        self._folder.remove()
        self._gizmo.remove()

    def _position_typed(self, event: Any) -> None:
        if event.client:  # an event with no client comes from the assignment in `move_to`
            self.move_to(np.array(event.target.value))


class LampPanel:
    """Adds and removes lamps, and can make them orbit the object."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._numbers = itertools.count(1)
        self._lamps: tuple[LampControls, ...] = ()  # replaced whole, since a render may be reading it
        self._lamps_lock = threading.Lock()
        self._orbit_lock = threading.Lock()  # lets one thread turn the lamps, however often Orbit is clicked
        gui = host.server.gui
        self._folder = gui.add_folder("Lights")
        with self._folder:
            # Not a button group, which ignores a click on the button that was clicked last.
            with gui.add_folder("Add"):
                gui.add_button("Point").on_click(with_notifications(lambda _: self.add(is_point=True)))
                gui.add_button("Directional").on_click(with_notifications(lambda _: self.add(is_point=False)))
            self._orbit = gui.add_checkbox("Orbit", False, hint="Turn the lights about the object")
            self._speed = gui.add_slider(
                "Orbit speed", min=-180.0, max=180.0, step=5.0, initial_value=45.0, hint="Degrees a second"
            )
        self._orbit.on_update(lambda _: threading.Thread(target=self._run_orbit, daemon=True).start())

    def lights(self) -> list[Lamp]:
        """Every lamp's light, in the scene's frame."""
        return [lamp.light() for lamp in self._lamps]

    def add(self, is_point: bool) -> None:
        """Adds a lamp at the key light's position, turned away from the earlier ones. Too many is an InputError."""
        with self._lamps_lock, self._folder:
            if len(self._lamps) >= _MAX_LAMPS:
                raise InputError(f"There are {_MAX_LAMPS} lights already. Remove one first.")
            lamp = LampControls(
                self._host,
                number=next(self._numbers),
                is_point=is_point,
                position=np.array(key_light(self._host.capture_info).position),
                on_remove=self._remove,
            )
            lamp.turn(_DEGREES_BETWEEN_NEW_LAMPS * len(self._lamps))
            self._lamps += (lamp,)
        self._host.rerender()

    def _remove(self, removed: LampControls) -> None:
        with self._lamps_lock:
            if removed in self._lamps:
                self._lamps = tuple(lamp for lamp in self._lamps if lamp is not removed)
                removed.remove()
        self._host.rerender()

    def _run_orbit(self) -> None:
        """Turns the lamps for as long as Orbit is ticked."""
        with self._orbit_lock:
            last_time = time.monotonic()
            while self._orbit.value:
                time.sleep(1 / _ORBIT_RATE)
                now = time.monotonic()
                with self._lamps_lock:
                    for lamp in self._lamps:
                        lamp.turn(self._speed.value * (now - last_time))
                last_time = now
