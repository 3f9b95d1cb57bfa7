"""The panel of lamps: one set of controls, for whichever lamp is chosen."""

import threading
import time
import typing
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import viser

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.lights import Lamp
from nerfstudio_relight.lighting.temperature import WHITE_KELVIN
from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.viewer.highlight import reflection_at
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.lamp_settings import PRESETS, Bearing, LampKind, LampSettings, Studio
from nerfstudio_relight.viewer.pages import PointerEvent
from nerfstudio_relight.viewer.widgets import Slider, add_button_row, on_user_input, show_value, stops_slider

MAX_LAMPS = 16
_MAX_COORDINATE = 1e12
_DEGREES_BETWEEN_NEW_LAMPS = -100  # about the up axis
_SWING_DEGREES = 180  # for a drag as long as the picture is high
_ORBIT_RATE = 30  # updates a second
_CONTROLS_DELAY = 0.15  # seconds
_GIZMO_SIZE = 0.3  # in scene radii
_BULB_RADIUS = 0.03  # in scene radii
_BULB_COLOUR = (255, 235, 150)
_FIRST_PRESET = "One light"
_NO_PRESET = "Custom"
_NO_LAMP = "none"
_DRAG_TARGETS = ("the camera", "the light")
_DRAG_HINT = "With Shift, a drag always swings the light, and a click puts a highlight under the pointer"
_REPLACED = "These lamps are off while Compare or Capture's light is on."
_UNCAPTURED = "The capture had no light from this side, so the lamp fades."


class LampPanel:
    """Holds the lamps' settings. The controls, the gizmo and drags on the picture all edit the chosen lamp."""

    def __init__(self, host: Host[SplatScene], on_drag_target_change: Callable[[], None]) -> None:
        self._host = host
        self._studio = Studio(host.capture_info)
        self._lamps: tuple[LampSettings, ...] = ()  # replaced whole, since a render may be reading it
        self._chosen = 0
        self._controls_are_behind = False
        self._lock = threading.RLock()
        self._orbit_lock = threading.Lock()  # lets one thread turn the lamps, however often Orbit is clicked
        gui = host.server.gui
        with host.add_folder("Lights", is_open=True):
            self._preset = gui.add_dropdown("Preset", (*PRESETS, _NO_PRESET), hint="Arranged for the present view")
            self._drag_target = gui.add_dropdown("Drag moves", _DRAG_TARGETS, hint=_DRAG_HINT)
            add_button_row(gui, "Lamps", {"Add": self._add, "Remove": self._remove})
            self._choice = gui.add_dropdown("Lamp", (_NO_LAMP,), hint="The one that the controls and drags change")
            self._add_common_controls(gui)
            self._replaced_note = gui.add_markdown(_REPLACED, visible=False)
            self._uncaptured_note = gui.add_markdown(_UNCAPTURED, visible=False)
        with host.add_folder("More light controls"):
            self._add_further_controls(gui)
        self._add_gizmo()
        on_user_input(self._preset, self._apply_preset)
        on_user_input(self._drag_target, lambda _: on_drag_target_change())
        on_user_input(self._choice, self._choose)
        self._set_lamps(self._studio.preset(_FIRST_PRESET, host.capture_info.home_view()), 0, _FIRST_PRESET)

    def lights(self) -> list[Lamp]:
        """Every lamp's light, in the scene's frame."""
        return [self._studio.light(lamp) for lamp in self._lamps]

    def set_lights(self, lights: Sequence[Lamp]) -> None:
        """Replaces the lamps by at most `MAX_LAMPS` others, in the scene's frame."""
        self._set_lamps(tuple(map(self._studio.settings, lights)), 0)

    def wants_every_drag(self) -> bool:
        """Whether a drag without Shift is to swing the lamp too."""
        return self._drag_target.value == _DRAG_TARGETS[1]

    def follow_pointer(self, event: PointerEvent) -> None:
        """A drag swings the chosen lamp about the object, and a click moves it to make a highlight there."""
        width, height = event.page.size()
        view = self._host.view_of(event.client, width, height)
        x, y = event.position
        if event.is_click:
            with self._host.scene_lock:
                reflection = reflection_at(self._host.scene(), view, x * width, y * height)
            if reflection is not None:
                self._edit(lambda lamp: self._studio.shining_on(lamp, *reflection))
            return
        previous_x, previous_y = event.previous
        right_deg = _SWING_DEGREES * (x - previous_x) * width / height
        down_deg = _SWING_DEGREES * (y - previous_y)
        with self._lock:
            lamps = list(self._lamps)
            if lamps:
                lamps[self._chosen] = self._studio.swung(lamps[self._chosen], view, right_deg, down_deg)
                self._move_lamps(tuple(lamps))

    def update_notes(self, scene: SplatScene, *, are_replaced: bool) -> None:
        """Says so if other light has replaced the lamps, or the chosen one is where the scene cannot be lit from."""
        self._replaced_note.visible = are_replaced
        lamp = self._chosen_lamp()
        is_faded = False
        if lamp is not None:
            offset = torch.tensor(lamp.position - self._studio.centre, dtype=torch.float32)
            is_faded = bool(scene.lit_share(torch.nn.functional.normalize(offset[None])) < 0.5)
        self._uncaptured_note.visible = is_faded

    # The controls.

    def _add_common_controls(self, gui: viser.GuiApi) -> None:
        self._kind = gui.add_dropdown("Kind", typing.get_args(LampKind))
        on_user_input(self._kind, lambda _: self._setter("kind")(self._kind.value))
        self._stops = stops_slider(gui, "Brightness", self._setter("stops"))
        self._kelvin = Slider(
            gui,
            "Colour (K)",
            limits=(1500, 12000),
            step=100,
            value=WHITE_KELVIN,
            on_change=self._setter("kelvin"),
            hint="A candle is 1900, tungsten 3200, and white 6500",
        )
        self._size = Slider(
            gui,
            "Size (°)",
            limits=(0, 60),
            step=0.5,
            value=0,
            on_change=self._setter("size_deg"),
            hint="As the object sees it. A larger lamp has softer shadows",
        )
        self._cone = Slider(gui, "Cone (°)", limits=(1, 180), step=1, value=30, on_change=self._setter("cone_deg"))
        self._blend = Slider(
            gui, "Edge blend", limits=(0, 1), step=0.01, value=0, on_change=self._setter("blend"), hint="0 is hard"
        )
        self._azimuth = Slider(gui, "Azimuth (°)", limits=(-180, 180), step=1, value=0, on_change=self._set_bearing)
        self._elevation = Slider(gui, "Elevation (°)", limits=(-90, 90), step=1, value=0, on_change=self._set_bearing)

    def _add_further_controls(self, gui: viser.GuiApi) -> None:
        self._distance = Slider(
            gui,
            "Distance (radii)",
            limits=(0.1, 10),
            step=0.1,
            value=1,
            on_change=self._set_bearing,
            hint="From the object's centre, in its radii",
        )
        self._tint = gui.add_rgb("Tint", (255, 255, 255))
        on_user_input(self._tint, self._set_tint)
        self._decimals = max(0, -int(np.floor(np.log10(self._studio.radius / 500))))
        self._coordinates = [
            gui.add_number(f"Position {axis}", 0.0, step=10.0**-self._decimals, hint="In the capture's units")
            for axis in "xyz"
        ]
        for axis, box in enumerate(self._coordinates):
            on_user_input(box, lambda event, axis=axis: self._set_coordinate(axis, event.target.value))  # type: ignore[misc]
        self._show_gizmo = gui.add_checkbox("Gizmo", False, hint="Arrows on the lamp. Zoom out to see them")
        on_user_input(self._show_gizmo, lambda _: self._show_chosen_lamp())
        self._orbit = gui.add_checkbox("Orbit", False, hint="Turn the lamps about the object")
        on_user_input(self._orbit, lambda _: threading.Thread(target=self._run_orbit, daemon=True).start())
        self._speed = Slider(gui, "Speed (°/s)", limits=(-180, 180), step=5, value=45, on_change=lambda _: None)

    def _add_gizmo(self) -> None:
        scene = self._host.server.scene
        viser_radius = self._studio.radius * self._host.scale
        self._gizmo = scene.add_transform_controls(
            "/relight/lamp", scale=_GIZMO_SIZE * viser_radius, disable_rotations=True, depth_test=False, visible=False
        )
        scene.add_icosphere("/relight/lamp/bulb", _BULB_RADIUS * viser_radius, color=_BULB_COLOUR, subdivisions=2)
        self._gizmo.on_update(lambda gizmo: self._move_to(self._host.from_viser(gizmo.position)))

    def _show_chosen_lamp(self) -> None:
        """Makes the controls and the gizmo show the chosen lamp, and hides those that it has no use for."""
        with self._lock:
            self._controls_are_behind = False
            lamp = self._chosen_lamp()
            self._show_controls_for(lamp.kind if lamp else None)
            if lamp is None:
                return
            show_value(self._kind, lamp.kind)
            self._stops.show(lamp.stops)
            self._kelvin.show(lamp.kelvin)
            self._size.show(lamp.size_deg)
            self._cone.show(lamp.cone_deg)
            self._blend.show(lamp.blend)
            self._show_position(lamp.position)

    def _show_controls_for(self, kind: LampKind | None) -> None:
        sliders = (self._stops, self._kelvin, self._azimuth, self._elevation)
        controls: list[Any] = [self._kind, self._tint, *self._coordinates, *(slider.handle for slider in sliders)]
        for control in controls:
            control.visible = kind is not None
        self._size.handle.visible = kind in ("Point", "Directional")
        self._distance.handle.visible = kind in ("Point", "Spot")
        self._cone.handle.visible = kind == "Spot"
        self._blend.handle.visible = kind == "Spot"
        has_gizmo = kind is not None and self._show_gizmo.value
        if self._gizmo.visible != has_gizmo:
            self._gizmo.visible = has_gizmo

    def _show_position(self, position: Sequence[float]) -> None:
        bearing = self._studio.bearing(position)
        if abs(bearing.elevation_deg) < 90 - 1e-6:  # straight above, the slider's azimuth is as good as any
            turn = (bearing.azimuth_deg - self._azimuth.value + 180) % 360 - 180
            self._azimuth.show(bearing.azimuth_deg if abs(turn) > 1e-6 else self._azimuth.value)
        self._elevation.show(bearing.elevation_deg)
        self._distance.show(bearing.distance)
        for box, coordinate in zip(self._coordinates, position):
            if box.value != coordinate:  # a box that is being typed in keeps its digits
                show_value(box, round(coordinate, self._decimals))
        gizmo_position = self._host.to_viser(position)
        if self._gizmo.visible and not np.allclose(self._gizmo.position, gizmo_position):
            self._gizmo.position = gizmo_position

    # Changes to the lamps.

    def _chosen_lamp(self) -> LampSettings | None:
        with self._lock:
            return self._lamps[self._chosen] if self._lamps else None

    def _set_lamps(self, lamps: tuple[LampSettings, ...], chosen: int, preset: str = _NO_PRESET) -> None:
        with self._lock:
            tint_before = self._lamps[self._chosen].tint if self._lamps else None
            self._lamps = lamps
            self._chosen = chosen
            self._host.rerender()
            labels = tuple(f"{number} of {len(lamps)}" for number in range(1, len(lamps) + 1)) or (_NO_LAMP,)
            if self._choice.options != labels:
                self._choice.options = labels
            show_value(self._choice, labels[chosen])
            show_value(self._preset, preset)
            if lamps and lamps[chosen].tint != tint_before:
                show_value(self._tint, tuple((255 * to_srgb(torch.tensor(lamps[chosen].tint))).round().int().tolist()))
            self._show_chosen_lamp()

    def _move_lamps(self, lamps: tuple[LampSettings, ...]) -> None:
        """A step of a continuous motion. The controls follow a little later, since updating them slows the frames."""
        with self._lock:
            self._lamps = lamps
            self._host.rerender()
            show_value(self._preset, _NO_PRESET)
            if not self._controls_are_behind:
                self._controls_are_behind = True
                timer = threading.Timer(_CONTROLS_DELAY, self._show_chosen_lamp)
                timer.daemon = True
                timer.start()

    def _edit(self, change: Callable[[LampSettings], LampSettings]) -> None:
        """Replaces the chosen lamp by what `change` makes of it."""
        with self._lock:
            if self._lamps:
                lamps = list(self._lamps)
                lamps[self._chosen] = change(lamps[self._chosen])
                self._set_lamps(tuple(lamps), self._chosen)

    def _setter(self, name: str) -> Callable[[Any], None]:
        """A function that sets one field of the chosen lamp."""
        return lambda value: self._edit(lambda lamp: replace(lamp, **{name: value}))

    def _set_tint(self, event: Any) -> None:
        linear = from_srgb(torch.tensor(event.target.value).clamp(0, 255) / 255)
        self._setter("tint")(tuple(linear.tolist()))

    def _set_bearing(self, _: float) -> None:
        bearing = Bearing(self._azimuth.value, self._elevation.value, self._distance.value)
        self._move_to(np.array(self._studio.position(bearing)))

    def _set_coordinate(self, axis: int, coordinate: float) -> None:
        with self._lock:
            if self._lamps:
                position = np.array(self._lamps[self._chosen].position)
                position[axis] = coordinate
                self._move_to(position)

    def _move_to(self, position: np.ndarray) -> None:
        """Moves the chosen lamp, unless the position is not finite or is the scene's very centre."""
        if (np.abs(position) < _MAX_COORDINATE).all() and not self._studio.is_at_centre(position):
            self._setter("position")(tuple(position.tolist()))

    def _apply_preset(self, event: Any) -> None:
        name = self._preset.value
        if name in PRESETS:
            self._set_lamps(self._studio.preset(name, self._host.view_of(event.client, 1, 1)), 0, name)

    def _choose(self, _: Any) -> None:
        with self._lock:
            if self._choice.value in self._choice.options:
                self._set_lamps(self._lamps, self._choice.options.index(self._choice.value), self._preset.value)

    def _add(self, event: Any) -> None:
        """Adds a lamp like the first preset's, turned away from the earlier ones."""
        with self._lock:
            count = len(self._lamps)
            if count >= MAX_LAMPS:
                raise InputError(f"There are {MAX_LAMPS} lamps already. Remove one first.")
            [key] = self._studio.preset(_FIRST_PRESET, self._host.view_of(event.client, 1, 1))
            self._set_lamps((*self._lamps, self._studio.orbited(key, _DEGREES_BETWEEN_NEW_LAMPS * count)), count)

    def _remove(self, _: Any) -> None:
        with self._lock:
            others = self._lamps[: self._chosen] + self._lamps[self._chosen + 1 :]
            self._set_lamps(others, max(self._chosen - 1, 0))

    def _run_orbit(self) -> None:
        """Turns the lamps for as long as Orbit is ticked."""
        with self._orbit_lock:
            self._host.is_animating = True
            last_time = time.monotonic()
            while self._orbit.value:
                now = time.monotonic()
                degrees = self._speed.value * (now - last_time)
                last_time = now
                with self._lock:
                    self._move_lamps(tuple(self._studio.orbited(lamp, degrees) for lamp in self._lamps))
                time.sleep(1 / _ORBIT_RATE)
            self._host.is_animating = False
