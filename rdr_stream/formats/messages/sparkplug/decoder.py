"""Sparkplug B: a BIRTH names a device's metrics, DATA refers to them, and a DEATH ends them."""

import logging
from collections.abc import Iterator
from itertools import islice
from typing import Any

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
from rdr_stream.formats.messages.sparkplug.census import (
    HOUSEKEEPING,
    MAX_METRICS,
    Census,
    Device,
    Node,
)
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

_TICK = 0.001
_DEATH_TIME_ERROR = 60.0

_Entry = tuple[str | None, Any, int, Row | None]
"""A metric with its name and its timestamp, and one of its rows if it is a DataSet."""


class SparkplugDecoder(Decoder):
    def __init__(self, settings: FormatSettings, context: Context) -> None:
        self._wrapping, self._clock = wrapping_of(settings, context), SourceClock(settings)
        self._sensors, self._dataset = context.sensors, settings.dataset
        self._template = TagTemplate(settings.path("tag") or "")
        self._convention = settings.convention
        self._census = Census(self._template)

    def state(self) -> Any:
        return self._census.state()

    def restore(self, state: Any) -> None:
        self._census = Census(self._template, state)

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
        node = self._census.nodes.get(address.node_id)
        if node is None or node.seq is None or not message.HasField("seq"):
            return
        if address.kind not in ("NBIRTH", "NDEATH") and (message.seq - node.seq) % 256 > 1:
            log.warning(
                'The seq of the Sparkplug node "%s" went from %d to %d, so a message was lost and '
                "values may be out of date. Have the node publish its BIRTH again.",
                *(address.node_id, node.seq, message.seq),
            )
            node.seq = None
        else:
            node.seq = message.seq % 256

    def _birth(self, address: Address, message: Any, received: float) -> list[Reading]:
        device, datatypes = Device(address.topic), {}
        for name, metric, _ in islice(walk(message.metrics, {}), MAX_METRICS + 1):
            if name is not None:
                if not (self._dataset and metric.HasField("dataset_value")):
                    datatypes[name] = metric.datatype
                if metric.HasField("alias"):
                    device.names[metric.alias] = name
        node = self._census.add(address, device, datatypes)
        if address.kind == "NBIRTH":
            node.session = session_number(message)
            node.seq = message.seq % 256 if message.HasField("seq") else None
        readings = self._data(address, message, received)
        if shared := [tag for tag, _ in device.metrics.values() if self._census.is_shared(tag)]:
            raise DecodeError(
                f"another device also has the metric {shared[0]!r:.80}; tell them apart with "
                'a setting such as tag = "{$topic.-1}/{$name}"',
                readings,
            )
        return readings

    def _data(self, address: Address, message: Any, received: float) -> list[Reading]:
        node = self._census.nodes.get(address.node_id, Node())
        device = node.devices.get(address.device, Device())
        newest = max([message.timestamp, *(metric.timestamp for metric in message.metrics)])
        node.time, node.received = _seconds(newest) or received, received

        def read(entry: _Entry) -> Reading | None:
            name, metric, stamp, row = entry
            if name is None:
                raise ValueError(f"alias {metric.alias} is in no BIRTH seen from this device")
            if name.startswith(HOUSEKEEPING) or metric.HasField("template_value"):
                return None
            quality = self._quality(metric)
            if row is not None:
                name, stamp = read_tag(row.get("tag")), row.get("time") or stamp
                if quality == "good":
                    quality = parse_quality(row.get("quality"), self._convention)
                self._census.add_row(device, name)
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
            return self._reading(
                self._census.unshared(tag, address, address.device), time, raw, quality
            )

        return read_each(self._entries(message, device), read)

    def _entries(self, message: Any, device: Device) -> Iterator[_Entry]:
        for name, metric, stamp in walk(message.metrics, device.names):
            if self._dataset and name is not None and metric.HasField("dataset_value"):
                for row in rows(metric.dataset_value, self._dataset):
                    yield name, metric, stamp, row
            else:
                yield name, metric, stamp, None

    def _reading(self, tag: str, time: float, raw: object, quality: Quality) -> Reading:
        if type(raw) is not float:
            raw, quality = read_value(raw, quality, mixed=True, is_sensor=tag in self._sensors)
        return Reading(tag, self._clock.corrected(time, tag), raw, quality)

    def _death(self, address: Address, message: Any, received: float) -> list[Reading]:
        node = self._census.nodes.get(address.node_id)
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
            self._reading(self._census.unshared(tag, address, name), time, None, "stale")
            for name in node.devices_meant(address)
            for tag, _ in node.devices[name].metrics.values()
        ]
        self._census.forget(node, address)
        node.died = time
        return readings

    def _tag(self, address: Address, name: str) -> str:
        return self._template.render(address.topic, None, name)

    def _quality(self, metric: Any) -> Quality:
        properties = metric.properties
        for name, value in zip(properties.keys, properties.values, strict=False):
            if name.lower() == b"quality":
                return parse_quality(field_value(value), self._convention)
        return "good"


def _after_death(time: float, node: Node) -> float:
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
