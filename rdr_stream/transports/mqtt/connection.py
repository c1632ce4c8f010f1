"""One connection to an MQTT broker, driven by the thread that made it.

A lost connection is never resumed in place: its owner makes a new one. Nothing that paho has queued
then outlives the connection, and no acknowledgement can reach a later one.
"""

import math
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from rdr_stream.transports.base import BusError
from rdr_stream.transports.mqtt.settings import MqttSettings

KEEPALIVE = 15
PATIENCE = 10.0
"""Seconds for which the broker may leave a request unanswered."""

_SESSION_SECONDS = 7 * 24 * 3600
# Mosquitto holds an MQTT 5 client to this number in place of its own 20 messages in flight.
_RECEIVE_MAXIMUM = 20_000
_USUAL_WINDOW = 20
_LINGER = 1.0


class Connection:
    """Set `client`'s callbacks, then `open`. Every failure is a BusError."""

    def __init__(self, settings: MqttSettings, client_id: str, persistent: bool) -> None:
        self.is_v5 = settings.protocol == "5"
        self.session_present = False
        self.window = _USUAL_WINDOW
        """How many unacknowledged messages the broker takes from us."""
        self.largest_packet = math.inf
        self._settings = settings
        self._persistent = persistent
        self._refusal: str | None = None
        self._accepted = False
        self.client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self.is_v5 else not persistent,
            protocol=paho.MQTTv5 if self.is_v5 else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        self.client.max_inflight_messages = 0
        self.client.on_connect = self._on_connect
        self.client.on_disconnect = self._on_disconnect
        self.client.on_socket_open = _send_at_once
        if settings.username is not None:
            password = settings.password and settings.password.get_secret_value()
            self.client.username_pw_set(settings.username, password or None)

    def open(self) -> None:
        options: dict[str, Any] = {}
        if self.is_v5 and self._persistent:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval = _SESSION_SECONDS
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            options = {"clean_start": False, "properties": properties}
        try:
            if self._settings.tls:
                self.client.tls_set_context(self._settings.ssl_context())
            self.client.connect(*self._settings.address, keepalive=KEEPALIVE, **options)
        except ssl.SSLError as error:
            raise self.error(f"TLS failed: {error}. Check ca_file, host and port") from None
        except (OSError, ValueError) as error:
            raise self.error(f"cannot connect: {error}") from None
        self.wait(lambda: self._accepted)

    def pump(self, timeout: float) -> None:
        """Wait up to `timeout` for the socket, then read and write what is due."""
        try:
            code = self.client.loop(timeout)
        except (OSError, ValueError) as error:
            raise self.error(f"the connection failed: {error}") from None
        if self._refusal is not None:
            raise self.error(self._refusal)
        if code != paho.MQTT_ERR_SUCCESS or self.client.socket() is None:
            raise self.error(
                "the connection was lost. If that recurs, check that no other client has the same "
                "client_id, and that the broker takes messages as large as a result"
                if self._accepted
                else "it hung up before accepting us. Check tls, cert_file and protocol"
            )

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
        sock = self.client.socket()
        if sock is not None:
            with socket.socket(fileno=socket.dup(sock.fileno())) as lingering:
                self.client.disconnect()
                sock.close()
                if self._persistent and self._accepted and self._refusal is None:
                    _read_to_the_end(lingering)
        # The callbacks tie the client into a cycle, and it frees its wake-up sockets only when
        # it is freed itself.
        del self.client

    def _on_connect(
        self, _client: Any, _data: Any, flags: Any, reason: ReasonCode, properties: Any
    ) -> None:
        if reason.is_failure:
            wrong_version = reason == "Unsupported protocol version"
            remedy = 'Set protocol = "3.1.1"' if wrong_version else "Check username and password"
            self._refusal = f"it refused the connection: {reason}. {remedy}"
            return
        self._accepted = True
        self.session_present = flags.session_present
        self.window = getattr(properties, "ReceiveMaximum", _USUAL_WINDOW)
        self.largest_packet = getattr(properties, "MaximumPacketSize", math.inf)

    def _on_disconnect(
        self, _client: Any, _data: Any, flags: Any, reason: ReasonCode, _properties: Any
    ) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self._refusal = f"it ended the connection: {reason}"
        elif reason == "Keep alive timeout":
            self._refusal = "it has stopped answering"


def _read_to_the_end(sock: socket.socket) -> None:
    """To close with input unread resets the connection, and the last acknowledgements are lost."""
    deadline = time.monotonic() + _LINGER
    sock.settimeout(_LINGER)
    with suppress(OSError):
        while sock.recv(2**16) and time.monotonic() < deadline:
            pass


def _send_at_once(_client: Any, _data: Any, sock: Any) -> None:
    # Nagle's algorithm would hold acknowledgements back, and the next window with them.
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
