"""Tornado on a thread of its own, so that no scan waits for a client."""

import asyncio
import errno
import ipaddress
import logging
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future

from prometheus_client import CollectorRegistry
from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream

from rdr_stream.daemon.http.routes import Site, application
from rdr_stream.errors import InputError
from rdr_stream.web.board import Board

MOST_CONNECTIONS = 64
DEADLINE = 30.0
"""Seconds that a connection may stay open, however slowly it drips bytes."""

log = logging.getLogger(__name__)


class PortTaken(InputError):
    """Another program listens on the port."""


class HttpServer:
    """Serves from `start` to `stop`. Port 0 takes any free port."""

    def __init__(
        self,
        host: str,
        port: int,
        token: str | None,
        registry: CollectorRegistry,
        board: Board,
        healthy: Callable[[], bool],
        ready: Callable[[], bool],
    ) -> None:
        self.host, self.port = host, port
        self._site = Site(token, registry, board, healthy, ready)
        self._stopping: Future[None] = Future()
        self._thread: threading.Thread | None = None

    @property
    def url(self) -> str:
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"

    def start(self) -> None:
        """Listen, or raise InputError. Afterwards `port` is the port in use."""
        try:
            listener = _listen(self.host, self.port)
        except (OSError, UnicodeError, OverflowError) as error:
            raise self._cannot_listen(error) from None
        address, self.port = listener.getsockname()[:2]
        on_loopback = ipaddress.ip_address(address).is_loopback
        if not on_loopback and not self._site.token:
            log.warning(
                "HTTP listens on %s with no token: whoever can reach port %d can read the plants' "
                "values. Set a token under [http], or listen on 127.0.0.1.",
                address,
                self.port,
            )
        self._stopping = Future()
        serving = self._serve(listener, on_loopback)
        self._thread = threading.Thread(None, asyncio.run, "http", [serving], daemon=True)
        self._thread.start()

    def stop(self) -> None:
        if thread := self._thread:
            self._thread = None
            self._stopping.set_result(None)
            thread.join()

    async def _serve(self, listener: socket.socket, on_loopback: bool) -> None:
        with application(self._site, on_loopback) as routes:
            server = _Server(routes, no_keep_alive=True, max_body_size=65_536)
            server.streams = []
            server.add_socket(listener)
            await asyncio.wrap_future(self._stopping)
            server.stop()
            await server.close_all_connections()

    def _cannot_listen(self, error: Exception) -> InputError:
        place = f"http: cannot listen on {self.host} port {self.port}"
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            return PortTaken(
                f"{place}: another program uses that port. Stop it, or choose another port."
            )
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        return InputError(
            f"{place}: {cause}. Choose a port above 1023, and as the host an address of this "
            "machine: 127.0.0.1, or 0.0.0.0 for all."
        )


class _Server(HTTPServer):
    """When too many connections are open the oldest is cut, so a health probe always gets in."""

    streams: list[IOStream]

    def handle_stream(self, stream: IOStream, address: tuple) -> None:
        self.streams = [each for each in self.streams if not each.closed()] + [stream]
        if len(self.streams) > MOST_CONNECTIONS:
            self.streams[0].close()
        asyncio.get_running_loop().call_later(DEADLINE, stream.close)
        super().handle_stream(stream, address)


def _listen(host: str, port: int) -> socket.socket:
    """Tornado's own `bind_sockets` would keep IPv4 clients out of "::"."""
    found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    # IPv4 first: it is what clients mean by "localhost".
    family, _, _, _, address = min(found, key=lambda entry: entry[0])
    both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
    listener = socket.create_server(address, family=family, dualstack_ipv6=both)
    listener.setblocking(False)
    return listener
