"""Readings as a Sparkplug B edge node publishes them."""

from collections.abc import Iterable
from typing import Any

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.sparkplug.wire import (
    BOOLEAN,
    DOUBLE,
    INT32,
    REBIRTH,
    UINT64,
    Address,
    Payload,
)

_QUALITY_CODES = {"uncertain": 64, "bad": 0, "stale": 500}


class SparkplugEncoder:
    """One edge node. Its methods return a topic and a payload."""

    def __init__(self, group: str, node: str, tags: Iterable[str]) -> None:
        self._group, self._node = group, node
        self._aliases = {tag: alias for alias, tag in enumerate(tags, start=1)}
        self._seq: int | None = None

    @property
    def command_topic(self) -> str:
        """Where hosts ask for a rebirth."""
        return Address(self._group, "NCMD", self._node).topic

    def rebirth(self) -> None:
        """Make the next message a BIRTH, as is due after connecting again or when a host asks."""
        self._seq = None

    def encode(self, readings: Iterable[Reading]) -> tuple[str, bytes]:
        """Return the readings as the NBIRTH if one is due, and else as NDATA with aliases only."""
        previous = self._seq
        is_birth = previous is None
        self._seq = 0 if previous is None else (previous + 1) % 256
        payload = Payload(seq=self._seq)
        unreported = dict(self._aliases) if is_birth else {}
        for reading in readings:
            metric = payload.metrics.add(
                alias=self._aliases[reading.tag],
                timestamp=round(reading.time * 1000),
                double_value=reading.value,
            )
            payload.timestamp = max(payload.timestamp, metric.timestamp)
            if unreported.pop(reading.tag, None):
                metric.name, metric.datatype = reading.tag.encode(), DOUBLE
            if reading.quality != "good":
                _set_quality(metric, _QUALITY_CODES[reading.quality])
        for tag, alias in unreported.items():
            # Uncertain, so that a tag with no reading in this scan is named and no more.
            metric = payload.metrics.add(name=tag.encode(), alias=alias, datatype=DOUBLE)
            metric.is_null = True
            _set_quality(metric, _QUALITY_CODES["uncertain"])
        if is_birth:
            payload.metrics.add(name=b"bdSeq", datatype=UINT64, long_value=0)
            payload.metrics.add(name=REBIRTH, datatype=BOOLEAN, boolean_value=False)
            for metric in payload.metrics:
                metric.timestamp = metric.timestamp or payload.timestamp
        address = Address(self._group, "NBIRTH" if is_birth else "NDATA", self._node)
        return address.topic, payload.SerializeToString()


def _set_quality(metric: Any, code: int) -> None:
    metric.properties.keys.append(b"Quality")
    metric.properties.values.add(type=INT32, int_value=code)
