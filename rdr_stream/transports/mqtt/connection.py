"""One connection to an MQTT broker, driven by the thread that made it.

A lost connection is never resumed in place: its owner makes a new one. Nothing that is queued
then outlives the connection, and no acknowledgement can reach a later one.
"""

import math
import select
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

from paho.mqtt.packettypes import PacketTypes

from rdr_stream.transports.base import BusError
from rdr_stream.transports.mqtt import packets
from rdr_stream.transports.mqtt.settings import MqttSettings

KEEPALIVE = 15
PATIENCE = 10.0
"""Seconds for which the broker may leave a request unanswered."""

_USUAL_WINDOW = 20
_LINGER = 1.0
_AT_ONCE = 2**18
_WOULD_BLOCK = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError


class Connection:
    """Set the callbacks, then `open`. Every failure is a BusError."""

    def __init__(self, settings: MqttSettings, client_id: str, persistent: bool) -> None:
        self.dialect = packets.Dialect(settings)
        self.session_present = False
        self.window = _USUAL_WINDOW
        """How many unacknowledged messages the broker takes from us."""
        self.largest_packet = math.inf
        self.on_delivery: Callable[[packets.Delivery], None] = lambda delivery: None
        self.on_confirmed: Callable[[int, int], None] = lambda number, code: None
        self.grants: bytes | None = None
        """The reason code for each filter, once a subscription is answered."""
        self._settings, self._client_id, self._persistent = settings, client_id, persistent
        self._socket: socket.socket | None = None
        self._incoming, self._outgoing = bytearray(), bytearray()
        self._refusal: str | None = None
        self._accepted = self._is_lost = False
        self._keepalive = KEEPALIVE
        self._sent_at = self._heard_at = self._pinged_at = -math.inf

    def open(self) -> None:
        host, _ = address = self._settings.address
        try:
            self._socket = socket.create_connection(address, PATIENCE)
            # Nagle's algorithm would hold acknowledgements back, and the next window with them.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if context := self._settings.ssl_context():
                self._socket = context.wrap_socket(self._socket, server_hostname=host)
            self._socket.setblocking(False)
        except ssl.SSLError as error:
            raise self.error(f"TLS failed: {error}. Check ca_file, host and port") from None
        except (OSError, ValueError) as error:
            raise self.error(f"cannot connect: {error}") from None
        self.queue(self.dialect.connect(self._client_id, self._persistent, self._keepalive))
        self.wait(lambda: self._accepted)

    def queue(self, packet: bytes) -> None:
        """It leaves with the next `flush` or `pump`."""
        self._outgoing += packet

    def flush(self) -> None:
        """Write what the socket takes now. The next `pump` tells of a failure."""
        assert self._socket is not None
        try:
            while self._outgoing:
                del self._outgoing[: self._socket.send(self._outgoing)]
                self._sent_at = time.monotonic()
        except _WOULD_BLOCK:
            pass
        except OSError:
            self._is_lost = True

    def pump(self, timeout: float) -> bool:
        """Write what is queued, and wait up to `timeout` to read. Tell whether anything came."""
        self.flush()
        has_read = self._read(timeout)
        try:
            for first, body in packets.take_whole(self._incoming) if has_read else ():
                self._take(first, body)
        except (ValueError, IndexError) as error:
            raise self.error(f"its answer is not MQTT ({error}). Check port and tls") from None
        if self._accepted:
            self._keep_alive()
        if self._refusal is not None:
            raise self.error(self._refusal)
        # A broker's last words may still be unread when a write fails.
        if self._is_lost and not has_read:
            raise self.error(
                "the connection was lost. If that recurs, check that no other client has the same "
                "client_id, and that the broker takes messages as large as a result"
                if self._accepted
                else "it hung up before accepting us. Check tls, cert_file and protocol"
            )
        return has_read

    def _read(self, timeout: float) -> bool:
        line = self._socket
        assert line is not None
        try:
            # More is asked for than a TLS record holds, so none stays behind, unseen by select.
            if timeout:
                select.select([line], [line] * bool(self._outgoing), [], timeout)
            data = line.recv(_AT_ONCE)
        except _WOULD_BLOCK:
            return False
        except OSError:
            data = b""
        except ValueError as error:
            raise self.error(f"the connection failed: {error}") from None
        self._incoming += data
        self._is_lost |= not data
        self._heard_at = time.monotonic()
        return bool(data)

    def _take(self, first: int, body: bytes) -> None:
        kind = first >> 4
        if not self._accepted:
            if kind != PacketTypes.CONNACK:
                raise ValueError("it does not begin with a CONNACK")
            self._take_welcome(self.dialect.read_welcome(body))
        elif kind == PacketTypes.PUBLISH:
            self.on_delivery(self.dialect.read_delivery(first, body))
        elif kind == PacketTypes.PUBACK:
            self.on_confirmed(body[0] << 8 | body[1], body[2] if len(body) > 2 else 0)
        elif kind == PacketTypes.SUBACK:
            self.grants = self.dialect.read_grants(body)
        elif kind == PacketTypes.PUBREL:
            self.queue(packets.completion(body))
        elif kind == PacketTypes.DISCONNECT and body and body[0] >= packets.FAILURE:
            self._refusal = f"it ended the connection: {packets.reason(kind, body[0])}"

    def _take_welcome(self, welcome: packets.Welcome) -> None:
        if welcome.code:
            is_old = welcome.code == packets.WRONG_VERSION
            remedy = 'Set protocol = "3.1.1"' if is_old else "Check username and password"
            reason = packets.reason(PacketTypes.CONNACK, welcome.code)
            self._refusal = f"it refused the connection: {reason}. {remedy}"
            raise self.error(self._refusal)
        self._accepted, self.session_present = True, welcome.session_present
        self.window = getattr(welcome.properties, "ReceiveMaximum", _USUAL_WINDOW)
        self.largest_packet = getattr(welcome.properties, "MaximumPacketSize", math.inf)
        demanded = getattr(welcome.properties, "ServerKeepAlive", 0)
        self._keepalive = min(self._keepalive, demanded or self._keepalive)

    def _keep_alive(self) -> None:
        """Each side must hear from the other now and then, even if messages flow only one way."""
        now = time.monotonic()
        if self._pinged_at > self._heard_at:
            if now - self._pinged_at > self._keepalive:
                self._refusal = "it has stopped answering"
        elif now - min(self._heard_at, max(self._sent_at, self._pinged_at)) > self._keepalive:
            self._pinged_at = now
            self.queue(packets.PING)
            self.flush()

    def wait(self, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not done():
            if time.monotonic() > deadline:
                raise self.error(f"no answer in {PATIENCE:.0f} s")
            self.pump(0.1)

    def error(self, cause: str) -> BusError:
        host, port = self._settings.address
        return BusError(f"MQTT broker {host}:{port}: {cause}.")

    def close(self) -> None:
        if (line := self._socket) is None:
            return
        with line, suppress(OSError):
            if self._accepted and self._refusal is None:
                line.settimeout(_LINGER)
                line.sendall(self._outgoing + packets.GOODBYE)
                # To close with input unread resets the line, and loses the last acknowledgements.
                deadline = time.monotonic() + _LINGER
                while self._persistent and line.recv(_AT_ONCE) and time.monotonic() < deadline:
                    pass
        self._socket = None
