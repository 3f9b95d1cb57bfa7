"""The panel that compares the model with the capture's photographs, and replays their lights."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import Lamp, lights_from_table
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.framing import HomeCameras
from nerfstudio_relight.viewer.host import Host
from nerfstudio_relight.viewer.pages import PointerEvent
from nerfstudio_relight.viewer.widgets import Slider, add_button_row, on_user_input, with_notifications

_OFF = "off"
_WIPE = "Wipe"
_REPLAY = "Its light"
_TRAINING = "Training"
_HELD_OUT = "Held-out"
_MAX_SIDE = 2048  # pixels, at which a photograph is compared
_DIVIDER_WIDTH = 0.0015  # as a share of the picture's
_CAPTION = "Left: the photograph. Right: the model. Drag on the picture to wipe."
_READING = "Reading the photograph"


class _Comparison(NamedTuple):
    """A frame at the size at which it is compared, and its photograph in sRGB."""

    frame: Frame
    photograph: Float[np.ndarray, "H W 3"]


class ComparePanel:
    """Wipes between a photograph and the model's picture of it, or lights the scene as that photograph was lit.

    Without the capture there are no photographs, and only the training lights are replayed.

    Args:
        host: The viewer.
        cameras: Turns a page to the side that the chosen photograph shows.
        on_mode_change: Called when `is_wiping` may have changed.
    """

    def __init__(self, host: Host, cameras: HomeCameras, on_mode_change: Callable[[], None]) -> None:
        self._host = host
        self._cameras = cameras
        self._on_mode_change = on_mode_change
        self._held_out_frames = functools.cache(host.held_out_frames)
        self._frames = host.frames  # those of the chosen set
        self._lamps = [frame.light for frame in host.frames] or _stored_lamps(host)
        self._lamp: Lamp | None = None
        self._comparison: _Comparison | None = None
        self._render_cache: LastValueCache[np.ndarray] = LastValueCache()

        modes = [_OFF, _WIPE] if host.frames else [_OFF]
        if any(self._lamps) and not isinstance(host.scene(), BakedScene):
            modes.append(_REPLAY)
        gui = host.server.gui
        with host.add_folder("Compare", visible=len(modes) > 1):
            self._mode = gui.add_dropdown("Mode", modes, hint="Its light: the photograph's lamp, from any camera")
            self._set = gui.add_dropdown("Set", (_TRAINING, _HELD_OUT), visible=bool(host.frames))
            self._choice = gui.add_dropdown("Photograph" if host.frames else "Light", self._labels())
            add_button_row(gui, "Go to", {"Back": lambda event: self._step(event, -1), "Next": self._step})
            self._wipe = Slider(gui, "Wipe (%)", limits=(0, 100), step=1, value=50, on_change=lambda _: host.rerender())
            self._caption = gui.add_markdown(_CAPTION, visible=False)
        on_user_input(self._mode, with_notifications(self._show, _READING))
        on_user_input(self._choice, with_notifications(self._show, _READING))
        on_user_input(self._set, with_notifications(self._change_set, _READING))

    def is_wiping(self) -> bool:
        """Whether the wipe takes the place of the scene's picture."""
        return self._comparison is not None

    def replayed_lamp(self) -> Lamp | None:
        """The photograph's lamp, if it is to light the scene."""
        return self._lamp

    def follow_pointer(self, event: PointerEvent) -> None:
        """Moves the divider to the pointer."""
        comparison = self._comparison  # read once, since another thread may change it
        if comparison is None:
            return
        width, height = event.page.size()
        view = comparison.frame.upright_view()
        shown_width, _ = _fitted_size(view.width, view.height, width, height)
        share = 0.5 + (event.position[0] - 0.5) * width / shown_width
        self._wipe.show(100 * min(max(share, 0), 1))
        self._host.rerender()

    def outputs(self, scene: Scene, view: View) -> dict[str, Tensor] | None:
        """The wipe's `rgb`, `accumulation` and `depth` at the size of `view`, or None while it is not to be shown.

        The model is drawn at the photograph's size, and the two are then enlarged alike.
        """
        comparison = self._comparison
        if comparison is None:
            return None
        frame = comparison.frame
        rendered = self._render_cache.get((scene, frame), lambda: _render_like(scene, frame))
        left = _fitted(comparison.photograph, view)
        wiped = _fitted(rendered, view)
        height, width, _ = wiped.shape
        divider = round(self._wipe.value / 100 * width)
        wiped[:, :divider] = left[:, :divider]
        if 0 < divider < width:
            wiped[:, divider : divider + max(1, round(_DIVIDER_WIDTH * view.width))] = 1

        rgb = torch.zeros(view.height, view.width, 3)
        top = (view.height - height) // 2
        side = (view.width - width) // 2
        rgb[top : top + height, side : side + width] = torch.from_numpy(wiped)
        # It is flat and right before the camera, which hides the markers.
        ones = torch.ones(view.height, view.width, 1)
        return {"rgb": rgb, "accumulation": ones, "depth": 0.1 / self._host.scale * ones}

    def _labels(self) -> list[str]:
        if self._frames:
            return [f"{number}: {frame.image.name}" for number, frame in enumerate(self._frames, start=1)]
        return [str(number) for number in range(1, max(len(self._lamps), 1) + 1)]

    def _index(self) -> int:
        labels = self._choice.options
        return labels.index(self._choice.value) if self._choice.value in labels else 0

    def _step(self, event: Any, by: int = 1) -> None:
        labels = self._choice.options
        self._choice.value = labels[(self._index() + by) % len(labels)]
        with_notifications(self._show, _READING)(event)

    def _change_set(self, event: Any) -> None:
        frames = self._host.frames
        try:
            if self._set.value == _HELD_OUT:
                frames = self._held_out_frames()
            if not frames:
                raise InputError("This run holds no photographs out. Train with another --eval-split to have some.")
        except InputError:
            self._set.value = _TRAINING
            raise
        self._frames = frames
        self._lamps = [frame.light for frame in frames]
        self._choice.options = self._labels()
        self._show(event)

    def _show(self, event: Any) -> None:
        """Choosing a photograph turns the comparison on."""
        if self._mode.value == _OFF and event.target is not self._mode:
            self._mode.value = self._mode.options[1]
        mode = self._mode.value
        index = self._index()
        comparison = None
        try:
            if mode == _WIPE:
                comparison = _read(self._frames[index])
        finally:
            self._comparison = comparison
            self._lamp = self._lamps[index] if mode == _REPLAY else None
            self._caption.visible = comparison is not None
            self._on_mode_change()
            self._host.rerender()
        if mode == _REPLAY and self._frames:
            self._cameras.request(self._host.pages.of(event.client), self._frames[index].upright_view())


def _stored_lamps(host: Host) -> Sequence[Lamp | None]:
    """The training lights that the scene keeps."""
    rows = torch.tensor(host.capture_info.lights).reshape(-1, LightTable.COLUMNS)
    return lights_from_table(LightTable(rows))


def _read(frame: Frame) -> _Comparison:
    frame = frame.downscaled(max(1, max(frame.size) / _MAX_SIDE))
    photograph = to_srgb(read_photograph(frame).linear).numpy()
    # `upright_view` rolls the camera by quarter turns, each of which makes its old up its right.
    right, up, _ = frame.view().rotation.T
    upright_right = frame.upright_view().rotation[:, 0]
    clockwise_turns = int((torch.stack([right, up, -right, -up]) @ upright_right).argmax())
    return _Comparison(frame, np.ascontiguousarray(np.rot90(photograph, -clockwise_turns)))


def _render_like(scene: Scene, frame: Frame) -> Float[np.ndarray, "H W 3"]:
    """The scene from the frame's camera and under its lamp, or under the capture's own light if it had none."""
    lights = None if frame.light is None or isinstance(scene, BakedScene) else [frame.light]
    return scene.render(frame.upright_view(), lights)["rgb"].cpu().numpy()


def _fitted_size(width: int, height: int, box_width: int, box_height: int) -> tuple[int, int]:
    zoom = min(box_width / width, box_height / height)
    return max(1, round(zoom * width)), max(1, round(zoom * height))


def _fitted(image: Float[np.ndarray, "h w 3"], view: View) -> Float[np.ndarray, "H W 3"]:
    """A copy of the image, as large as fits in the view."""
    height, width, _ = image.shape
    size = _fitted_size(width, height, view.width, view.height)
    interpolation = cv2.INTER_AREA if size[0] < width else cv2.INTER_LINEAR
    return cv2.resize(image, size, interpolation=interpolation)
