"""An HTTP listener that no client can tie up.

Each connection serves one request on a thread of its own and has a deadline, however slowly it
drips bytes. When too many are open the oldest is cut, so a health probe always gets in.
"""

import contextlib
import logging
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

MOST_CONNECTIONS = 64
DEADLINE = 30.0

log = logging.getLogger(__name__)


class Listener(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128
    # On Windows the option would let two daemons share a port in silence.
    allow_reuse_address = sys.platform != "win32"

    def __init__(
        self, host: str, port: int, handler: Callable[..., Any], deadline: float = DEADLINE
    ) -> None:
        found = socket.getaddrinfo(
            host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        # IPv4 first: it is what clients mean by "localhost".
        self.address_family, _, _, _, address = min(found, key=lambda entry: entry[0])
        self._deadline = deadline
        self._opened: dict[socket.socket, float] = {}
        self._lock = threading.Lock()
        super().__init__(address, handler)  # type: ignore[arg-type]

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._lock:
            if len(self._opened) >= MOST_CONNECTIONS:
                self._cut(next(iter(self._opened)))
            self._opened[request] = time.monotonic()
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._opened.pop(request, None)
        super().shutdown_request(request)

    def service_actions(self) -> None:
        self._cut_opened_before(time.monotonic() - self._deadline)

    def server_close(self) -> None:
        self._cut_opened_before(float("inf"))
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A client that hangs up, or that we have cut off, is no news.
        if not isinstance(sys.exception(), OSError):
            log.exception("an HTTP request failed")

    def _cut_opened_before(self, moment: float) -> None:
        with self._lock:
            for connection, opened in list(self._opened.items()):
                if opened < moment:
                    self._cut(connection)

    def _cut(self, connection: socket.socket) -> None:
        """Wake the connection's thread from its read or write; the thread then closes it."""
        del self._opened[connection]
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
