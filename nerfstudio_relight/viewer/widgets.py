"""Small pieces of interface that several panels use."""

import base64
import contextlib
import functools
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import viser

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import encode_png
from nerfstudio_relight.viewer.threads import release_openmp_team

_NOTIFICATION_MILLISECONDS = 15_000
_PROGRESS_SECONDS = 1.0  # before progress is shown, and between its updates


class PanelImage:
    """An image in a panel, which is hidden until it has something to show."""

    def __init__(self, gui: viser.GuiApi) -> None:
        self._markdown = gui.add_markdown("", image_root=Path(), visible=False)

    def show(self, display: np.ndarray | None) -> None:
        """Shows [H, W, 3] sRGB values from 0 to 1, or hides the image for None."""
        if display is not None:
            png = base64.b64encode(encode_png(display)).decode()
            self._markdown.content = f"![picture](data:image/png;base64,{png})"
        self._markdown.visible = display is not None


class Slider:
    """A slider whose `value` is in range when the user sets it, and exact when the program does.

    viser's own passes on whatever is being typed in its box, such as the 3 of 3200.

    Args:
        gui: Where it is added.
        label: With the unit, in brackets.
        limits: The lowest and the highest value.
        step: The finest change.
        value: The first value.
        on_change: Called with each value that the user sets.
        hint: Shown under the pointer.
    """

    def __init__(
        self,
        gui: viser.GuiApi,
        label: str,
        *,
        limits: tuple[float, float],
        step: float,
        value: float,
        on_change: Callable[[float], None],
        hint: str | None = None,
    ) -> None:
        self.value = value
        self._limits = limits
        self._decimals = max(0, -math.floor(math.log10(step)))
        self._on_change = on_change
        low, high = map(float, limits)
        self.handle = gui.add_slider(label, low, high, float(step), float(value), marks=(), hint=hint)
        on_user_input(self.handle, self._changed)

    def show(self, value: float) -> None:
        """Sets the value without calling `on_change`."""
        if not math.isclose(value, self.value, abs_tol=1e-9):
            self.value = value
            show_value(self.handle, round(value, self._decimals) + 0.0)  # the sum turns -0 into 0

    def _changed(self, event: Any) -> None:
        low, high = self._limits
        if math.isfinite(event.target.value):
            self.value = min(max(event.target.value, low), high)
            self._on_change(self.value)


def stops_slider(gui: viser.GuiApi, label: str, on_change: Callable[[float], None]) -> Slider:
    """A slider for a brightness, whose value is the base-2 logarithm of a factor."""
    return Slider(
        gui, f"{label} (EV)", limits=(-6, 6), step=0.1, value=0, on_change=on_change, hint="Each stop doubles it"
    )


def on_user_input(control: Any, callback: Callable[[Any], None]) -> None:
    """Calls back only when a page changes the control. viser's `on_update` also does when the program changes it."""
    control.on_update(lambda event: callback(event) if event.client else None)


def show_value(control: Any, value: object) -> None:
    """Sets a control's value, if that changes it."""
    if control.value != value:
        control.value = value


def add_button_row(gui: viser.GuiApi, label: str, actions: Mapping[str, Callable[[Any], None]]) -> None:
    """Small buttons side by side, each of which calls its action `with_notifications`."""
    row = gui.add_button_group(label, tuple(actions))
    row.value = ""

    def clicked(event: Any) -> None:
        action = actions.get(row.value)
        if event.client and action:
            row.value = ""  # viser ignores a click on the button that is the row's value
            with_notifications(action)(event)

    row.on_click(clicked)


def notify(client: viser.ClientHandle | None, title: str, body: str) -> None:
    """Shows plain text in the client's page. viser's markdown can run code, so users' text never goes there."""
    if client is not None:
        client.add_notification(title, body, auto_close=_NOTIFICATION_MILLISECONDS)


def notify_failure(client: viser.ClientHandle | None, cause: str) -> None:
    """Tells the client why its request was refused."""
    notify(client, "That did not work", cause)


@contextlib.contextmanager
def progress(client: viser.ClientHandle | None, title: str) -> Iterator[None]:
    """Once the block has taken a second, shows the client a spinner and the time so far, until it ends."""
    start = time.monotonic()
    finished = threading.Event()

    def report() -> None:
        if client is None or finished.wait(_PROGRESS_SECONDS):
            return
        notification = client.add_notification(title, "1 s", loading=True, with_close_button=False)
        while not finished.wait(_PROGRESS_SECONDS):
            notification.body = f"{time.monotonic() - start:.0f} s"
        notification.remove()

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def with_notifications(callback: Callable[[Any], None], title: str | None = None) -> Callable[[Any], None]:
    """Wraps an event's callback so that its InputError and its warnings show in the page that caused them.

    A callback that may be slow has a `title`, under which its `progress` shows.
    """

    @functools.wraps(callback)
    def guarded(event: Any) -> None:
        waiting = progress(event.client, title) if title else contextlib.nullcontext()
        with waiting, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                callback(event)
            except InputError as error:
                notify_failure(event.client, str(error))
        release_openmp_team()  # viser's thread would keep one, if the callback has drawn
        for warning in caught:
            notify(event.client, "Note", str(warning.message))

    return guarded
