"""A replay as an MQTT gateway or a Sparkplug B edge node would publish it."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msgspec.structs import replace
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from rdr_sim.meters.gateway import Send, Sent, SimulatedScan
from rdr_stream.errors import InputError
from rdr_stream.formats.messages.encoders import encode_readings
from rdr_stream.formats.messages.sparkplug.encoder import SparkplugEncoder
from rdr_stream.plant.model import Plant
from rdr_stream.transports.mqtt.topics import check_topic

PATIENCE = 60.0
"""Seconds to wait for a broker that has gone away."""
_CONNECT_SECONDS = 10.0
_READINGS_A_MESSAGE = 1000


@contextmanager
def publishing(host: str, port: int, topic: str, plant: Plant, sparkplug: bool) -> Iterator[Send]:
    try:
        check_topic(topic)
    except ValueError as error:
        raise InputError(f"--to: the topic {error}.") from None
    gateway = _Gateway(host, port, topic, plant, _edge_node(topic, plant) if sparkplug else None)
    try:
        gateway.connect()
        yield gateway.send
    finally:
        gateway.close()


def _edge_node(topic: str, plant: Plant) -> SparkplugEncoder:
    group, *node = topic.split("/")
    if len(node) > 1 or not all([group, *node]) or group == "spBv1.0":
        raise InputError(
            "--to: Sparkplug B makes its own topics. Write mqtt://HOST:PORT/GROUP, or "
            "mqtt://HOST:PORT/GROUP/NODE for a node that is not named as the plant."
        )
    name = node[0] if node else re.sub(r"[/+#]", "_", plant.name)
    return SparkplugEncoder(group, name, plant.tags)


class _Gateway:
    """Publishes at QoS 1. paho's thread connects again and repeats what was not acknowledged."""

    def __init__(
        self, host: str, port: int, topic: str, plant: Plant, node: SparkplugEncoder | None
    ) -> None:
        self._host, self._port, self._topic = host, port, topic
        self._plant, self._node = plant.name, node
        self._accepted, self._birth_due = threading.Event(), threading.Event()
        self._acknowledged = threading.Semaphore(0)
        self._refusal = "no answer"
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.reconnect_delay_set(1, 2)
        self._client.on_connect = self._on_connect
        self._client.on_publish = lambda *_: self._acknowledged.release()
        self._client.on_message = lambda *_: self._birth_due.set()

    def connect(self) -> None:
        try:
            self._client.connect(self._host, self._port)
        except (OSError, UnicodeError) as error:
            raise self._error(str(error)) from None
        self._client.loop_start()
        if not self._accepted.wait(_CONNECT_SECONDS):
            raise self._error(self._refusal)

    def send(self, sent: Sent) -> None:
        messages = [message for scan in sent.scans() for message in self._encode(scan)]
        for topic, payload in messages:
            self._client.publish(topic, payload, qos=1)
        if not all(self._acknowledged.acquire(timeout=PATIENCE) for _ in messages):
            raise self._error(f"no acknowledgement in {PATIENCE:g} s")

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _encode(self, scan: SimulatedScan) -> Iterator[tuple[str, bytes]]:
        if self._node:
            if self._birth_due.is_set():
                self._birth_due.clear()
                self._node.rebirth()
            yield self._node.encode(scan.readings)
            return
        readings = [replace(reading, plant=self._plant) for reading in scan.readings]
        for first in range(0, len(readings), _READINGS_A_MESSAGE):
            yield self._topic, encode_readings(readings[first : first + _READINGS_A_MESSAGE])

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _more: Any) -> None:
        if reason.is_failure:
            self._refusal = str(reason)
            return
        if self._node:
            client.subscribe(self._node.command_topic, qos=1)
            self._birth_due.set()
        self._accepted.set()

    def _error(self, cause: str) -> InputError:
        return InputError(
            f"--to: MQTT broker {self._host}:{self._port}: {cause}. "
            "Check that it listens there and lets anonymous clients publish."
        )
