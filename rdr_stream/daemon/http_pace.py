"""Keeps the HTTP port from taking the interpreter away from the scans."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SHARE = 0.2
"""Of one core, however many clients ask and however fast."""


class Pace:
    """Lets one answer be worked out at a time, and rests after it in proportion to its cost."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._rested_at = 0.0

    @contextmanager
    def turn(self) -> Iterator[None]:
        """No socket may be read or written in a turn, or a slow client would hold up the others."""
        with self._lock:
            time.sleep(max(self._rested_at - time.monotonic(), 0.0))
            began = time.thread_time()
            try:
                yield
            finally:
                cost = time.thread_time() - began
                self._rested_at = time.monotonic() + cost * (1 / SHARE - 1)
