"""Small pieces of interface that several panels use."""

import base64
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import viser

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import encode_png

_NOTIFICATION_MILLISECONDS = 15_000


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


def add_stops_slider(gui: viser.GuiApi, label: str) -> "viser.GuiInputHandle[float]":
    """A slider for a brightness, whose value is the base-2 logarithm of a factor."""
    return gui.add_slider(label, min=-6.0, max=6.0, step=0.1, initial_value=0.0, hint="In stops")


def notify(client: viser.ClientHandle | None, title: str, body: str) -> None:
    """Shows plain text in the client's page. viser's markdown can run code, so users' text never goes there."""
    if client is not None:
        client.add_notification(title, body, auto_close=_NOTIFICATION_MILLISECONDS)


def notify_failure(client: viser.ClientHandle | None, cause: str) -> None:
    """Tells the client why its request was refused."""
    notify(client, "That did not work", cause)


def with_notifications(callback: Callable[[Any], None]) -> Callable[[Any], None]:
    """Wraps an event's callback so that its InputError and its warnings show in the page that caused them."""

    @functools.wraps(callback)
    def guarded(event: Any) -> None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                callback(event)
            except InputError as error:
                notify_failure(event.client, str(error))
        for warning in caught:
            notify(event.client, "Note", str(warning.message))

    return guarded
