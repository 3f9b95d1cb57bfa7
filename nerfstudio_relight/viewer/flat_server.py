"""The viewer for a scene from one view: a page of its own, and a server that draws the part of the scene in view."""

import contextlib
import errno
import json
import socket
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import cv2
import pydantic
import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.scenes.flat import FlatView
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.viewer.flat_modes import Painter, Request

_PAGE = Path(__file__).with_name("flat_page")
_FILES = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/style.css": ("style.css", "text/css"),
    "/viewer.js": ("viewer.js", "text/javascript"),
}
_PORTS_TRIED = 100
_JPEG_QUALITY = 90


class FlatViewer(socketserver.ThreadingTCPServer):
    """Serves one scene on `port`, or on the next free one. Each browser has a place and a lamp of its own."""

    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, scene: Scene, title: str, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler, bind_and_activate=False)
        self._listen(host, port)
        flat = FlatView(scene)
        self._painter = Painter(flat)
        self._drawing = threading.Lock()
        self.description = {"title": title, "size": flat.size, "lights": flat.training_directions().tolist()}

    @property
    def port(self) -> int:
        """The one that it listens on."""
        return self.server_address[1]

    def run(self) -> None:
        """Serves until it is interrupted."""
        with self, contextlib.suppress(KeyboardInterrupt):
            self.serve_forever()

    def picture(self, request: Request) -> tuple[bytes, str]:
        """The encoded picture, and its media type."""
        with self._drawing, torch.no_grad():
            rgb = self._painter.draw(request).contiguous().cpu().numpy()
        pixels = cv2.cvtColor(cv2.convertScaleAbs(rgb, alpha=255), cv2.COLOR_RGB2BGR)
        if request.lossless:
            return cv2.imencode(".png", pixels)[1].tobytes(), "image/png"
        return cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes(), "image/jpeg"

    def _listen(self, host: str, first_port: int) -> None:
        cause: str | None = "it and the next ones are taken"
        for port in range(first_port, min(first_port + _PORTS_TRIED, 2**16)):
            self.server_address = (host, port)
            try:
                self.server_bind()
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    continue
                cause = error.strerror
                break
            self.server_activate()
            return
        self.server_close()
        raise InputError(f"cannot listen on port {first_port} ({cause}). Give another --port.")


class _Handler(BaseHTTPRequestHandler):
    server: FlatViewer
    protocol_version = "HTTP/1.1"  # keeps the connection between pictures
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        if address.path in _FILES:
            name, media_type = _FILES[address.path]
            self._reply((_PAGE / name).read_bytes(), media_type)
        elif address.path == "/scene":
            self._reply(json.dumps(self.server.description).encode(), "application/json")
        elif address.path == "/picture":
            self._reply_with_picture(dict(parse_qsl(address.query)))
        else:
            self._reply(b"There is no such page.", "text/plain", HTTPStatus.NOT_FOUND)

    def _reply_with_picture(self, query: dict[str, str]) -> None:
        try:
            request = Request.model_validate(query)
        except pydantic.ValidationError as error:
            faults = "; ".join(f"{fault['loc'][0]}: {fault['msg']}" for fault in error.errors())
            self._reply(faults.encode(), "text/plain; charset=utf-8", HTTPStatus.BAD_REQUEST)
            return
        self._reply(*self.server.picture(request))

    def _reply(self, content: bytes, media_type: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", "no-store")  # the next scene on this port has the same addresses
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(content)

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # a page that was closed
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each picture would flood the terminal."""
