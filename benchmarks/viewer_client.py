"""A websocket client in the place of a viewer's page. It speaks viser's messages and those of page.js."""

import contextlib
import itertools
import json
import re
import socket
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import msgspec
import numpy as np
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

_TIMEOUT_SECONDS = 120.0
_RECEIVE_CALL = re.compile(r"window\.relightViewer\?\.receive\(\.\.\.(\[.*\])\)")


class ReceivedFrame(NamedTuple):
    """A frame as it came. It is decoded only on request, which keeps that work out of a measurement."""

    time: float
    """When it arrived, by `time.monotonic`."""
    is_lossless: bool
    content: bytes

    def rgb(self) -> np.ndarray:
        """[H, W, 3] from 0 to 1."""
        return cv2.imdecode(np.frombuffer(self.content, np.uint8), cv2.IMREAD_COLOR)[..., ::-1] / 255


class ViewerClient:
    """A page of `width` x `height` pixels on the viewer at this computer's `port`. It compresses, as browsers do."""

    def __init__(self, port: int, width: int, height: int) -> None:
        self.frames: list[ReceivedFrame] = []
        self.messages: list[dict[str, Any]] = []
        """All but the frames."""
        self.sends_receipts = True
        self._pointer_sequence = itertools.count(1)
        self._news = threading.Condition()
        local_socket = socket.create_connection(("127.0.0.1", port))
        self._connection = connect(f"ws://127.0.0.1:{port}", sock=local_socket, max_size=None, open_timeout=None)
        threading.Thread(target=self._read, daemon=True).start()
        pose = {"wxyz": (1, 0, 0, 0), "position": (3, 3, 3), "look_at": (0, 0, 0), "up_direction": (0, 0, 1)}
        self.send("ViewerCameraMessage", fov=1.3, aspect=width / height, **pose)
        self.wait_for(lambda: self.received("RunJavascriptMessage"))
        self.send("CanvasSizeMessage", width=width, height=height)

    def close(self) -> None:
        """Leaves the viewer."""
        self._connection.close()

    def send(self, message_type: str, **fields: object) -> None:
        """Sends one of viser's messages, or of page.js's."""
        self._connection.send(msgspec.msgpack.encode({"type": message_type, **fields}))

    def set(self, label: str, value: object) -> None:
        """Sets the latest control with this label. A button's value is True."""

        def controls() -> list[dict[str, Any]]:
            return [each for each in self.messages if each.get("label") == label and "value" in each]

        self.send("GuiUpdateMessage", id=self.wait_for(controls)[-1]["id"], updates={"value": value})

    def drag(self, x: float, y: float) -> None:
        """Moves the pointer, in one long drag that began in the middle. `x` and `y` are fractions of the picture."""
        sequence = next(self._pointer_sequence)
        self.send("PointerMessage", sequence=sequence, stroke=0, start=(0.5, 0.5), end=(x, y), is_click=False)

    def received(self, message_type: str) -> list[dict[str, Any]]:
        """The messages of one type so far."""
        return [message for message in self.messages if message["type"] == message_type]

    def wait_for(self, condition: Callable[[], Any]) -> Any:
        """The first true value of `condition`, which is tried whenever something arrives."""
        with self._news:
            result = self._news.wait_for(condition, _TIMEOUT_SECONDS)
        if not result:
            raise TimeoutError(f"the viewer did not answer as expected within {_TIMEOUT_SECONDS:g} s")
        return result

    def sharp_frame(self, after: float) -> ReceivedFrame:
        """Waits until the latest frame is lossless and has arrived after the time `after`."""

        def latest() -> list[ReceivedFrame]:
            return [frame for frame in self.frames[-1:] if frame.is_lossless and frame.time > after]

        return self.wait_for(latest)[0]

    def _read(self) -> None:
        with contextlib.suppress(ConnectionClosed):
            for batch in self._connection:
                with self._news:
                    for message in msgspec.msgpack.decode(batch):
                        self._handle(message)
                    self._news.notify_all()

    def _handle(self, message: dict[str, Any]) -> None:
        if message["type"] == "BackgroundImageMessage":
            is_lossless = message["media_type"] == "image/png"
            self.frames.append(ReceivedFrame(time.monotonic(), is_lossless, message["rgb_bytes"]))
            return
        self.messages.append(message)
        call = _RECEIVE_CALL.fullmatch(message.get("source", ""))
        if call and self.sends_receipts:
            frame_number, _ = json.loads(call[1])
            self.send("FrameReceiptMessage", frame=frame_number)
