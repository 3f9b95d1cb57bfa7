"""The viewers as a page meets them: `python -m benchmarks.viewer RUN [ns-viewer] [view]`.

A websocket client with a 1600 x 900 picture drags the key light. The browser's own decoding and drawing are left out.
"""

import contextlib
import math
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import Figures, command_line, record
from benchmarks.viewer_client import ReceivedFrame, ViewerClient

WIDTH = 1600
HEIGHT = 900
DRAGS = 4
DRAG_SECONDS = 1.5
POINTER_RATE = 60  # events a second, as from a browser
SWING = 0.06  # of the picture's width, to either side
EVENTS_BETWEEN_SWITCHES = 17
DIM_STOPS = -6.0


class Switch(NamedTuple):
    """The moment at which the lamp was dimmed or brightened, which shows in the first frame that includes it."""

    time: float
    is_bright: bool


class Drag(NamedTuple):
    """When a drag began and ended, the switches in it, and the frames from its start to its sharp picture."""

    start: float
    end: float
    switches: list[Switch]
    frames: list[ReceivedFrame]


def measure(client: ViewerClient) -> Figures:
    """Frames a second in a drag, the delay from an input to its frame, and the time from letting go to sharpness."""
    bright_mean = client.sharp_frame(after=0).rgb().mean()
    _wait_for_quiet(client)
    _drag(client)  # in which the viewer finds its draft size
    drags = [_drag(client) for _ in range(DRAGS)]

    drafts = [frame for drag in drags for frame in drag.frames if frame.time <= drag.end]
    delays = [_delays(drag, bright_mean / 2) for drag in drags]
    all_delays = [delay for each in delays for delay in each]
    sharp_seconds = [drag.frames[-1].time - drag.end for drag in drags]
    return {
        "frames_per_second": round(len(drafts) / sum(drag.end - drag.start for drag in drags), 1),
        "input_to_frame_ms": round(1000 * statistics.median(all_delays)),
        "input_to_frame_worst_ms": round(1000 * max(all_delays)),
        "first_input_to_frame_ms": round(1000 * statistics.median(each[0] for each in delays)),
        "release_to_sharp_s": round(statistics.median(sharp_seconds), 2),
        "release_to_sharp_worst_s": round(max(sharp_seconds), 2),
        "draft_size": _size(drafts[-1]),
        "sharp_size": _size(drags[-1].frames[-1]),
    }


def _wait_for_quiet(client: ViewerClient) -> None:
    """Waits out the start of `ns-viewer`, which reads the training photographs while it already serves pictures."""
    count = -1
    while count != len(client.messages):
        count = len(client.messages)
        time.sleep(1)


def _drag(client: ViewerClient) -> Drag:
    """Swings the light from rest, switches its brightness now and then, and waits for the sharp picture."""
    first_frame = len(client.frames)
    switches = []
    events = round(DRAG_SECONDS * POINTER_RATE)
    start = time.monotonic()
    for event in range(events):
        time.sleep(max(0, start + event / POINTER_RATE - time.monotonic()))
        if event % EVENTS_BETWEEN_SWITCHES == 0:
            switches.append(Switch(time.monotonic(), is_bright=len(switches) % 2 == 1))
            client.set("Brightness (EV)", 0.0 if switches[-1].is_bright else DIM_STOPS)
        client.drag(0.5 + SWING * math.sin(2 * math.pi * (event + 1) / events), 0.5)
    end = time.monotonic()
    client.sharp_frame(after=end)
    return Drag(start, end, switches, client.frames[first_frame:])


def _delays(drag: Drag, threshold: float) -> list[float]:
    """For each switch, the seconds until a frame shows it. If none does, the wait runs to the sharp picture."""
    shown = [(frame.time, frame.rgb().mean() > threshold) for frame in drag.frames]
    delays = []
    for switch in drag.switches:
        times = (arrival for arrival, is_bright in shown if arrival > switch.time and is_bright == switch.is_bright)
        delays.append(next(times, drag.frames[-1].time) - switch.time)
    return delays


def _size(frame: ReceivedFrame) -> str:
    height, width, _ = frame.rgb().shape
    return f"{width} x {height}"


@contextlib.contextmanager
def running_viewer(name: str, run: Path) -> Iterator[int]:
    """Starts `ns-viewer` or `ns-relight view` on a free local port, and gives the port once it listens."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    if name == "ns-viewer":
        address = ["--viewer.websocket-host", "127.0.0.1", "--viewer.websocket-port", port]
        line = command_line("ns-viewer", "--load-config", run / "config.yml", *address)
    else:
        line = command_line("ns-relight", "view", run, "--port", port)
    with tempfile.TemporaryFile("w+") as log, subprocess.Popen(line, stdout=log, stderr=log) as process:
        try:
            while not _is_listening(port):
                if process.poll() is not None:
                    log.seek(0)
                    sys.exit(log.read()[-4000:])
                time.sleep(0.2)
            yield port
        finally:
            process.kill()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


VIEWERS = ("ns-viewer", "view")

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(VIEWERS):
        sys.exit(__doc__)
    for viewer in sys.argv[2:] or VIEWERS:
        with running_viewer(viewer, Path(sys.argv[1])) as viewer_port:
            record(f"viewer {viewer}", measure(ViewerClient(viewer_port, WIDTH, HEIGHT)))
