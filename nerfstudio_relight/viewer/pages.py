"""The browser pages that show a viewer: their sizes, the frames sent to them, and drags on their pictures.

viser 0.2.7 tells the server none of this, so each page is given `page.js`, which sends the messages defined here.
"""

import contextlib
import json
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Literal, NamedTuple

import cv2
import numpy as np
import viser
from jaxtyping import Float
from torch import Tensor
from viser import _messages

DragCapture = Literal["never", "shift", "always"]
"""When a drag on the picture comes to the panels instead of moving the camera."""

MAX_SIDE = 8192  # pixels
_ASSUMED_SIDE = 1280  # of a page that has not given its size
_MAX_FRAMES_IN_FLIGHT = 3  # any more would queue up in a slow link or browser, and show old input
_DEPTH_STEPS = 100_000  # in one of viser's units, in its 24-bit depth image
_DRAFT_DEPTH_SIDE = 160  # pixels; the depth only hides markers that are behind the object
_SHARP_DEPTH_SIDE = 640


@dataclass
class CanvasSizeMessage(_messages.Message):
    """From the page: its picture's size in the screen's pixels."""

    width: int
    height: int


@dataclass
class FrameReceiptMessage(_messages.Message):
    """From the page: it has got as far as this frame."""

    frame: int


@dataclass
class PointerMessage(_messages.Message):
    """From the page: where a drag began and where it is now, in fractions of the picture from its top left."""

    sequence: int
    """Rises with each message, since viser's threads may handle them out of order."""
    stroke: int
    """The same for all the messages of one drag."""
    start: tuple[float, float]
    end: tuple[float, float]
    is_click: bool


class PointerEvent(NamedTuple):
    """A click, or one step of a drag. Points are x and y in fractions of the picture, from its top left."""

    page: "Page"
    previous: tuple[float, float]
    position: tuple[float, float]
    is_click: bool

    @property
    def client(self) -> viser.ClientHandle:
        """The page's client, as viser's own events have it."""
        return self.page.client


class Page:
    """One browser page."""

    def __init__(self, client: viser.ClientHandle) -> None:
        self.client = client
        self._reported_size: tuple[int, int] | None = None
        self._frames_sent = 0
        self._frames_received = 0
        self._last_pointer: PointerMessage | None = None

    def size(self, longest_side: int = MAX_SIDE) -> tuple[int, int]:
        """The picture's width and height in the screen's pixels, reduced if either is over `longest_side`."""
        width, height = self._reported_size or self._assumed_size()
        scale = min(1, longest_side / max(width, height))
        return max(1, round(scale * width)), max(1, round(scale * height))

    def is_behind(self) -> bool:
        """Whether the page has frames enough on their way. A hidden tab stays behind until it is shown again."""
        sends_receipts = self._reported_size is not None
        return sends_receipts and self._frames_sent - self._frames_received >= _MAX_FRAMES_IN_FLIGHT

    def show(
        self,
        rgb: Float[Tensor, "H W 3"],
        depth: Float[Tensor, "H W 1"] | None = None,
        *,
        is_draft: bool = False,
        jpeg_quality: int | None = None,
    ) -> None:
        """Sends a frame, which is stretched to fill the page's picture.

        Args:
            rgb: sRGB from 0 to 1.
            depth: Along the camera's axis, in viser's units.
            is_draft: Whether a sharper frame will follow.
            jpeg_quality: From 0 to 100, or None for no loss.
        """
        depth_side = _DRAFT_DEPTH_SIDE if is_draft else _SHARP_DEPTH_SIDE
        frame = _messages.BackgroundImageMessage(
            media_type="image/png" if jpeg_quality is None else "image/jpeg",
            rgb_bytes=_encode_colour(rgb, jpeg_quality),
            depth_bytes=None if depth is None else _encode_depth(depth, depth_side),
        )
        self._frames_sent += 1
        self._send(frame)
        self.call("receive", self._frames_sent, is_draft)

    def call(self, function: str, *arguments: object) -> None:
        """Calls a function of page.js."""
        self.run_script(f"window.relightViewer?.{function}(...{json.dumps(arguments)})")

    def run_script(self, source: str) -> None:
        """Runs JavaScript in the page, at once: viser would gather messages for a sixtieth of a second."""
        self._send(_messages.RunJavascriptMessage(source))
        with contextlib.suppress(KeyError):  # the page has just closed
            self.client.flush()

    def record_size(self, message: CanvasSizeMessage) -> None:
        """Takes the size that the page reports."""
        self._reported_size = (max(1, message.width), max(1, message.height))

    def record_receipt(self, message: FrameReceiptMessage) -> None:
        """Notes how far the page has got."""
        self._frames_received = max(self._frames_received, message.frame)

    def pointer_event(self, message: PointerMessage) -> PointerEvent | None:
        """The step from the last message to this one, or None if this one is older or holds no position."""
        last = self._last_pointer
        is_finite = all(map(math.isfinite, (*message.start, *message.end)))
        if not is_finite or (last is not None and message.sequence <= last.sequence):
            return None
        self._last_pointer = message
        previous = last.end if last is not None and last.stroke == message.stroke else message.start
        return PointerEvent(self, previous, message.end, message.is_click)

    def _assumed_size(self) -> tuple[int, int]:
        aspect = self.client.camera.aspect
        if not 0 < aspect < math.inf:  # a window with no height
            aspect = 1.0
        return round(_ASSUMED_SIDE * min(1, aspect)), round(_ASSUMED_SIDE * min(1, 1 / aspect))

    def _send(self, message: _messages.Message) -> None:
        # `queue_message` hands a message to another thread while the client is busy, and frames would change order.
        self.client._websock_connection.unsafe_send_message(message)


class Pages:
    """The pages that are connected to a server. Append to the lists of callbacks, which run on viser's threads."""

    def __init__(self, server: viser.ViserServer) -> None:
        self.on_change: list[Callable[[Page], None]] = []
        """Called when a page opens, changes size or moves its camera."""
        self.on_receipt: list[Callable[[Page], None]] = []
        """Called when a page has taken a frame, and may have room for another."""
        self.on_pointer: list[Callable[[PointerEvent], None]] = []
        self._by_client: dict[int, Page] = {}
        self._drag_capture: DragCapture = "never"
        self._pointer_lock = threading.Lock()
        # viser lists the types of message when the first one comes, which may be before this module is imported.
        _messages.Message._subclass_from_type_string.cache_clear()
        server.on_client_connect(self._connect)
        server.on_client_disconnect(self._disconnect)

    def all(self) -> list[Page]:
        """The pages that are open now."""
        return list(self._by_client.values())

    def of(self, client: viser.ClientHandle) -> Page:
        """The client's page."""
        return self._by_client.get(client.client_id) or Page(client)

    def capture_drags(self, when: DragCapture) -> None:
        """Sets which drags and clicks go to `on_pointer`, in every page."""
        self._drag_capture = when
        for page in self.all():
            page.call("captureDrags", when)

    def _connect(self, client: viser.ClientHandle) -> None:
        page = Page(client)

        def resized(_: Any, message: CanvasSizeMessage) -> None:
            page.record_size(message)
            _call_each(self.on_change, page)

        def received(_: Any, message: FrameReceiptMessage) -> None:
            page.record_receipt(message)
            _call_each(self.on_receipt, page)

        def pointed(_: Any, message: PointerMessage) -> None:
            with self._pointer_lock:
                event = page.pointer_event(message)
                if event is not None:
                    _call_each(self.on_pointer, event)

        connection = client._websock_connection
        connection.register_handler(CanvasSizeMessage, resized)
        connection.register_handler(FrameReceiptMessage, received)
        connection.register_handler(PointerMessage, pointed)
        client.camera.on_update(lambda _: _call_each(self.on_change, page))
        page.run_script(files(__package__).joinpath("page.js").read_text())
        self._by_client[client.client_id] = page
        page.call("captureDrags", self._drag_capture)
        _call_each(self.on_change, page)

    def _disconnect(self, client: viser.ClientHandle) -> None:
        self._by_client.pop(client.client_id, None)


def _call_each(callbacks: list[Callable[[Any], None]], argument: object) -> None:
    for callback in callbacks:
        callback(argument)


def _encode_colour(rgb: Float[Tensor, "H W 3"], jpeg_quality: int | None) -> bytes:
    """A JPEG, or a PNG for no quality. OpenCV rounds to bytes and encodes several times as fast as viser does."""
    pixels = cv2.convertScaleAbs(rgb.cpu().numpy(), alpha=255)
    bgr = cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR)
    if jpeg_quality is None:
        return cv2.imencode(".png", bgr)[1].tobytes()
    return cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, jpeg_quality])[1].tobytes()


def _encode_depth(depth: Float[Tensor, "H W 1"], longest_side: int) -> bytes:
    """viser's depth image: a PNG of 24-bit numbers, whose lowest byte is red."""
    stride = math.ceil(max(depth.shape) / longest_side)
    samples = depth[::stride, ::stride].cpu().numpy()
    steps = np.ascontiguousarray((samples * _DEPTH_STEPS).clip(0, 2**24 - 1), "<u4")
    bgr = cv2.cvtColor(steps.view(np.uint8), cv2.COLOR_RGBA2BGR)
    return cv2.imencode(".png", bgr)[1].tobytes()
