"""Ctrl-C and SIGTERM as a flag. To stop inside a step could save half of one."""

import signal
import threading
from collections.abc import Callable
from typing import Any


class StopSignal:
    """Notes the first signal in `received`, and calls `on_signal`. A second one stops the process at once."""

    def __init__(self, on_signal: Callable[[], None]) -> None:
        self.received = False
        self._on_signal = on_signal
        self._previous_handlers: dict[signal.Signals, Any] = {}

    def catch(self) -> None:
        """Starts to handle the signals. Off the main thread it does nothing, since Python does not allow that."""
        if threading.current_thread() is threading.main_thread():
            numbers = (signal.SIGINT, signal.SIGTERM)
            self._previous_handlers = {number: signal.signal(number, self._handle) for number in numbers}

    def release(self) -> None:
        """Gives the signals back to the handlers that they had."""
        for number, handler in self._previous_handlers.items():
            signal.signal(number, handler)

    def _handle(self, *_: Any) -> None:
        self.received = True
        self._on_signal()
        self.release()
