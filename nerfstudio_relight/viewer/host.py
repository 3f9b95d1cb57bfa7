"""What the panels need from the viewer that shows them: stock `ns-viewer`, or ours."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import viser
from numpy.typing import ArrayLike
from viser.transforms import SO3

from nerfstudio_relight.dataparsers.capture import Frame
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.pages import Pages

FLIP_CAMERA_AXES = (1, -1, -1)  # times a rotation's columns: from viser's OpenCV axes to our OpenGL ones, or back
_ORDER_STEP = 0.01  # viser numbers its controls 1, 2, 3, so all of ours fit between two of those

SceneT = TypeVar("SceneT", bound=Scene)


@dataclass(kw_only=True)
class Host(Generic[SceneT]):
    """A viser server, the scene that it shows, and the change of frame between the two."""

    server: viser.ViserServer
    scene: Callable[[], SceneT]
    """Gives the scene as it is now, since training keeps changing it."""
    rerender: Callable[[], None]
    """Asks the viewer for a new picture."""
    scale: float
    """viser's units in one unit of the scene."""
    origin: Sequence[float] = (0.0, 0.0, 0.0)
    """The point of the scene that is viser's origin."""
    frames: Sequence[Frame] = ()
    """The training photographs, where the capture is at hand."""
    held_out_frames: Callable[[], Sequence[Frame]] = tuple
    """Gives the held-out photographs, when they are first asked for. It may raise InputError."""
    map_folder: Path | None = None
    """A folder of environment maps to offer besides the built-in ones."""
    scene_lock: AbstractContextManager[Any] = field(default_factory=contextlib.nullcontext)
    """Held while a panel renders, which keeps a trainer from changing the scene meanwhile."""
    viewer_unit: float = 1.0
    """The scene's length that counts as 1 in the viewer's own tabs, and in the depth that it is given."""
    first_order: float = -1.0
    """Where the panels go among the viewer's own controls, as viser's `order`."""
    is_animating: bool = False
    """Set by a panel while it changes the picture by itself. Training waits for a user's drag, but not for that."""
    capture_info: CaptureInfo = field(init=False)
    pages: Pages = field(init=False)

    def __post_init__(self) -> None:
        self.capture_info = self.scene().capture_info
        self.pages = Pages(self.server)
        self._controls_added = itertools.count(1)

    def to_viser(self, point: ArrayLike) -> np.ndarray:
        """A point of the scene in viser's frame."""
        return (np.asarray(point, np.float64) - self.origin) * self.scale

    def from_viser(self, point: ArrayLike) -> np.ndarray:
        """A point of viser's in the scene's frame."""
        return np.asarray(point, np.float64) / self.scale + self.origin

    def view_of(self, client: viser.ClientHandle, width: int, height: int) -> View:
        """The client's camera in the scene's frame, for a picture of this size."""
        camera = client.camera
        rotation = SO3(camera.wxyz).as_matrix() * FLIP_CAMERA_AXES
        pose = np.column_stack([rotation, self.from_viser(camera.position)])
        focal = height / 2 / np.tan(camera.fov / 2)
        return View.from_numbers([*pose.flatten(), focal, focal, width / 2, height / 2, width, height])

    def next_order(self) -> float:
        """The `order` that puts a control at the top level of the page, after the panels' earlier ones."""
        return self.first_order + _ORDER_STEP * next(self._controls_added)

    def add_folder(self, label: str, *, is_open: bool = False, visible: bool = True) -> viser.GuiFolderHandle:
        """A folder for one panel. Folders are not nested in one of ours, since each level narrows the controls."""
        return self.server.gui.add_folder(label, order=self.next_order(), expand_by_default=is_open, visible=visible)
