"""From a server's DataValues to readings.

A reading keeps its source timestamp. But a subscription tells of a value that has not changed for
days, and of a change of status, under the time of the value's last change. Those get the present
time, so that the engine neither takes them for history nor for repeats.
"""

import math
import time
from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, datetime

from asyncua import ua

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.values import read_value
from rdr_stream.formats.quality import parse_quality
from rdr_stream.times import LATEST

_TICK = 0.001


@dataclass(slots=True)
class _Last:
    reading: Reading
    heard_at: float
    floor: float
    """The last time that we gave in the place of the server's. What follows must not precede it."""

    def now(self) -> float:
        """Stay on the tag's own clock, which may be far from ours."""
        return self.reading.time + max(time.monotonic() - self.heard_at, _TICK)


class Values:
    """The newest reading of each tag of one source, over all its sessions."""

    def __init__(self) -> None:
        self.held: Container[str] = ()
        """The tags whose value holds until the next: signals, and sensors `by_exception`."""
        self.sensors: Container[str] = ()
        self._last: dict[str, _Last] = {}

    def read(self, tag: str, data: ua.DataValue, sent: float) -> Reading:
        """`sent` is the server's time now."""
        value, quality = content(data, tag in self.sensors)
        stamp = when = seconds(data.SourceTimestamp) or seconds(data.ServerTimestamp) or sent
        last = self._last.get(tag)
        if tag in self.held and (last is None or last.reading.quality == "stale"):
            when = max(when, sent)
        if last and quality != last.reading.quality and when <= last.reading.time:
            when = last.now()
        if last and when <= last.floor:
            when = last.floor + _TICK
        floor = when if when != stamp else last.floor if last else 0.0
        return self._keep(Reading(tag, when, value, quality), floor)

    def still_held(self, redated: Container[str]) -> list[Reading]:
        """Return what holds, to be said again: a live subscription vouches for it.

        Under its old time a repeat keeps a sensor alive, and under the present it makes a scan.
        """
        readings = []
        for tag, last in self._last.items():
            if tag in self.held and last.reading.quality == "good":
                now = Reading(tag, last.now(), last.reading.value)
                readings.append(self._keep(now, now.time) if tag in redated else last.reading)
        return readings

    def lose(self) -> list[Reading]:
        """Return a stale reading for each tag, as nothing vouches for them now."""
        live = [last for last in self._last.values() if last.reading.quality != "stale"]
        marks = [Reading(last.reading.tag, last.now(), math.nan, "stale") for last in live]
        return [self._keep(mark, mark.time) for mark in marks]

    def _keep(self, reading: Reading, floor: float) -> Reading:
        self._last[reading.tag] = _Last(reading, time.monotonic(), floor)
        return reading


def content(data: ua.DataValue, is_sensor: bool) -> tuple[float, Quality]:
    raw: object = data
    quality: Quality = "good"
    while isinstance(raw, ua.DataValue | ua.Variant):
        if isinstance(raw, ua.DataValue) and raw.StatusCode and quality != "bad":
            own = parse_quality(raw.StatusCode.value, "opc-ua")
            quality = quality if own == "good" else own
        raw = raw.Value
    if isinstance(raw, ua.StatusCode):
        return math.nan, "bad"
    if isinstance(raw, ua.LocalizedText):
        raw = raw.Text
    return read_value(raw, quality, mixed=True, is_sensor=is_sensor)


def seconds(moment: datetime | None) -> float | None:
    """Return None for no time, which servers write as the year 1601, 1970 or 9999."""
    if moment is None:
        return None
    since = (moment.replace(tzinfo=UTC) - datetime(1970, 1, 1, tzinfo=UTC)).total_seconds()
    return since if 0 < since < LATEST else None
