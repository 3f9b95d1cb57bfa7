"""The panel of what is under and behind the object."""

from dataclasses import replace
from typing import Any

from nerfstudio_relight.scenes.display import DisplaySettings
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.widgets import Slider, on_user_input

_BLACK = (0, 0, 0)
_STUDIO_GREY = (150, 150, 154)


class GroundPanel:
    """A plain colour behind the object, and a floor that catches its shadow."""

    def __init__(self, host: Host) -> None:
        self._host = host
        gui = host.server.gui
        with host.add_folder("Ground"):
            self._has_floor = gui.add_checkbox("Floor", False, hint="The object's shadow darkens the map or the colour")
            self._offset = Slider(
                gui,
                "Height (radii)",
                limits=(-1, 1),
                step=0.01,
                value=0,
                on_change=lambda _: host.rerender(),
                hint="Above the object's lowest point, in its radii",
            )
            self._colour = gui.add_rgb("Background", _BLACK)
        on_user_input(self._has_floor, self._floor_switched)
        on_user_input(self._colour, lambda _: host.rerender())

    def background(self) -> list[float]:
        """The sRGB colour, from 0 to 1."""
        return [min(max(value / 255, 0), 1) for value in self._colour.value]

    def applied_to(self, settings: DisplaySettings) -> DisplaySettings:
        """`settings` with the floor."""
        return replace(settings, ground=self._has_floor.value, ground_offset=self._offset.value)

    def _floor_switched(self, _: Any) -> None:
        # A shadow does not show on black.
        if self._has_floor.value and self._colour.value == _BLACK:
            self._colour.value = _STUDIO_GREY
        elif not self._has_floor.value and self._colour.value == _STUDIO_GREY:
            self._colour.value = _BLACK
        self._host.rerender()
