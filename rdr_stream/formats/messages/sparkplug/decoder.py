"""Sparkplug B: a BIRTH names a device's metrics, DATA refers to them, and a DEATH ends them.

Invariants:
- A device is in `_Node.devices` from its BIRTH to its DEATH or its node's next BIRTH, so an alias
  is never read through a table that the edge node has given up.
- `_announced` counts, for each tag, the devices in those tables that have it.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import msgspec

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import (
    MAX_TAG_LENGTH,
    Context,
    DecodeError,
    Decoder,
    read_each,
)
from rdr_stream.formats.messages.documents import wrapping_of
from rdr_stream.formats.messages.paths import TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.sparkplug.datasets import Row, rows
from rdr_stream.formats.messages.sparkplug.wire import (
    NAMESPACE,
    Address,
    field_value,
    metric_value,
    parse_payload,
    session_number,
    walk,
)
from rdr_stream.formats.messages.stamps import SourceClock
from rdr_stream.formats.messages.values import read_tag, read_value
from rdr_stream.formats.messages.wrapping import key_text
from rdr_stream.formats.quality import parse_quality
from rdr_stream.times import LATEST, parse_time

log = logging.getLogger(__name__)

MAX_METRICS = 200_000
MAX_DEVICES = 20_000

_HOUSEKEEPING = ("bdSeq", "Node Control/", "Device Control/", "Node Info/", "Properties/")
_TICK = 0.001
_DEATH_TIME_ERROR = 60.0

_Entry = tuple[str | None, Any, int, Row | None]
"""A metric with its name and its timestamp, and one of its rows if it is a DataSet."""


class _Device(msgspec.Struct):
    topic: str = ""
    """Of its BIRTH."""
    names: dict[int, str] = {}
    """By alias."""
    metrics: dict[str, tuple[str, int]] = {}
    """The tag and the data type, by name."""


class _Node(msgspec.Struct):
    devices: dict[str, _Device] = {}
    session: int | None = None
    """The bdSeq of its BIRTH."""
    time: float = 0.0
    """Its own clock, as of its last message."""
    received: float = 0.0
    """When that message arrived."""
    died: float = 0.0
    seq: int | None = None
    """That of its last message. None before its NBIRTH, and after a gap."""


class SparkplugDecoder(Decoder):
    def __init__(self, settings: FormatSettings, context: Context) -> None:
        self._wrapping, self._clock = wrapping_of(settings, context), SourceClock(settings)
        self._sensors, self._dataset = context.sensors, settings.dataset
        self._template = TagTemplate(settings.path("tag") or "")
        self._convention = settings.convention
        self.restore(None)

    def state(self) -> Any:
        return msgspec.to_builtins(self._nodes, str_keys=True)

    def restore(self, state: Any) -> None:
        # What is stored may be from when the source had another format.
        stored = state if isinstance(state, dict) else {}
        self._nodes = msgspec.convert(stored, dict[str, _Node], str_keys=True)
        self._announced: Counter[str] = Counter()
        self._metric_count = self._device_count = 0
        for node in self._nodes.values():
            for device in node.devices.values():
                # The tag setting may have changed since the snapshot.
                self._name_tags(device, {name: kind for name, (_, kind) in device.metrics.items()})
                self._count(device, +1)

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        # Bridges to Kafka put the MQTT topic in the key.
        is_bridged = not topic.startswith(NAMESPACE + "/")
        if key and is_bridged:
            topic = key_text(key)
        if topic.startswith((f"{NAMESPACE}/STATE/", "STATE/")):
            return []
        address = Address.parse(topic) if len(topic) <= MAX_TAG_LENGTH else None
        if address is None:
            raise DecodeError(f"{topic!r:.80} is not {NAMESPACE}/group/type/node[/device]")
        if address.kind in ("NCMD", "DCMD"):
            return []
        if address.kind[1:] not in ("BIRTH", "DATA", "DEATH") or address.kind[0] not in "ND":
            raise DecodeError(f"{address.kind!r:.60} is not a Sparkplug message type")
        message = parse_payload(self._wrapping.content(payload))
        if is_bridged:
            self._follow_sequence(address, message)
        read = {"BIRTH": self._birth, "DATA": self._data, "DEATH": self._death}[address.kind[1:]]
        return read(address, message, received)

    def _follow_sequence(self, address: Address, message: Any) -> None:
        """Only MQTT's receiver can ask for a rebirth. Behind a bridge all we can do is tell."""
        node = self._nodes.get(_node_id(address))
        if node is None or node.seq is None or not message.HasField("seq"):
            return
        if address.kind not in ("NBIRTH", "NDEATH") and (message.seq - node.seq) % 256 > 1:
            log.warning(
                'The seq of the Sparkplug node "%s" went from %d to %d, so a message was lost and '
                "values may be out of date. Have the node publish its BIRTH again.",
                *(_node_id(address), node.seq, message.seq),
            )
            node.seq = None
        else:
            node.seq = message.seq % 256

    def _birth(self, address: Address, message: Any, received: float) -> list[Reading]:
        node = self._nodes.get(_node_id(address), _Node())
        self._forget(node, address)
        device, datatypes = _Device(address.topic), {}
        for name, metric, _ in islice(walk(message.metrics, {}), MAX_METRICS + 1):
            if name is not None:
                datatypes[name] = metric.datatype
                if metric.HasField("alias"):
                    device.names[metric.alias] = name
        self._name_tags(device, datatypes)
        self._make_room(device)
        if address.kind == "NBIRTH":
            node.session = session_number(message)
            node.seq = message.seq % 256 if message.HasField("seq") else None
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
        newest = max([message.timestamp, *(metric.timestamp for metric in message.metrics)])
        node.time, node.received = _seconds(newest) or received, received

        def read(entry: _Entry) -> Reading | None:
            name, metric, stamp, row = entry
            if name is None:
                raise ValueError(f"alias {metric.alias} is in no BIRTH seen from this device")
            if name.startswith(_HOUSEKEEPING) or metric.HasField("template_value"):
                return None
            quality = self._quality(metric)
            if row is not None:
                name, stamp = read_tag(row.get("tag")), row.get("time") or stamp
                if quality == "good":
                    quality = parse_quality(row.get("quality"), self._convention)
                self._add_row_tag(device, name)
            if metric.is_historical and not stamp:
                raise ValueError(f"historical metric {name!r:.60} has no timestamp")
            stamp = stamp or message.timestamp
            time = self._clock.shown(stamp, name, received) if stamp else received
            if address.kind.endswith("BIRTH") and not metric.is_historical:
                time = _after_death(time, node)
            tag, datatype = device.metrics.get(name) or (self._tag(address, name), 0)
            try:
                raw = row.get("value") if row else metric_value(metric, metric.datatype or datatype)
            except ValueError as error:
                raise ValueError(f"metric {name!r:.60}: {error}") from None
            return self._reading(self._unshared(tag, address, address.device), time, raw, quality)

        return read_each(self._entries(message, device), read)

    def _entries(self, message: Any, device: _Device) -> Iterator[_Entry]:
        for name, metric, stamp in walk(message.metrics, device.names):
            if self._dataset and name is not None and metric.HasField("dataset_value"):
                for row in rows(metric.dataset_value, self._dataset):
                    yield name, metric, stamp, row
            else:
                yield name, metric, stamp, None

    def _add_row_tag(self, device: _Device, name: str) -> None:
        """A DataSet's tags end with their device, as its metrics do."""
        if device.topic and name not in device.metrics and self._metric_count < MAX_METRICS:
            tag, before = self._template.render(device.topic, None, name), _size(device)
            device.metrics[name] = (tag, 0)
            self._metric_count += _size(device) - before
            self._announced[tag] += 1

    def _reading(self, tag: str, time: float, raw: object, quality: Quality) -> Reading:
        if type(raw) is not float:
            raw, quality = read_value(raw, quality, mixed=True, is_sensor=tag in self._sensors)
        return Reading(tag, self._clock.corrected(time, tag), raw, quality)

    def _death(self, address: Address, message: Any, received: float) -> list[Reading]:
        node = self._nodes.get(_node_id(address))
        if node is None:
            return []
        if address.kind == "DDEATH":
            sent = _seconds(message.timestamp)
        elif node.session is None or session_number(message) in (None, node.session):
            sent = None  # An NDEATH is a will, written when the node connected.
        else:
            return []  # The will of an earlier connection, overtaken by the new BIRTH.
        # Stay on the node's clock: ours may be far from it, and would then make its data late.
        time = max(sent or node.time + received - node.received, node.time + _TICK)
        time = min(time, LATEST - 1)
        readings = [
            self._reading(self._unshared(tag, address, name), time, None, "stale")
            for name in _devices_meant(node, address)
            for tag, _ in node.devices[name].metrics.values()
        ]
        self._forget(node, address)
        node.died = time
        return readings

    def _tag(self, address: Address, name: str) -> str:
        return self._template.render(address.topic, None, name)

    def _name_tags(self, device: _Device, datatypes: dict[str, int]) -> None:
        device.metrics = {}
        for name, datatype in datatypes.items():
            if not name.startswith(_HOUSEKEEPING):
                with suppress(ValueError):  # Reported when the metric's value is read.
                    tag = self._template.render(device.topic, None, name)
                    device.metrics[name] = (tag, datatype)

    def _unshared(self, tag: str, address: Address, device: str) -> str:
        """Keep two devices' metrics of one name from being mixed into one sensor."""
        if self._announced[tag] > 1:
            return "/".join(filter(None, (_node_id(address), device, tag)))
        return tag

    def _quality(self, metric: Any) -> Quality:
        properties = metric.properties
        for name, value in zip(properties.keys, properties.values, strict=False):
            if name.lower() == b"quality":
                return parse_quality(field_value(value), self._convention)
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


def _after_death(time: float, node: _Node) -> float:
    """Date a BIRTH value, which is current even if it last changed before the DEATH."""
    if time > node.died:
        return time
    # The DEATH's time is an estimate. One that is far past the BIRTH came from a wrong clock.
    return node.died + _TICK if 0 <= node.died - node.time < _DEATH_TIME_ERROR else node.time


def _seconds(stamp: int) -> float | None:
    try:
        return parse_time(stamp) or None
    except ValueError:
        return None
