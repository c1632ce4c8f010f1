"""One timestamp as people write it, taken apart; and time zones by name."""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from rdr_stream.formats.files.options import TimeFormat

ORDERS = (TimeFormat.DAY_FIRST, TimeFormat.MONTH_FIRST, TimeFormat.YEAR_FIRST)

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, 5, 10)
    if name[:length] != "jui"
}
_WORD = r"[^\W\d_]{3,10}"
_CLOCK = (
    r"(?P<hour>[01]?\d|2[0-4])[:.h](?P<minute>[0-5]\d)"
    r"(?:[:.](?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,20})|:(?P<milli>\d{3}))?)?"
    r"(?:\s*(?P<half>[ap])\.? ?m\.?|\s*(?:uhr|h))?"
    r"\s*(?P<zone>[a-z]{1,5}|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?"
)
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE)
_STAMP = re.compile(
    rf"(?P<a>\d{{1,4}}|{_WORD})(?P<mark>[-/. ]) ?(?P<b>\d\d?|{_WORD})[-/., ]{{1,2}}"
    rf"(?P<c>\d{{4}}|\d\d?)\.?(?:(?:[T_:-]|[,_]?\s+(?:(?:-|@|at|um|à)\s+)?){_CLOCK})?",
    re.IGNORECASE,
)
# Each brings a rarer spelling nearer to the usual one: the date, then the time of day.
_REWRITES = [
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in (
        (r"^([^\W\d_]{2,10})\.?,?\s+", lambda m: m[0] * (m[1].lower() in _MONTHS)),
        (r"^(\w{3}) +(\d\d?) (\S+:\S+(?: \S+)?) (\d{4})$", r"\1 \2 \4 \3"),
        (r"^(\d\d?:\S+(?: [ap]m)?),? (.+)", r"\2 \1"),
        (r"(?<=\d)(?:st|nd|rd|th|er)\b| de\b| \([^()]*\)$", ""),
        (r"^(\d+)[年년] ?(\d+)[月월] ?(\d+)[日일] ?", r"\1/\2/\3 "),
        (r"(\d+)[時时](\d+)分(?:(\d+)秒)?", lambda m: f"{m[1]}:{m[2]:0>2}:{m[3] or '':0>2}"),
        (r"(?:上午|午前|오전) ?(\S+)$", r"\1 AM"),
        (r"(?:下午|午後|오후) ?(\S+)$", r"\1 PM"),
        (r"^(\d{4})(\d\d)(\d\d)[ _-](\d\d):?(\d\d):?(?=\d)", r"\1-\2-\3 \4:\5:"),
    )
]
_LONGEST = 80
_DAYS = re.compile(r"(\d{1,4}) days?,? ")
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])([01]?\d)(?::?([0-5]\d))?")


class Stamp(NamedTuple):
    fields: tuple[int, int, int]
    """The date's three numbers as they stand."""
    orders: tuple[TimeFormat, ...]
    """The orders that their spelling allows."""
    dotted: bool
    clock: timedelta
    zone: str | None


def split_stamp(text: str) -> Stamp | None:
    # A file's stamps all differ, but its dates and its times of day come again and again.
    first, _, second = text.partition(" ")
    if len(text) < _LONGEST and (day := _date_alone(first)) and (clock := _clock_alone(second)):
        return Stamp(*day[:3], *clock)
    return _split(text)


@lru_cache(maxsize=512)
def _date_alone(text: str) -> Stamp | None:
    return None if ":" in text or not _STAMP.fullmatch(text) else _split(text)


@lru_cache(maxsize=4096)
def _clock_alone(text: str) -> tuple[timedelta, str | None] | None:
    match = _CLOCK_ALONE.fullmatch(text)
    return (_clock(match), match["zone"]) if match else None


def _split(text: str) -> Stamp | None:
    match = _STAMP.fullmatch(text)
    for pattern, usual in _REWRITES if len(text) < _LONGEST else ():
        if match:
            break
        text = pattern.sub(usual, text).strip()
        match = _STAMP.fullmatch(text)
    if match is None:
        return None
    a, b, c = match["a"], match["b"], match["c"]
    first, second = (int(x) if x.isdigit() else _MONTHS.get(x.lower(), 0) for x in (a, b))
    if not second or not (first or a.isdigit()):
        return None
    orders: tuple[TimeFormat, ...]
    if not a.isdigit():
        orders = (TimeFormat.MONTH_FIRST,)
    elif len(a) > 2 or len(c) == 1:
        orders = (TimeFormat.YEAR_FIRST,)
    elif not b.isdigit():
        orders = (TimeFormat.DAY_FIRST,)
    else:
        orders = ORDERS if len(c) == 2 else ORDERS[:2]
    return Stamp(
        (first, second, int(c)), orders, match["mark"] == ".", _clock(match), match["zone"]
    )


def _clock(match: re.Match[str]) -> timedelta:
    if match["hour"] is None:
        return timedelta()
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" or hour > 12 else 0)
    seconds = hour * 3600 + int(match["minute"]) * 60 + int(match["second"] or 0)
    fraction = match["fraction"] or match["milli"] or ""
    return timedelta(0, seconds, int(fraction[:6].ljust(6, "0")))


def time_of_day(text: str) -> timedelta | None:
    """Read a time of day that has no date, or an elapsed time such as "1 days 02:00:00"."""
    if days := _DAYS.match(text):
        clock = _clock_alone(text[days.end() :][:_LONGEST])
        return timedelta(int(days[1])) + clock[0] if clock else None
    match = _CLOCK_ALONE.fullmatch(text)
    if match is None:
        return None
    # 8.30 is a number, and 08:30.50 a spreadsheet's minutes and seconds.
    marks = text[match.end("hour")] + (text[match.end("minute")] if match["second"] else "")
    return None if "." in marks else _clock(match)


@lru_cache(maxsize=512)
def day_of(fields: tuple[int, int, int], order: TimeFormat) -> datetime | None:
    """Return the start of the day that the fields mean in this order, if there is such a day."""
    a, b, c = fields
    if order is TimeFormat.YEAR_FIRST:
        year, month, day = a, b, c
    else:
        year, month, day = (c, b, a) if order is TimeFormat.DAY_FIRST else (c, a, b)
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return datetime(year, month, day)
    except ValueError:
        return None


def iso_moment(cell: object) -> datetime | None:
    """Read a typed date or ISO 8601 text. Bare digits are left to be read as a number."""
    if isinstance(cell, str):
        if cell[4:5] != "-" and cell[8:9] != "T":
            return None
        try:
            return datetime.fromisoformat(cell)
        except ValueError:
            return None
    if isinstance(cell, datetime):
        return cell
    return datetime(cell.year, cell.month, cell.day) if isinstance(cell, date) else None


def fixed_zone(name: str) -> tzinfo | None:
    """Read Z, UTC or an offset such as +01:00 or UTC-5."""
    name = name.strip().upper()
    if name in ("Z", "UTC", "GMT"):
        return UTC
    match = _OFFSET.fullmatch(name)
    if match is None:
        return None
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timezone(offset if match[1] == "+" else -offset)


def find_zone(name: str) -> tzinfo | None:
    try:
        return fixed_zone(name) or ZoneInfo(name.strip())
    except (KeyError, ValueError, OSError):
        return None
