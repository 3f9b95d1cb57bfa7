"""What the panels need from the viewer that shows them: stock `ns-viewer`, or ours."""

import contextlib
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
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.scene import Scene

FLIP_CAMERA_AXES = (1, -1, -1)  # times a rotation's columns: from viser's OpenCV axes to our OpenGL ones, or back
_MAX_HOME_DISTANCE = 5.0  # in scene radii
_HOME_HALF_HEIGHT = 1.4  # in scene radii: how much the picture takes in above the centre
_MAX_HOME_FOV = 1.2  # radians
_MIN_UPRIGHT_COSINE = 0.3  # a view that is rolled further from the scene's up axis keeps its own

SceneT = TypeVar("SceneT", bound=Scene)


def home_distance(capture_info: CaptureInfo, view: View) -> float:
    """How far from the scene's centre the viewer's camera goes, to look from the direction of `view`."""
    view_distance = float(np.linalg.norm(view.eye.numpy() - capture_info.centre))
    # A little in front of a training camera, whose photograph would fill the picture.
    return min(0.92 * view_distance, _MAX_HOME_DISTANCE * capture_info.radius)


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
    map_folder: Path | None = None
    """A folder of environment maps to offer besides the built-in ones."""
    scene_lock: AbstractContextManager[Any] = field(default_factory=contextlib.nullcontext)
    """Held while a panel renders, which keeps a trainer from changing the scene meanwhile."""
    viewer_unit: float = 1.0
    """The scene's length that counts as 1 in the viewer's own tabs, and in the depth that it is given."""
    capture_info: CaptureInfo = field(init=False)

    def __post_init__(self) -> None:
        self.capture_info = self.scene().capture_info

    def to_viser(self, point: ArrayLike) -> np.ndarray:
        """A point of the scene in viser's frame."""
        return (np.asarray(point, np.float64) - self.origin) * self.scale

    def from_viser(self, point: ArrayLike) -> np.ndarray:
        """A point of viser's in the scene's frame."""
        return np.asarray(point, np.float64) / self.scale + self.origin

    def view_of(self, client: viser.ClientHandle, longest_side: int) -> View:
        """The client's camera in the scene's frame, for a picture whose longer side has `longest_side` pixels."""
        camera = client.camera
        aspect = camera.aspect
        width = max(1, round(longest_side * min(1, aspect)))
        height = max(1, round(longest_side * min(1, 1 / aspect)))
        rotation = SO3(camera.wxyz).as_matrix() * FLIP_CAMERA_AXES
        pose = np.column_stack([rotation, self.from_viser(camera.position)])
        focal = height / 2 / np.tan(camera.fov / 2)
        return View.from_numbers([*pose.flatten(), focal, focal, width / 2, height / 2, width, height])

    def go_home(self, client: viser.ClientHandle) -> None:
        """Moves the client's camera to the view that shows the object well."""
        self.look_from(client, self.capture_info.home_view())

    def look_from(self, client: viser.ClientHandle, view: View) -> None:
        """Aims the client's camera at the centre from the direction of `view`, with room for a lamp's gizmo."""
        centre = np.array(self.capture_info.centre)
        radius = self.capture_info.radius
        offset = view.eye.numpy() - centre
        view_distance = np.linalg.norm(offset)
        distance = home_distance(self.capture_info, view)
        scene_up = up_frame(self.capture_info.up)[2].numpy()
        view_up = view.camera_to_world[:, 1].numpy()
        with client.atomic():
            client.camera.position = self.to_viser(centre + offset / view_distance * distance)
            client.camera.look_at = self.to_viser(centre)
            client.camera.up_direction = scene_up if scene_up @ view_up > _MIN_UPRIGHT_COSINE else view_up
            client.camera.fov = float(min(2 * np.arctan(_HOME_HALF_HEIGHT * radius / distance), _MAX_HOME_FOV))
