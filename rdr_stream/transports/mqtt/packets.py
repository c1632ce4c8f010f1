"""The packets of MQTT 3.1.1 and 5 that a client at QoS 1 needs.

paho's client takes five system calls for each message, and with MQTT 5 builds a table of
properties for it. Together that costs more than to reconcile a scan. So we read and write many
packets at a time, and leave to paho the properties and the names of the reason codes.

What reads a packet raises ValueError or IndexError if it is malformed.
"""

from collections.abc import Iterable
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import MalformedPacket, MQTTException, Properties
from paho.mqtt.reasoncodes import ReasonCode

from rdr_stream.transports.mqtt.settings import MqttSettings

PING, GOODBYE = b"\xc0\0", b"\xe0\0"
FAILURE = 0x80
"""A reason code from here on is a refusal."""
WRONG_VERSION = 0x84

_SESSION_SECONDS = 7 * 24 * 3600
# Mosquitto holds an MQTT 5 client to this number in place of its own 20 messages in flight.
_RECEIVE_MAXIMUM = 20_000
_OLD_REFUSALS = {1: WRONG_VERSION, 2: 0x85, 3: 0x88, 4: 0x86, 5: 0x87}
"""MQTT 5's code for each of 3.1.1's. A broker that knows only 3.1.1 answers any client so."""
_QOS_1, _RETAINED_ONLY_IF_NEW = 0x01, 0x10


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    receipt: bytes
    """The packet that acknowledges it. At QoS 0 it is empty."""


class Welcome(NamedTuple):
    code: int
    session_present: bool
    properties: Properties


def take_whole(stream: bytearray) -> list[tuple[int, bytes]]:
    """Cut the whole packets off a stream's front. Return each one's first byte and its body."""
    packets, at = [], 0
    with memoryview(stream) as view:
        while True:
            try:
                size, start = _read_length(view, at + 1)
            except IndexError:
                break
            if start + size > len(view):
                break
            packets.append((view[at], bytes(view[start : start + size])))
            at = start + size
    del stream[:at]
    return packets


class Dialect:
    """The packets that differ between the two versions."""

    def __init__(self, settings: MqttSettings) -> None:
        self._settings, self._is_v5 = settings, settings.protocol == "5"
        self._no_properties = b"\0" * self._is_v5

    def connect(self, client_id: str, persistent: bool, keepalive: int) -> bytes:
        name, secret = self._settings.username, self._settings.password
        password = secret and secret.get_secret_value()
        flags = 0x02 * (not persistent) | 0x80 * (name is not None) | 0x40 * bool(password)
        properties = Properties(PacketTypes.CONNECT)
        if persistent:
            properties.SessionExpiryInterval = _SESSION_SECONDS
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
        return _packet(
            0x10,
            _text("MQTT") + bytes([5 if self._is_v5 else 4, flags]) + keepalive.to_bytes(2),
            properties.pack() if self._is_v5 else b"",
            *(_text(each) for each in (client_id, name, password or None) if each is not None),
        )

    def read_welcome(self, body: bytes) -> Welcome:
        properties = Properties(PacketTypes.CONNACK)
        if self._is_v5 and len(body) > 2 and not body[1]:
            try:
                properties.unpack(body[2:])
            except (MalformedPacket, MQTTException, LookupError) as error:
                raise ValueError(error) from error
        return Welcome(_OLD_REFUSALS.get(body[1], body[1]), bool(body[0] & 1), properties)

    def subscribe(self, number: int, filters: Iterable[str]) -> bytes:
        options = bytes([_QOS_1 | _RETAINED_ONLY_IF_NEW * self._is_v5])
        entries = (_text(each) + options for each in filters)
        return _packet(0x82, number.to_bytes(2), self._no_properties, *entries)

    def unsubscribe(self, number: int, filters: Iterable[str]) -> bytes:
        return _packet(0xA2, number.to_bytes(2), self._no_properties, *map(_text, filters))

    def read_grants(self, body: bytes) -> bytes:
        """Return the reason code for each filter of a subscription."""
        return body[self._after_properties(body, 2) :]

    def publish(self, topic: str, payload: bytes, number: int = 0) -> bytes:
        """With a number it goes at QoS 1, and without one at QoS 0."""
        first, identifier = (0x32, number.to_bytes(2)) if number else (0x30, b"")
        return _packet(first, _text(topic), identifier, self._no_properties, payload)

    def read_delivery(self, first: int, body: bytes) -> Delivery:
        at, receipt = 2 + (body[0] << 8 | body[1]), b""
        topic = body[2:at].decode(errors="replace")
        if qos := first >> 1 & 3:
            # QoS 2 comes only in a session that another program has left under our client_id.
            receipt = (b"\x40\2" if qos == 1 else b"\x50\2") + body[at : at + 2]
            at += 2
        return Delivery(topic, body[self._after_properties(body, at) :], bool(first & 1), receipt)

    def _after_properties(self, body: bytes, at: int) -> int:
        end = sum(_read_length(body, at)) if self._is_v5 else at
        if end > len(body):
            raise ValueError("a packet is cut short")
        return end


def completion(release: bytes) -> bytes:
    """Return the answer to the body of a PUBREL."""
    return b"\x70\2" + release[:2]


def reason(kind: int, code: int) -> str:
    try:
        return str(ReasonCode(kind, identifier=code))
    except (KeyError, ValueError):
        return f"reason code {code}"


def _packet(first: int, *parts: bytes) -> bytes:
    head, size = [first], sum(map(len, parts))
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return b"".join((bytes([*head, size]), *parts))


def _text(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded


def _read_length(data: bytes | memoryview, at: int) -> tuple[int, int]:
    """Return a length of one to four bytes, and where what it measures begins."""
    size = 0
    for shift in (0, 7, 14, 21):
        size |= (data[at] & 0x7F) << shift
        at += 1
        if data[at - 1] < 0x80:
            return size, at
    raise ValueError("a length has more than four bytes")
