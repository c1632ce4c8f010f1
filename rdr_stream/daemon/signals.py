"""SIGTERM, SIGINT and SIGHUP. This module is light, so that it can listen before the rest loads."""

import signal
import sys
from typing import Protocol


class _Listener(Protocol):
    def stop(self) -> None: ...

    def reload(self) -> None: ...


class Signals:
    """Until there is a worker, a stop ends the process at once and a reload is kept for later."""

    def __init__(self) -> None:
        self._worker: _Listener | None = None
        self._reload_asked = False
        signal.signal(signal.SIGTERM, self._stop)
        signal.signal(signal.SIGINT, self._stop)
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, self._reload)

    def pass_to(self, worker: _Listener) -> None:
        self._worker = worker
        if self._reload_asked:
            worker.reload()

    def _stop(self, number: int, _frame: object) -> None:
        if self._worker is None:
            sys.exit(0)
        # A second one kills, which loses nothing either.
        signal.signal(number, signal.SIG_DFL)
        self._worker.stop()

    def _reload(self, _number: int, _frame: object) -> None:
        self._reload_asked = True
        if self._worker is not None:
            self._worker.reload()
