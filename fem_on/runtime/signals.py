"""Turning Ctrl-C and SIGTERM into a request to save and stop."""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

# One key press or one `timeout` can deliver a signal twice: directly, and through a parent.
_ECHO_SECONDS = 0.5


class StopRequest:
    """While entered, SIGINT and SIGTERM set `requested`. A later Ctrl-C raises KeyboardInterrupt.

    Requests may be nested: a signal reaches them all. Off the main thread, where Python delivers
    no signals, nothing is installed.
    """

    def __init__(self) -> None:
        self.requested = False
        self._since = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if not self.requested:
            self.requested, self._since = True, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._since > _ECHO_SECONDS:
            raise KeyboardInterrupt
        outer = getattr(self._previous.get(number), "__self__", None)
        if isinstance(outer, StopRequest):
            outer._handle(number, frame)
