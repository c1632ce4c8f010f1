"""What each route answers, and to whom."""

import asyncio
import base64
import gzip
import hmac
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote

import msgspec
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder, gzip_accepted
from tornado.netutil import is_valid_ip
from tornado.web import Application, Finish, RequestHandler

from rdr_stream.web import api
from rdr_stream.web.assets import MEDIA_TYPES, static_files
from rdr_stream.web.board import Board

SHARE = 0.2
"""Of one core for the API, and as much for the metrics, however many clients ask."""

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "rdr-stream",
}
_REFUSALS = {
    401: "the token is missing or wrong. In a browser, give it as the password, with any user "
    "name. From a program, send the header Authorization: Bearer TOKEN.",
    403: "without a token, the page answers only to localhost or an IP address. To reach it by "
    "another name, as through a proxy, set a token under [http].",
    404: "no such page. There are /, /api/v1/plants, /metrics, /healthz and /readyz.",
    405: "this port is read-only. Use GET.",
    500: "an error in rdr-stream. The daemon's log has the cause.",
}
_WORTH_COMPRESSING = 16_000


class Site(NamedTuple):
    token: str | None
    registry: CollectorRegistry
    board: Board
    healthy: Callable[[], bool]
    ready: Callable[[], bool]


@contextmanager
def application(site: Site, on_loopback: bool) -> Iterator[Application]:
    # Apart, so that a crowd of open pages cannot make Prometheus wait.
    with _Lane(1, "http-metrics") as for_metrics, _Lane(1, "http-api") as for_api:
        yield Application(
            [
                ("/healthz", _Probe, {"passes": site.healthy}),
                ("/readyz", _Probe, {"passes": site.ready}),
                ("/metrics", _Metrics, {"lane": for_metrics}),
                ("/api/.*", _Api, {"lane": for_api}),
                (".*", _Page),
            ],
            site=site,
            on_loopback=on_loopback,
            log_function=lambda handler: None,  # Probes and the page's polling are no news.
        )


class _Lane(ThreadPoolExecutor):
    """Works out one answer at a time, and rests after it, so the scans keep the interpreter."""

    _rested_at = 0.0

    def turn(self, work: Callable[[], bytes]) -> bytes:
        time.sleep(max(self._rested_at - time.monotonic(), 0.0))
        began = time.thread_time()
        try:
            return work()
        finally:
            self._rested_at = time.monotonic() + (time.thread_time() - began) * (1 / SHARE - 1)


class _Route(RequestHandler):
    SUPPORTED_METHODS = ("GET", "HEAD")

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def head(self) -> Any:
        return self.get()

    def log_exception(self, *exception: Any) -> None:
        if not getattr(exception[1], "status_code", None):  # A client's mistake is no news.
            super().log_exception(*exception)

    def write_error(self, status_code: int, message: str = "", **_: Any) -> None:
        self.set_status(status_code)
        if status_code == 401:
            self.set_header("WWW-Authenticate", 'Basic realm="rdr-stream", charset="UTF-8"')
        if status_code == 405:
            self.set_header("Allow", "GET, HEAD")
        self.set_header("Content-Type", "application/json")
        message = message or _REFUSALS.get(status_code, "the request cannot be read.")
        self.write(msgspec.json.encode({"error": message}))

    def check_access(self) -> None:
        if token := self.settings["site"].token:
            offered = _offered(self.request.headers.get("Authorization", ""))
            status = 0 if any(hmac.compare_digest(one, token.encode()) for one in offered) else 401
        else:
            # A site can point its own name at 127.0.0.1 (DNS rebinding), and its scripts could
            # then read an open loopback port through a visitor's browser.
            name = self.request.host_name.strip("[]")
            local = f".{name}".endswith(".localhost") or is_valid_ip(name)
            status = 403 if self.settings["on_loopback"] and not local else 0
        if status:
            self.write_error(status)
            raise Finish


def _offered(authorization: str) -> list[bytes]:
    """The token may come as a bearer's, or from either field of a browser's sign-in box."""
    # Headers are read as Latin-1, which gives the bytes back unchanged.
    scheme, _, credentials = authorization.encode("latin-1", "replace").partition(b" ")
    if scheme.lower() != b"basic":
        return [credentials.strip()] if scheme.lower() == b"bearer" else []
    try:
        pair = base64.b64decode(credentials)
    except ValueError:
        return []
    return [pair.partition(b":")[2], pair.removesuffix(b":")]


class _Probe(_Route):
    def initialize(self, passes: Callable[[], bool]) -> None:
        self._passes = passes

    def get(self) -> None:
        passed = self._passes()
        self.set_status(200 if passed else 503)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.write(b"ok\n" if passed else b"not ok\n")


class _Page(_Route):
    def get(self) -> None:
        self.check_access()
        path = self.request.path
        name = "index.html" if path == "/" else path.removeprefix("/static/")
        if text := static_files().get(name):
            self.set_header("Content-Type", MEDIA_TYPES[name.rpartition(".")[2]])
            self.write(text)
        else:
            self.write_error(404)


class _Costly(_Route):
    """An answer that takes work, which is done in a lane and not where the sockets are served."""

    def initialize(self, lane: _Lane) -> None:
        self._lane, self._wanted = lane, True

    def on_connection_close(self) -> None:
        self._wanted = False

    async def answer(self, work: Callable[[], bytes], media_type: str) -> None:
        loop = asyncio.get_running_loop()
        body = await loop.run_in_executor(
            self._lane, lambda: self._lane.turn(work) if self._wanted else b""
        )
        # Tornado's own compression passes over OpenMetrics, which Prometheus asks for.
        accepted = self.request.headers.get("Accept-Encoding", "")
        if len(body) > _WORTH_COMPRESSING and gzip_accepted(accepted):
            body = await loop.run_in_executor(self._lane, gzip.compress, body, 1)
            self.set_header("Content-Encoding", "gzip")
        self.set_header("Content-Type", media_type)
        self.write(body)


class _Metrics(_Costly):
    async def get(self) -> None:
        encode, media_type = choose_encoder(self.request.headers.get("Accept", ""))
        await self.answer(lambda: encode(self.settings["site"].registry), media_type)


class _Api(_Costly):
    async def get(self) -> None:
        self.check_access()
        # Split before unquoting: a plant's name may hold a slash.
        path = self.request.path.removeprefix("/api/v1/").rstrip("/")
        parts, query = list(map(unquote, path.split("/"))), dict(parse_qsl(self.request.query))
        board = self.settings["site"].board
        try:
            await self.answer(
                lambda: msgspec.json.encode(api.answer(board, parts, query)), "application/json"
            )
        except api.NotFound as error:
            self.write_error(404, str(error))
