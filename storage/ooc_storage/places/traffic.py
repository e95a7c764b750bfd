"""Counters of input and output."""

import threading


class Traffic:
    """Bytes moved and files touched, added to from any thread."""

    def __init__(self) -> None:
        self.bytes_read = 0
        self.bytes_written = 0
        self.requests = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy in another process starts from zero."""
        return Traffic, ()

    def count(self, *, read: int = 0, written: int = 0) -> None:
        """Record one request."""
        with self._lock:
            self.bytes_read += read
            self.bytes_written += written
            self.requests += 1
