"""The one thread that draws for every page: a quick draft after each change, and a sharp picture once all is still."""

import contextlib
import math
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from inspect import CO_GENERATOR
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight import ops
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.viewer.pages import Page, Pages
from nerfstudio_relight.viewer.resolution import DraftResolution
from nerfstudio_relight.viewer.widgets import notify_failure, progress

_SETTLE_SECONDS = 0.15  # without a change, after which the sharp picture is begun
_OPS_FOLDER = str(Path(ops.__file__).parent)


class Picture(NamedTuple):
    """What a viewer draws for a page."""

    rgb: Float[Tensor, "H W 3"]
    """sRGB from 0 to 1."""
    depth: Float[Tensor, "H W 1"] | None
    """Along the camera's axis in viser's units, to hide the markers that are behind the object."""


@dataclass
class FrameOptions:
    """Limits on the frames. A viewer may change them at any time."""

    draft_side: int = 4096
    """The longest side of a draft is at most this, in pixels."""
    sharp_side: int = 4096
    jpeg_quality: int | None = 80
    """Of drafts, or None to send them without loss, as sharp pictures are."""


@dataclass
class _Schedule:
    """What a page is owed. Times are `time.monotonic`'s."""

    needs_draft: bool = False
    sharp_due: float = math.inf
    last_drawn: float = 0.0
    last_sharp_seconds: float = 0.0
    last_failure: str = ""
    resolution: DraftResolution = field(default_factory=DraftResolution)


class _Outdated(BaseException):
    """Ends a sharp picture that a change has overtaken."""


class RenderLoop:
    """Draws the newest state, and skips whatever came between.

    One thread does all the drawing, because each thread that calls torch starts its own OpenMP team.

    Args:
        pages: The pages to draw for.
        draw: Gives a page's picture at a width and a height.
        scene_lock: Held during `draw`.
        options: Limits on the frames.
    """

    def __init__(
        self,
        pages: Pages,
        draw: Callable[[Page, int, int], Picture],
        scene_lock: AbstractContextManager[Any],
        options: FrameOptions,
    ) -> None:
        self._pages = pages
        self._draw = draw
        self._scene_lock = scene_lock
        self._options = options
        self._schedules: weakref.WeakKeyDictionary[Page, _Schedule] = weakref.WeakKeyDictionary()
        self._condition = threading.Condition()
        self._is_outdated = False  # whether anything has changed since the current frame was begun
        self._is_stopped = False
        pages.on_change.append(self.redraw)
        pages.on_receipt.append(lambda _: self._wake())

    def redraw(self, page: Page | None = None) -> None:
        """Asks for a draft and then a sharp picture, for one page or for all."""
        with self._condition:
            for each in self._pages.all() if page is None else [page]:
                schedule = self._schedule_of(each)
                schedule.needs_draft = True
                schedule.sharp_due = time.monotonic() + _SETTLE_SECONDS
            self._is_outdated = True
            self._condition.notify()

    def refresh(self, page: Page, time_share: float) -> None:
        """Asks for a sharp picture of a scene that training has changed. Such pictures get `time_share` of the time."""
        with self._condition:
            schedule = self._schedule_of(page)
            if time_share > 0 and schedule.sharp_due == math.inf:
                pause = schedule.last_sharp_seconds * (1 / time_share - 1)
                schedule.sharp_due = schedule.last_drawn + pause
                self._condition.notify()

    def run(self) -> None:
        """Draws until `stop` is called."""
        self.redraw()
        while job := self._next_job():
            page, is_draft = job
            with self._failures_reported(page), contextlib.suppress(_Outdated):
                self._send_frame(page, is_draft)

    def stop(self) -> None:
        """Makes `run` return soon."""
        self._is_stopped = True
        self._is_outdated = True
        self._wake()

    def _wake(self) -> None:
        with self._condition:
            self._condition.notify()

    def _schedule_of(self, page: Page) -> _Schedule:
        with self._condition:
            if page not in self._schedules:
                self._schedules[page] = _Schedule()
            return self._schedules[page]

    def _next_job(self) -> tuple[Page, bool] | None:
        """Waits for a page to need a frame, and says whether that is a draft. Drafts come first, and in turns."""
        with self._condition:
            while not self._is_stopped:
                self._is_outdated = False
                ready = [(page, self._schedule_of(page)) for page in self._pages.all() if not page.is_behind()]
                ready.sort(key=lambda entry: entry[1].last_drawn)
                for page, schedule in ready:
                    if schedule.needs_draft:
                        schedule.needs_draft = False
                        return page, True
                now = time.monotonic()
                for page, schedule in ready:
                    if schedule.sharp_due <= now:
                        schedule.sharp_due = math.inf
                        return page, False
                next_due = min((schedule.sharp_due for _, schedule in ready), default=math.inf)
                self._condition.wait(None if next_due == math.inf else next_due - now)
        return None

    def _send_frame(self, page: Page, is_draft: bool) -> None:
        schedule = self._schedule_of(page)
        options = self._options
        side = min(schedule.resolution.side, options.draft_side) if is_draft else options.sharp_side
        width, height = page.size(side)
        interruption = contextlib.nullcontext() if is_draft else self._ended_by_a_change(schedule)
        with progress(page.client, "Drawing"), self._scene_lock, torch.no_grad(), interruption:
            start = time.monotonic()  # after the wait for a training step, which a smaller picture would not shorten
            picture = self._draw(page, width, height)
        jpeg_quality = options.jpeg_quality if is_draft else None
        page.show(picture.rgb, picture.depth, is_draft=is_draft, jpeg_quality=jpeg_quality)

        schedule.last_failure = ""
        schedule.last_drawn = time.monotonic()
        seconds = schedule.last_drawn - start
        if is_draft:
            schedule.resolution.record(max(width, height), seconds)
        else:
            schedule.last_sharp_seconds = seconds

    @contextlib.contextmanager
    def _ended_by_a_change(self, schedule: _Schedule) -> Iterator[None]:
        """After a change, raises `_Outdated` as the next of our operations begins. The picture is then owed again."""

        def on_call(frame: FrameType, event: str, argument: object) -> None:
            code = frame.f_code
            # A generator is also "called" when it is discarded, where an exception would be lost.
            if self._is_outdated and code.co_filename.startswith(_OPS_FOLDER) and not code.co_flags & CO_GENERATOR:
                raise _Outdated

        earlier_trace = sys.gettrace()
        sys.settrace(on_call)  # it returns no function for single lines, and so costs little
        try:
            yield
        except _Outdated:
            with self._condition:
                schedule.sharp_due = time.monotonic() + _SETTLE_SECONDS
            raise
        finally:
            sys.settrace(earlier_trace)

    @contextlib.contextmanager
    def _failures_reported(self, page: Page) -> Iterator[None]:
        """Tells the page why its frame failed, once, and lets the loop go on to settings that may work."""
        try:
            yield
        except Exception as error:
            is_expected = isinstance(error, InputError)
            cause = str(error) if is_expected else f"Drawing failed with {error!r}. The terminal has more."
            schedule = self._schedule_of(page)
            if cause != schedule.last_failure:
                notify_failure(page.client, cause)
                if not is_expected:
                    traceback.print_exc()
            schedule.last_failure = cause
