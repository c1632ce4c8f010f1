"""Publish to MQTT at QoS 1, and return only when the broker has acknowledged."""

import math
import time
from collections.abc import Sequence
from functools import lru_cache

from paho.mqtt.packettypes import PacketTypes

from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.mqtt.connection import KEEPALIVE, Connection
from rdr_stream.transports.mqtt.packets import FAILURE, reason
from rdr_stream.transports.mqtt.settings import MqttSettings
from rdr_stream.transports.mqtt.topics import topic_safe

_WIDEST_WINDOW = 200


class MqttSink:
    """An output goes to its topic, followed by its key if it has one."""

    def __init__(self, settings: MqttSettings) -> None:
        self.largest_message = math.inf
        self._settings = settings
        self._connection: Connection | None = None
        self._last_used = 0.0
        self._unacknowledged: dict[int, str] = {}
        self._number = 0
        self._refusal: str | None = None

    def publish(self, outputs: Sequence[Output]) -> None:
        """With no outputs, this only checks that the broker is there."""
        try:
            connection = self._still_open() or self._connect()
            window = min(connection.window, _WIDEST_WINDOW)
            for output in outputs:
                if len(self._unacknowledged) >= window:
                    self._settle(connection, window - 1)
                self._send(connection, output)
            self._settle(connection, 0)
        except BusError:
            self.close()
            raise
        self._last_used = time.monotonic()

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _still_open(self) -> Connection | None:
        # Nothing pings between calls, so the broker may rightly have dropped us.
        if self._connection is None or time.monotonic() - self._last_used > KEEPALIVE:
            return None
        try:
            self._connection.pump(0)
        except BusError:
            return None
        return self._connection

    def _connect(self) -> Connection:
        self.close()
        self._unacknowledged, self._refusal = {}, None
        client_id = f"{self._settings.client_id}-out"
        self._connection = Connection(self._settings, client_id, persistent=False)
        self._connection.on_confirmed = self._on_confirmed
        self._connection.open()
        self.largest_message = self._connection.largest_packet
        return self._connection

    def _send(self, connection: Connection, output: Output) -> None:
        topic = _full_topic(output.topic, output.key)
        self._number = self._number % 0xFFFF + 1
        self._unacknowledged[self._number] = topic
        connection.queue(connection.dialect.publish(topic, output.payload, self._number))

    def _settle(self, connection: Connection, outstanding: int) -> None:
        connection.wait(lambda: len(self._unacknowledged) <= outstanding)
        if self._refusal is not None:
            raise connection.error(self._refusal)

    def _on_confirmed(self, number: int, code: int) -> None:
        topic = self._unacknowledged.pop(number, None)
        if code >= FAILURE:
            why = reason(PacketTypes.PUBACK, code)
            self._refusal = f"it refused a message for {topic!r}: {why}. Check its access rules"


@lru_cache(maxsize=16384)
def _full_topic(topic: str, key: str | None) -> str:
    return topic if key is None else f"{topic.removesuffix('/')}/{topic_safe(key)}"
