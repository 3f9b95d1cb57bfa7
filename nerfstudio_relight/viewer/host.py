"""What the panels need from the viewer that shows them: stock `ns-viewer`, or ours."""

import base64
import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import viser
from viser.transforms import SO3

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import encode_png
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import up_frame

_HOME_DISTANCE, _HOME_REACH = 5.0, 1.4  # in scene radii


@dataclass
class Host:
    server: viser.ViserServer
    scene: Callable[[], Any]
    rerender: Callable[[], None]
    scale: float
    """viser's units in one unit of the scene."""
    origin: Sequence[float] = (0.0, 0.0, 0.0)
    """The point of the scene that is viser's origin."""
    frames: Sequence[Frame] = ()
    """The training photographs, where the capture is at hand."""
    map_folder: Path | None = None
    scene_lock: AbstractContextManager[Any] = field(default_factory=contextlib.nullcontext)
    """Held while a panel renders, which keeps a trainer from changing the scene meanwhile."""

    def __post_init__(self) -> None:
        self.capture_info = self.scene().capture_info

    def to_viser(self, point: Any) -> np.ndarray:
        return (np.asarray(point, np.float64) - self.origin) * self.scale

    def from_viser(self, point: Any) -> np.ndarray:
        return np.asarray(point, np.float64) / self.scale + self.origin

    def view_of(self, client: viser.ClientHandle, longest_side: int) -> View:
        camera = client.camera
        width, height = (max(1, round(longest_side * min(1, ratio))) for ratio in (camera.aspect, 1 / camera.aspect))
        pose = np.column_stack([SO3(camera.wxyz).as_matrix() * (1, -1, -1), self.from_viser(camera.position)])
        focal = height / 2 / np.tan(camera.fov / 2)
        return View.from_numbers([*pose.flatten(), focal, focal, width / 2, height / 2, width, height])

    def go_home(self, client: viser.ClientHandle) -> None:
        self.look_from(client, self.capture_info.home_view())

    def look_from(self, client: viser.ClientHandle, view: View) -> None:
        """From the direction of `view`, and from near enough for a lamp's gizmo to be in the picture."""
        centre, radius = np.array(self.capture_info.centre), self.capture_info.radius
        offset = view.eye.numpy() - centre
        # A little in front of a training camera, whose photograph would fill the picture.
        distance = min(0.92 * float(np.linalg.norm(offset)), _HOME_DISTANCE * radius)
        up = up_frame(self.capture_info.up)[2].numpy()
        view_up = view.camera_to_world[:, 1].numpy()
        with client.atomic():
            client.camera.position = self.to_viser(centre + offset / np.linalg.norm(offset) * distance)
            client.camera.look_at = self.to_viser(centre)
            client.camera.up_direction = up if up @ view_up > 0.3 else view_up
            client.camera.fov = float(min(2 * np.arctan(_HOME_REACH * radius / distance), 1.2))


class Picture:
    """An image in a panel."""

    def __init__(self, gui: viser.GuiApi) -> None:
        self._markdown = gui.add_markdown("", image_root=Path(), visible=False)

    def show(self, display: np.ndarray | None) -> None:
        if display is not None:
            self._markdown.content = (
                f"![picture](data:image/png;base64,{base64.b64encode(encode_png(display)).decode()})"
            )
        self._markdown.visible = display is not None


def notify(client: viser.ClientHandle | None, title: str, body: str) -> None:
    """Notifications are plain text. viser's markdown can run code, so users' text never goes there."""
    if client is not None:
        client.add_notification(title, body, auto_close=15_000)


def reporting(callback: Callable[[Any], None]) -> Callable[[Any], None]:
    """Shows bad input, and warnings, in the page that caused them."""

    @functools.wraps(callback)
    def guarded(event: Any) -> None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                callback(event)
            except InputError as error:
                notify(event.client, "That did not work", str(error))
        for warning in caught:
            notify(event.client, "Note", str(warning.message))

    return guarded
