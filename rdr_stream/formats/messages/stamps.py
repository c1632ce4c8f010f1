"""From a source's timestamps to true times: its zone, its split stamps and its clock's lead."""

import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from rdr_stream.formats.messages.base import MAX_ENTRIES
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.times import LATEST, parse_time

# As protobuf, ROS, POSIX, AWS SiteWise, Java and Rust name the two parts, in lower case.
_SECONDS = ("seconds", "sec", "secs", "tv_sec", "timeinseconds", "epochsecond", "secs_since_epoch")
_NANOS = (
    *("nanos", "nano", "nanosec", "nanoseconds", "nsec", "nsecs"),
    *("tv_nsec", "offsetinnanos", "nanos_since_epoch"),
)
PER_SECOND = {"ns": 10**9, "us": 10**6, "ms": 10**3}

_NONE = object()
_NIGHT = 3 * 3600.0
_ARRIVAL_JITTER = 60.0
_BACKWARD = 4.0
"""A stream steps back more rarely than forward, so such a step counts this many times."""

_Anchor = tuple[float, float]
"""A reading's time, and its arrival."""


class SourceClock:
    """Reads the stamps of one stream, in the order in which they arrive.

    In the hour that local clocks show twice, a stamp without a zone has two meanings. It gets the
    one that goes on from its tag's last reading or from the stream's newest, either directly, as
    in a backlog, or by the time that has passed between their arrivals, as after an outage.
    """

    def __init__(self, settings: FormatSettings) -> None:
        self._zone = ZoneInfo(settings.time_zone)
        self._is_local = settings.time_zone != "UTC"
        self._leads = settings.clock_ahead
        self._lead_of = lru_cache(maxsize=MAX_ENTRIES)(self._find_lead)
        self.stamp: object = _NONE
        """The readings of a scan share their stamp. This one, the last, stands for `time`."""
        self.time = 0.0
        self._newest: _Anchor | None = None
        self._twice: dict[str, _Anchor] = {}

    def read(self, stamp: Any, tag: str, received: float) -> float:
        """Raises ValueError with the cause."""
        if stamp == self.stamp:
            return self.time
        return self.corrected(self.shown(stamp, tag, received), tag)

    def corrected(self, time: float, tag: str) -> float:
        """Return the true time at which this tag's clock showed `time`."""
        if not self._leads:
            return time
        return min(max(time - self._lead_of(tag), 0.0), LATEST - 1)

    def _find_lead(self, tag: str) -> float:
        """The longest pattern that matches is the most particular one."""
        for pattern in [tag] if tag in self._leads else sorted(self._leads, key=len, reverse=True):
            if re.fullmatch(".*".join(map(re.escape, pattern.split("*"))), tag, re.DOTALL):
                return self._leads[pattern]
        return 0.0

    def shown(self, stamp: Any, tag: str, received: float) -> float:
        """As `read`, but by the source's own clock."""
        if stamp == self.stamp:
            return self.time
        time = _joined(stamp) if isinstance(stamp, dict) else parse_time(stamp, self._zone)
        if self._is_local and isinstance(stamp, str | datetime):
            second = datetime.fromtimestamp(time, self._zone).replace(fold=1).timestamp()
            if second > time + 1 and parse_time(stamp, UTC) != time:
                return self._choose(time, second, tag, received)
            self._notice(time, received)
        if not self._leads:
            self.stamp, self.time = stamp, time
        return time

    def _notice(self, time: float, received: float) -> None:
        if self._twice and self._newest and received - self._newest[1] > _NIGHT:
            self._twice = {}
        if not self._twice:
            self._newest = time, received

    def _choose(self, first: float, second: float, tag: str, received: float) -> float:
        known = (self._twice.get(tag), self._newest)
        anchors = [anchor for anchor in known if anchor and abs(anchor[0] - first) < _NIGHT]

        def distance(time: float) -> float:
            steps = [(time - then, received - arrived) for then, arrived in anchors]
            direct = [max(step, -_BACKWARD * step) + _ARRIVAL_JITTER for step, _ in steps]
            delayed = [max(step - gap, gap - step, -_BACKWARD * step) for step, gap in steps]
            return min(direct + delayed)

        if anchors:
            time = min(first, second, key=distance)
        else:
            time = second if abs(received - second) < (second - first) / 2 else first
        if len(self._twice) < MAX_ENTRIES or tag in self._twice:
            self._twice[tag] = time, received
        if not self._newest or not time < self._newest[0] < time + _NIGHT:
            self._newest = time, received
        return time

    def state(self) -> Any:
        return self._newest and [self._newest, dict(self._twice)]

    def restore(self, state: Any) -> None:
        newest, twice = state or (None, {})
        self._newest = newest and tuple(newest)
        self._twice = {tag: tuple(anchor) for tag, anchor in twice.items()}


def fraction_of_second(raw: Any, unit: str) -> float:
    """Read a whole number of ns, us or ms. Raises ValueError."""
    count: Any = int(raw) if isinstance(raw, str) and raw.isdecimal() and len(raw) < 20 else raw
    if type(count) not in (int, float) or not 0 <= count < PER_SECOND[unit]:
        raise ValueError(f"the time's fraction {raw!r:.60} is no number of {unit} below one second")
    return count / PER_SECOND[unit]


def _joined(stamp: dict[str, Any]) -> float:
    parts = {name.lower(): part for name, part in stamp.items()}
    seconds = next((parts.pop(name) for name in _SECONDS if name in parts), None)
    # Protobuf's JSON leaves out a part that is zero.
    nanos = next((parts.pop(name) for name in _NANOS if name in parts), 0)
    if seconds is None or parts:
        raise ValueError(
            f"time {stamp!r:.80} is an object; name its parts with time and time_fraction"
        )
    return parse_time(seconds) + fraction_of_second(nanos, "ns")
