"""Placing a page's camera so that the object fills its picture."""

import math
import weakref
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.pages import Page

_MAX_HOME_DISTANCE = 5.0  # in scene radii
_MAX_FOV = 1.2  # radians, from the top of the picture to the bottom
_MIN_UPRIGHT_COSINE = 0.3  # a view that is rolled further from the scene's up axis keeps its own
_OUTLINE_SIDE = 96  # pixels of the picture in which the outline is found
_OUTLINE_HALF_WIDTH = 1.2  # in scene radii
_STRAY_SHARE = 0.001  # of the covered pixels, which may lie outside the frame on each side
_FILL = 0.86  # the share of the picture's width or height that the object takes


class Framing(NamedTuple):
    """A camera that has the object in its middle. Points are in the scene's frame."""

    eye: np.ndarray
    target: np.ndarray
    up: np.ndarray
    half_extent: np.ndarray
    """The tangents of half the angles that the object takes up, across and upwards."""

    def fov(self, aspect: float) -> float:
        """The vertical field of view in radians, for a picture of this width over height."""
        across, upwards = self.half_extent
        return min(2 * math.atan(max(upwards, across / aspect) / _FILL), _MAX_FOV)


def home_distance(capture_info: CaptureInfo, view: View) -> float:
    """How far from the scene's centre the viewer's camera goes, to look from the direction of `view`."""
    view_distance = float(np.linalg.norm(view.eye.numpy() - capture_info.centre))
    # A little in front of a training camera, whose marker would fill the picture.
    return min(0.92 * view_distance, _MAX_HOME_DISTANCE * capture_info.radius)


def frame_object(scene: Scene, view: View) -> Framing:
    """Frames the scene's outline, as it is seen from the direction of `view`."""
    capture_info = scene.capture_info
    centre = torch.tensor(capture_info.centre)
    distance = home_distance(capture_info, view)
    eye = centre + distance * torch.nn.functional.normalize(view.eye - centre, dim=0)
    scene_up = up_frame(capture_info.up)[2]
    view_up = view.rotation[:, 1]
    up = scene_up if scene_up @ view_up > _MIN_UPRIGHT_COSINE else view_up

    wide_view = View.looking_at(eye, centre, up, _OUTLINE_SIDE, _OUTLINE_HALF_WIDTH * capture_info.radius)
    no_lights = None if isinstance(scene, BakedScene) else ()
    is_covered = scene.render(wide_view, no_lights)["accumulation"][..., 0].cpu() > 0.5
    low, high = (_bounds(is_covered) - _OUTLINE_SIDE / 2) / wide_view.fx
    middle_x, middle_y = (low + high) / 2
    right, upwards, _ = wide_view.rotation.T
    target = centre + distance * (middle_x * right - middle_y * upwards)
    return Framing(eye.numpy(), target.numpy(), up.numpy(), half_extent=((high - low) / 2).numpy())


def _bounds(is_covered: Tensor) -> Float[Tensor, "2 2"]:
    """The top left and bottom right corners, as x and y, of nearly all the covered pixels; or of the whole image."""
    pixels = is_covered.nonzero().flip(-1).float()
    if not len(pixels):
        return torch.tensor([[0.0, 0.0], [_OUTLINE_SIDE, _OUTLINE_SIDE]])
    return torch.stack([pixels.quantile(_STRAY_SHARE, dim=0), pixels.quantile(1 - _STRAY_SHARE, dim=0) + 1])


class _Framed(NamedTuple):
    """How a page's camera was last placed, and for what size of picture."""

    framing: Framing
    size: tuple[int, int]


class HomeCameras:
    """Frames the object in each new page, on request, and when a page whose camera has not moved changes shape."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._requests: weakref.WeakKeyDictionary[Page, View] = weakref.WeakKeyDictionary()
        self._framed: weakref.WeakKeyDictionary[Page, _Framed] = weakref.WeakKeyDictionary()

    def request(self, page: Page, view: View) -> None:
        """Has the page's next frame look from the direction of `view`."""
        self._requests[page] = view
        self._host.rerender()

    def update(self, page: Page, scene: Scene) -> None:
        """Moves the page's camera if that is due. It may render, so the render loop calls it before each frame."""
        framed = self._framed.get(page)
        requested = self._requests.get(page)
        if framed is None or requested is not None:
            self._place(page, frame_object(scene, requested or scene.capture_info.home_view()))
            self._requests.pop(page, None)
        elif framed.size != page.size() and self._is_at(page, framed.framing):
            self._place(page, framed.framing)

    def _is_at(self, page: Page, framing: Framing) -> bool:
        distance = np.linalg.norm(self._host.from_viser(page.client.camera.position) - framing.eye)
        return bool(distance < 1e-3 * self._host.capture_info.radius)

    def _place(self, page: Page, framing: Framing) -> None:
        width, height = page.size()
        camera = page.client.camera
        with page.client.atomic():
            camera.position = self._host.to_viser(framing.eye)
            camera.look_at = self._host.to_viser(framing.target)
            camera.up_direction = framing.up.astype(float)
            camera.fov = framing.fov(width / height)
        self._framed[page] = _Framed(framing, (width, height))
