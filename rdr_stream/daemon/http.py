"""The daemon's HTTP port: metrics, probes, the live page and its API. All of it is read-only."""

import errno
import gzip
import ipaddress
import logging
import threading
from collections.abc import Callable
from email.message import Message
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote

import msgspec
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder, gzip_accepted

from rdr_stream.daemon.http_access import carries_token, names_this_machine
from rdr_stream.daemon.http_listener import Listener
from rdr_stream.daemon.http_pace import Pace
from rdr_stream.errors import InputError
from rdr_stream.web import api
from rdr_stream.web.assets import MEDIA_TYPES, static_files
from rdr_stream.web.board import Board

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_WORTH_COMPRESSING = 16_000


class PortTaken(InputError):
    """Another program listens on the port."""


class Response(NamedTuple):
    status: HTTPStatus
    body: bytes
    media_type: str = "text/plain; charset=utf-8"


class HttpServer:
    """Serves on threads of its own from `start` to `stop`. Port 0 takes any free port."""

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
        self._token, self._registry, self._board = token, registry, board
        self._probes = {"/healthz": healthy, "/readyz": ready}
        self._listener: Listener | None = None
        self._on_loopback = True
        # Apart, so that a crowd of open pages cannot make Prometheus wait.
        self._api_pace, self._metrics_pace = Pace(), Pace()

    @property
    def url(self) -> str:
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"

    def start(self) -> None:
        """Listen, or raise InputError. Afterwards `port` is the port in use."""
        try:
            listener = Listener(self.host, self.port, lambda *args: _Handler(self._respond, *args))
        except (OSError, UnicodeError, OverflowError) as error:
            raise self._cannot_listen(error) from None
        address, self.port = listener.socket.getsockname()[:2]
        self._on_loopback = ipaddress.ip_address(address).is_loopback
        if not self._on_loopback and not self._token:
            log.warning(
                "HTTP listens on %s with no token: whoever can reach port %d can read the plants' "
                "values. Set a token under [http], or listen on 127.0.0.1.",
                address,
                self.port,
            )
        threading.Thread(
            target=listener.serve_forever, args=(0.2,), name="http", daemon=True
        ).start()
        self._listener = listener

    def stop(self) -> None:
        if listener := self._listener:
            self._listener = None
            listener.shutdown()
            listener.server_close()

    def _cannot_listen(self, error: Exception) -> InputError:
        place = f"http: cannot listen on {self.host} port {self.port}"
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            return PortTaken(
                f"{place}: another program uses that port. Stop it, or choose another port."
            )
        cause = getattr(error, "strerror", None) or error
        return InputError(
            f"{place}: {cause}. Choose a port above 1023, and as the host an address of this "
            "machine: 127.0.0.1, or 0.0.0.0 for all."
        )

    def _respond(self, target: str, headers: Message) -> Response:
        path, _, query = target.partition("?")
        if probe := self._probes.get(path):
            if probe():
                return Response(HTTPStatus.OK, b"ok\n")
            return Response(HTTPStatus.SERVICE_UNAVAILABLE, b"not ok\n")
        if path == "/metrics":
            encode, media_type = choose_encoder(headers.get("Accept", ""))
            with self._metrics_pace.turn():
                return Response(HTTPStatus.OK, encode(self._registry), media_type)
        if refusal := self._refusal(headers):
            return refusal
        if path.startswith("/api/"):
            return self._api(path, query)
        name = "index.html" if path == "/" else path.removeprefix("/static/")
        if text := static_files().get(name):
            return Response(HTTPStatus.OK, text.encode(), MEDIA_TYPES[name.rpartition(".")[2]])
        return _error(
            HTTPStatus.NOT_FOUND,
            "no such page. There are /, /api/v1/plants, /metrics, /healthz and /readyz.",
        )

    def _refusal(self, headers: Message) -> Response | None:
        if self._token:
            if not carries_token(headers.get("Authorization", ""), self._token):
                return _error(
                    HTTPStatus.UNAUTHORIZED,
                    "the token is missing or wrong. In a browser, give it as the password, with "
                    "any user name. From a program, send the header Authorization: Bearer TOKEN.",
                )
        elif self._on_loopback and not names_this_machine(headers.get("Host", "")):
            return _error(
                HTTPStatus.FORBIDDEN,
                "without a token, the page answers only to localhost or an IP address. "
                "To reach it by another name, as through a proxy, set a token under [http].",
            )
        return None

    def _api(self, path: str, query: str) -> Response:
        # Split before unquoting: a plant's name may hold a slash.
        parts = [unquote(part) for part in path.removeprefix("/api/v1/").rstrip("/").split("/")]
        try:
            with self._api_pace.turn():
                return _json(HTTPStatus.OK, api.answer(self._board, parts, dict(parse_qsl(query))))
        except api.NotFound as error:
            return _error(HTTPStatus.NOT_FOUND, str(error))


def _json(status: HTTPStatus, content: Any) -> Response:
    return Response(status, msgspec.json.encode(content), "application/json")


def _error(status: HTTPStatus, message: str) -> Response:
    return _json(status, {"error": message})


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, respond: Callable[[str, Message], Response], *args: Any) -> None:
        self._respond = respond
        super().__init__(*args)

    def do_GET(self) -> None:
        self._send(self._respond(self.path, self.headers))

    do_HEAD = do_GET

    def do_POST(self) -> None:
        self._send(_error(HTTPStatus.METHOD_NOT_ALLOWED, "this port is read-only. Use GET."))

    do_PUT = do_PATCH = do_DELETE = do_OPTIONS = do_POST

    def _send(self, response: Response) -> None:
        body, headers = response.body, _HEADERS | {"Content-Type": response.media_type}
        if response.status == HTTPStatus.UNAUTHORIZED:
            headers["WWW-Authenticate"] = 'Basic realm="rdr-stream", charset="UTF-8"'
        if response.status == HTTPStatus.METHOD_NOT_ALLOWED:
            headers["Allow"] = "GET, HEAD"
        if len(body) > _WORTH_COMPRESSING and gzip_accepted(
            self.headers.get("Accept-Encoding", "")
        ):
            body, headers["Content-Encoding"] = gzip.compress(body, compresslevel=1), "gzip"
        self.send_response(response.status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "rdr-stream"

    def log_message(self, format: str, *args: Any) -> None:
        """Keep probes and the page's polling out of the daemon's log."""
