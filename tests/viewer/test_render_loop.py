"""Which frames a page gets, and when. The tests hold the drawing back, so nothing depends on speed."""

import queue
import threading
import time
from contextlib import nullcontext

import pytest
import torch
import viser
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.viewer_client import ViewerClient
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.viewer.pages import Pages
from nerfstudio_relight.viewer.render_loop import FrameOptions, Picture, RenderLoop
from nerfstudio_relight.viewer.resolution import FRAME_SECONDS, MIN_SIDE, DraftResolution
from tests.viewer.browser import TIMEOUT_SECONDS, eventually, free_port

WIDTH = 700
HEIGHT = 30


class Painter:
    """Draws a plain picture of `level`. While `is_held`, each frame announces itself and waits to be let go."""

    def __init__(self):
        self.level = 0.0
        self.failure = None
        self.is_held = False
        self.begun = queue.Queue()
        self.let_go = threading.Semaphore(0)
        self.server = viser.ViserServer("127.0.0.1", free_port(), verbose=False)
        self.pages = Pages(self.server)
        self.loop = RenderLoop(self.pages, self.draw, nullcontext(), FrameOptions(draft_side=100))

    def draw(self, page, width, height):
        linear = torch.full((height, width, 3), self.level)
        if self.is_held:
            self.begun.put(width)
            assert self.let_go.acquire(timeout=TIMEOUT_SECONDS)
        if self.failure:
            raise self.failure
        return Picture(to_srgb(linear), None)

    def set(self, level):
        self.level = level
        self.loop.redraw()

    def next_width(self):
        return self.begun.get(timeout=TIMEOUT_SECONDS)

    def release(self):
        self.is_held = False
        self.let_go.release()

    def connect(self):
        client = ViewerClient(self.server.get_port(), WIDTH, HEIGHT)
        client.wait_for(lambda: client.frames and client.frames[-1].rgb().shape == (HEIGHT, WIDTH, 3))
        client.frames.clear()
        return client


@pytest.fixture
def painter():
    painter = Painter()
    threading.Thread(target=painter.loop.run, daemon=True).start()
    yield painter
    painter.loop.stop()
    painter.server.stop()


def levels(client):
    return {round(frame.rgb().mean(), 1) for frame in client.frames}


def test_inputs_that_come_during_a_frame_are_skipped_but_for_the_last(painter):
    client = painter.connect()
    painter.is_held = True
    painter.set(0.0)
    assert painter.next_width() == 100
    for level in (0.1, 0.3, 1.0):
        painter.set(level)
    painter.release()
    assert client.sharp_frame(after=0).rgb().min() == 1
    assert levels(client) <= {0, 1}


def test_an_input_ends_the_sharp_picture_that_is_being_drawn(painter):
    client = painter.connect()
    painter.is_held = True
    painter.set(0.0)
    painter.next_width()
    painter.let_go.release()
    assert painter.next_width() == WIDTH
    painter.set(1.0)
    assert painter.is_held
    painter.let_go.release()
    assert painter.next_width() == 100
    client.wait_for(lambda: client.frames)
    painter.release()
    client.wait_for(lambda: client.frames[-1].is_lossless and client.frames[-1].rgb().min() == 1)
    assert [frame.rgb().min() for frame in client.frames if frame.is_lossless] == [1]


def test_a_page_that_falls_behind_gets_the_newest_picture_and_holds_up_no_other(painter):
    slow = painter.connect()
    quick = painter.connect()
    slow.sends_receipts = False
    for level in (0.1, 0.2, 0.3, 0.4, 1.0):
        start = time.monotonic()
        painter.set(level)
        quick.sharp_frame(after=start)
    assert len(slow.frames) <= 3
    slow.sends_receipts = True
    slow.send("FrameReceiptMessage", frame=1000)
    slow.wait_for(lambda: slow.frames[-1].is_lossless and slow.frames[-1].rgb().min() == 1)


def test_a_slow_frame_shows_progress_and_a_failed_one_its_cause(painter):
    client = painter.connect()
    painter.is_held = True
    painter.set(0.5)
    assert client.wait_for(lambda: client.received("NotificationMessage"))[0]["loading"]
    painter.failure = InputError("that light cannot be drawn")
    painter.release()
    client.wait_for(lambda: client.received("RemoveNotificationMessage"))
    client.wait_for(lambda: any("cannot be drawn" in each["body"] for each in client.received("NotificationMessage")))
    painter.failure = None
    painter.set(1.0)
    client.wait_for(lambda: client.frames and client.frames[-1].rgb().min() == 1)


def test_sizes_and_pointers_from_a_page_are_checked(painter):
    client = painter.connect()
    client.send("CanvasSizeMessage", width=10**9, height=-5)
    client.wait_for(lambda: client.frames and client.frames[-1].rgb().shape == (1, 4096, 3))

    steps = []
    painter.pages.on_pointer.append(lambda event: steps.append((event.previous[0], event.position[0])))
    for sequence, x, steps_after in ((2, 0.2, 1), (1, 0.1, 1), (3, float("nan"), 1), (4, 0.4, 2)):
        client.send("PointerMessage", sequence=sequence, stroke=0, start=(0, 0), end=(x, 0), is_click=False)
        eventually(lambda steps_after=steps_after: len(steps) >= steps_after)
    assert steps == [(0, 0.2), (0.2, 0.4)]


@given(st.floats(0, 0.06), st.floats(1e-9, 1e-6))
def test_drafts_settle_on_about_the_largest_size_that_keeps_the_rate(fixed_seconds, seconds_per_pixel):
    def seconds(side):
        return fixed_seconds + seconds_per_pixel * side**2

    resolution = DraftResolution()
    sides = []
    for _ in range(90):
        sides.append(min(resolution.side, 1600))
        resolution.record(sides[-1], seconds(sides[-1]))
    [side] = set(sides[-20:])
    assert seconds(side) <= FRAME_SECONDS * 1.01 or side == MIN_SIDE
    assert seconds(side) > 0.7 * FRAME_SECONDS or side == 1600
