"""Sparkplug B: a BIRTH names a device's metrics, DATA refers to them, and a DEATH ends them.

Invariants:
- A device is in `_Node.devices` from its BIRTH to its DEATH or its node's next BIRTH, so an alias
  is never read through a table that the edge node has given up.
- `_announced` counts, for each tag, the devices in those tables that have it.
"""

import math
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec
from google.protobuf.message import DecodeError as ProtobufError

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import (
    MAX_MESSAGE_BYTES,
    MAX_TAG_LENGTH,
    DecodeError,
    Decoder,
    check_size,
    read_each,
)
from rdr_stream.formats.messages.paths import TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.sparkplug_wire import NAMESPACE, SIGNED_BITS, Address, Payload
from rdr_stream.formats.messages.values import read_value
from rdr_stream.formats.quality import parse_quality
from rdr_stream.times import parse_time

MAX_METRICS = 200_000
MAX_DEVICES = 20_000

_HOUSEKEEPING = ("bdSeq", "Node Control/", "Device Control/", "Node Info/", "Properties/")
_TICK = 0.001


class _Device(msgspec.Struct):
    names: dict[int, str] = {}
    """By alias."""
    metrics: dict[str, tuple[str, int]] = {}
    """The tag and the data type, by name."""


class _Node(msgspec.Struct):
    devices: dict[str, _Device] = {}
    session: int | None = None
    """The bdSeq of its BIRTH."""
    time: float = 0.0
    """The newest time on the node's own clock, and next when that message arrived."""
    received: float = 0.0
    died: float = 0.0


class SparkplugDecoder(Decoder):
    def __init__(self, settings: FormatSettings) -> None:
        self._template = TagTemplate(settings.path("tag") or "")
        self._convention = settings.convention
        self.restore(None)

    def state(self) -> Any:
        return msgspec.to_builtins(self._nodes, str_keys=True)

    def restore(self, state: Any) -> None:
        self._nodes = msgspec.convert(state or {}, dict[str, _Node], str_keys=True)
        self._announced: Counter[str] = Counter()
        self._metric_count = self._device_count = 0
        for node in self._nodes.values():
            for device in node.devices.values():
                self._count(device, +1)

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        # Bridges to Kafka put the MQTT topic in the key.
        if key and not topic.startswith(NAMESPACE + "/"):
            topic = key.decode(errors="replace")
        if topic.startswith((f"{NAMESPACE}/STATE/", "STATE/")):
            return []
        address = Address.parse(topic) if len(topic) <= MAX_TAG_LENGTH else None
        if address is None:
            raise DecodeError(f"{topic!r:.80} is not {NAMESPACE}/group/type/node[/device]")
        if address.kind in ("NCMD", "DCMD"):
            return []
        if address.kind in ("NBIRTH", "DBIRTH"):
            return self._birth(address, _parse(payload), received)
        if address.kind in ("NDATA", "DDATA"):
            return self._data(address, _parse(payload), received)
        if address.kind in ("NDEATH", "DDEATH"):
            return self._death(address, _parse(payload), received)
        raise DecodeError(f"{address.kind!r:.60} is not a Sparkplug message type")

    def _birth(self, address: Address, message: Any, received: float) -> list[Reading]:
        node = self._nodes.get(_node_id(address), _Node())
        self._forget(node, address)
        device = _Device()
        for name, metric, _ in _walk(message.metrics, {}):
            if name is not None:
                if metric.HasField("alias"):
                    device.names[metric.alias] = name[: MAX_TAG_LENGTH + 1]
                if tag := self._tag_or_none(address, name):
                    device.metrics[name] = (tag, metric.datatype)
        self._make_room(device)
        if address.kind == "NBIRTH":
            node.session = _session(message)
        self._nodes[_node_id(address)] = node
        node.devices[address.device] = device
        self._count(device, +1)
        readings = self._data(address, message, received)
        if shared := [tag for tag, _ in device.metrics.values() if self._announced[tag] > 1]:
            raise DecodeError(
                f"another device also has the metric {shared[0]!r:.80}; tell them apart with "
                'a setting such as tag = "{$topic.-1}/{$name}"',
                readings,
            )
        return readings

    def _data(self, address: Address, message: Any, received: float) -> list[Reading]:
        node = self._nodes.get(_node_id(address), _Node())
        device = node.devices.get(address.device, _Device())

        def read(entry: tuple[str | None, Any, int]) -> Reading | None:
            name, metric, stamp = entry
            if name is None:
                raise ValueError(f"alias {metric.alias} is in no BIRTH seen from this device")
            if name.startswith(_HOUSEKEEPING) or metric.HasField("template_value"):
                return None
            if metric.is_historical and not stamp:
                raise ValueError(f"historical metric {name!r:.60} has no timestamp")
            stamp = stamp or message.timestamp
            time = parse_time(stamp) if stamp else received
            if address.kind.endswith("BIRTH") and time <= node.died and not metric.is_historical:
                # The value is current though it has not changed, and must follow the DEATH.
                time = max(_sent(message) or 0.0, node.died + _TICK)
            if time >= node.time:
                node.time, node.received = time, received
            tag, datatype = device.metrics.get(name) or (self._tag(address, name), 0)
            raw = _raw_value(metric, metric.datatype or datatype)
            value, quality = read_value(raw, self._quality(metric), mixed=True)
            return Reading(self._unshared(tag, address, address.device), time, value, quality)

        return read_each(_walk(message.metrics, device.names), read)

    def _death(self, address: Address, message: Any, received: float) -> list[Reading]:
        node = self._nodes.get(_node_id(address))
        if node is None:
            return []
        if address.kind == "DDEATH":
            sent = _sent(message)
        elif node.session is None or _session(message) in (None, node.session):
            sent = None  # An NDEATH is a will, written when the node connected.
        else:
            return []  # The will of an earlier connection, overtaken by the new BIRTH.
        # Stay on the node's clock: ours may be far from it, and would then make its data late.
        time = max(sent or node.time + received - node.received, node.time + _TICK)
        readings = [
            Reading(self._unshared(tag, address, name), time, math.nan, "stale")
            for name in _devices_meant(node, address)
            for tag, _ in node.devices[name].metrics.values()
        ]
        self._forget(node, address)
        node.died = time if node.time else 0.0
        return readings

    def _tag(self, address: Address, name: str) -> str:
        return self._template.render(address.topic, None, name)

    def _tag_or_none(self, address: Address, name: str) -> str | None:
        try:
            return None if name.startswith(_HOUSEKEEPING) else self._tag(address, name)
        except ValueError:
            return None  # Reported when the metric's value is read.

    def _unshared(self, tag: str, address: Address, device: str) -> str:
        """Keep two devices' metrics of one name from being mixed into one sensor."""
        if self._announced[tag] > 1:
            return "/".join(filter(None, (_node_id(address), device, tag)))
        return tag

    def _quality(self, metric: Any) -> Quality:
        properties = metric.properties
        for name, value in zip(properties.keys, properties.values, strict=False):
            if name.lower() == b"quality":
                return parse_quality(_field_value(value), self._convention)
        return "good"

    def _forget(self, node: _Node, address: Address) -> None:
        for name in _devices_meant(node, address):
            self._count(node.devices.pop(name), -1)

    def _count(self, device: _Device, change: int) -> None:
        self._device_count += change
        self._metric_count += change * _size(device)
        for tag, _ in device.metrics.values():
            self._announced[tag] += change
            if not self._announced[tag]:
                del self._announced[tag]

    def _make_room(self, device: _Device) -> None:
        if len(self._nodes) >= 2 * MAX_DEVICES:
            self._nodes = {name: node for name, node in self._nodes.items() if node.devices}
        if self._device_count >= MAX_DEVICES or self._metric_count + _size(device) > MAX_METRICS:
            raise DecodeError(
                f"this BIRTH passes the limit of {MAX_METRICS:,} metrics or {MAX_DEVICES:,} "
                "devices a source; subscribe to fewer edge nodes"
            )


def _node_id(address: Address) -> str:
    return f"{address.group}/{address.node}"


def _devices_meant(node: _Node, address: Address) -> list[str]:
    """A node's BIRTH or DEATH concerns all its devices."""
    if address.kind.startswith("N"):
        return list(node.devices)
    return [address.device] if address.device in node.devices else []


def _size(device: _Device) -> int:
    return max(len(device.names), len(device.metrics))


def _parse(payload: bytes) -> Any:
    check_size(payload)
    try:
        message = Payload.FromString(payload)
        if message.uuid == b"SPBV1.0_COMPRESSED":
            gzip_or_deflate = zlib.decompressobj(zlib.MAX_WBITS | 32)
            body = gzip_or_deflate.decompress(message.body, MAX_MESSAGE_BYTES + 1)
            check_size(body)
            message = Payload.FromString(body)
    except (ProtobufError, zlib.error):
        raise DecodeError("the message is not a Sparkplug B payload") from None
    return message


def _walk(
    metrics: Any, names: dict[int, str], folder: str = "", stamp: int = 0
) -> Iterator[tuple[str | None, Any, int]]:
    """Yield each metric with its full name and timestamp, and after a template its members."""
    for metric in metrics:
        if metric.name:
            name = folder + metric.name.decode(errors="replace")
        else:
            name = names.get(metric.alias) if metric.HasField("alias") else None
        yield name, metric, metric.timestamp or stamp
        if name and metric.HasField("template_value") and not metric.template_value.is_definition:
            inner = name[: MAX_TAG_LENGTH + 1] + "/"
            yield from _walk(metric.template_value.metrics, names, inner, metric.timestamp or stamp)


def _field_value(holder: Any) -> Any:
    field = holder.WhichOneof("value")
    value = getattr(holder, field) if field else None
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _raw_value(metric: Any, datatype: int) -> Any:
    value = None if metric.is_null else _field_value(metric)
    if type(value) is int and (bits := SIGNED_BITS.get(datatype)):
        half = 1 << (bits - 1)
        return (value + half) % (2 * half) - half
    return value


def _session(message: Any) -> int | None:
    numbers = (_field_value(metric) for metric in message.metrics if metric.name == b"bdSeq")
    return next((number for number in numbers if type(number) is int), None)


def _sent(message: Any) -> float | None:
    try:
        return parse_time(message.timestamp) or None
    except ValueError:
        return None
