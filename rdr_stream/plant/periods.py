"""Shifts, days and months: where they begin and end on the plant's wall clock."""

import math
import re
from datetime import datetime, time, timedelta
from typing import Annotated, Self
from zoneinfo import ZoneInfo, available_timezones

import msgspec
from pydantic import AfterValidator, PlainValidator, WithJsonSchema

from rdr_stream.errors import did_you_mean
from rdr_stream.plant.fields import Keys
from rdr_stream.tomlfile import parse_duration

_MONDAY = datetime(1970, 1, 5)
_HOUR = 3600.0
_MONTH = 365.2425 * 86400 / 12


def _read_length(value: object) -> tuple[float, int]:
    """Return the seconds, and the number of months if it is counted in those."""
    found = re.fullmatch(r"\s*([1-9]|1[0-2]) *(mo|months?)\s*", str(value))
    if found:
        return int(found[1]) * _MONTH, int(found[1])
    if re.fullmatch(r"[\d ]+M\s*", str(value)):
        raise ValueError('M may mean months or minutes. Write it like "1mo" or "15min"')
    seconds = parse_duration(value)
    if not 1 <= seconds <= 366 * 86400:
        raise ValueError('must be from a second to a year. Write it like "8h", "1d" or "1mo"')
    return seconds, 0


def _read_time(value: object) -> float:
    if isinstance(value, time):
        value = value.isoformat("seconds")
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(value).strip())
    if not found:
        raise ValueError(f'{value!r:.40} is not a time of day. Write it like "06:00"')
    return _HOUR * int(found[1]) + 60 * int(found[2]) + int(found[3] or 0)


def _check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        # A zone that is only spelt somewhat alike may be hours away.
        zones = [] if re.search(r"\d|time$", name.lower()) else sorted(available_timezones())
        raise ValueError(
            f"unknown time zone {name!r:.60}{did_you_mean(name, zones)}"
            ' Use a name such as "Europe/Berlin" or "UTC"'
        ) from None
    return name


class PeriodTable(Keys):
    """A stretch of time that repeats, and for which flows are totalled."""

    every: Annotated[
        tuple[float, int],
        PlainValidator(_read_length),
        WithJsonSchema({"type": ["string", "number"], "examples": ["8h", "1d", "1w", "1mo"]}),
    ]
    """Its length. Weeks begin on a Monday, and months on the first."""
    start: (
        Annotated[float, PlainValidator(_read_time), WithJsonSchema({"type": "string"})] | None
    ) = None
    """A time of day at which one begins, such as "06:00". Without it, midnight."""
    time_zone: Annotated[str, AfterValidator(_check_zone)] = "UTC"
    """The clock that it follows, such as "Europe/Berlin"."""


class Period(msgspec.Struct, frozen=True):
    """It follows the wall clock, so a day may last 23 or 25 hours. One of an hour or less keeps
    its length instead: the hour that autumn repeats is two periods."""

    name: str
    every: float
    months: int
    start: float
    zone: str

    @classmethod
    def of(cls, name: str, table: PeriodTable) -> Self:
        return cls(name, *table.every, table.start or 0.0, table.time_zone)

    def around(self, moment: float) -> tuple[float, float]:
        """Return the start and the end of the period in which a Unix time lies."""
        local = datetime.fromtimestamp(moment, ZoneInfo(self.zone))
        since = (local.replace(tzinfo=None) - _MONDAY).total_seconds() - self.start
        if self.every <= _HOUR:
            start = round(moment - since % self.every, 3)
            return start, start + self.every
        near = math.floor(since / self.every)
        edges = [self._edge(number) for number in range(near - 2, near + 4)]
        return max(e for e in edges if e <= moment), min(e for e in edges if e > moment)

    def _edge(self, number: int) -> float:
        if self.months:
            years, month = divmod(number * self.months, 12)
            wall = datetime(1970 + years, month + 1, 1)
        else:
            wall = _MONDAY + timedelta(seconds=number * self.every)
        wall += timedelta(seconds=self.start)
        return wall.replace(tzinfo=ZoneInfo(self.zone)).timestamp()
