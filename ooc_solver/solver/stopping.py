"""Requests to stop: a signal, or the clock."""

import signal
import threading
import time
from typing import Any

from ooc_solver.method import Status


class Stopped(Exception):
    """Abandons a pass. Its argument is the status."""


class Stop:
    """The first Ctrl-C or SIGTERM asks for an orderly end; a second acts as it would have without us."""

    def __init__(self, time_limit: float | None) -> None:
        self._started, self._time_limit = time.monotonic(), time_limit
        self._is_signalled = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._previous[number] = signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *exception: object) -> None:
        while self._previous:
            signal.signal(*self._previous.popitem())

    def _on_signal(self, *_: object) -> None:
        self._is_signalled = True
        self.__exit__()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def reason(self) -> Status | None:
        if self._is_signalled:
            return Status.INTERRUPTED
        return (
            Status.TIME_LIMIT if self._time_limit is not None and self.seconds >= self._time_limit else None
        )

    def raise_if_asked(self) -> None:
        if self.reason is not None:
            raise Stopped(self.reason)
