"""Finding the columns that hold the time."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime, time, timedelta
from functools import lru_cache
from typing import Any, Literal

import msgspec

from rdr_stream.formats.files.layout.names import find_role, is_time_name, role_word, split_unit
from rdr_stream.formats.files.sheets.sheet import Cell, Row, text_of
from rdr_stream.formats.files.tally import Tally, quoted
from rdr_stream.formats.files.times.spelling import compact_moment, is_serial
from rdr_stream.formats.files.times.stamps import iso_moment, split_stamp, time_of_day
from rdr_stream.formats.files.values.numerals import plain_number, split_amount

Kind = Literal["zoned", "stamp", "date", "clock", "number", "text", "empty"]

MOMENTS: tuple[Kind, ...] = ("zoned", "stamp", "date")
_USUAL_NAMES = ("time", "timestamp", "datetime")
_PARTS = (
    ("year", "yyyy", "jahr", "année"),
    ("month", "monat", "mois"),
    ("day", "tag", "jour"),
    ("hour", "stunde", "heure"),
    ("minute",),
    ("second", "sekunde", "seconde"),
)
_HOUR_NAMES = (*_PARTS[3], "hora", "hourending")
_CLOCK_NAMES = ("time", "timeofday", "zeit", "uhrzeit", "tijd", *_HOUR_NAMES)
_TAIL = re.compile(r"[ap]\.?m\.?|(utc|gmt)?[-+]\d\d:\d\d", re.IGNORECASE)
_PLAIN_NUMBERS = re.compile(r"(?:-?\d++\.?+\d*+(?:\n|$))++")
"""Most columns are no more than this, and a table may have very many."""
HALF_A_DAY = timedelta(hours=12)


class TimeColumn(msgspec.Struct, frozen=True):
    index: int
    clock: int | None = None
    """The column of the time of day, where that stands apart from the date."""
    hint: str = ""
    parts: tuple[int, ...] = ()
    """The columns of the year, month, day, hour and so on, where each has its own."""
    dated: bool = True
    """False where the column holds times of day or elapsed times."""
    hours: bool = False
    """The time of day is a number of hours."""
    tail: int | None = None
    """A column of AM and PM, or of offsets from UTC."""

    @property
    def indices(self) -> tuple[int, ...]:
        return self.parts or tuple(n for n in (self.index, self.clock, self.tail) if n is not None)

    def cell(self, cells: Mapping[int, Cell]) -> Cell:
        if self.tail is None:
            return self._moment(cells)
        moment = text_of(self._moment(cells))
        return moment and f"{moment} {text_of(cells[self.tail])}"

    def _moment(self, cells: Mapping[int, Cell]) -> Cell:
        if self.parts:
            return _from_parts([cells[n] for n in self.parts])
        day = cells[self.index]
        if self.clock is None:
            return day
        clock = cells[self.clock]
        if not text_of(clock):
            return text_of(day) and f"{day} with no time of day"
        if self.hours and plain_number(clock) in range(25):
            clock = f"{plain_number(clock):.0f}:00"
        if isinstance(day, datetime):
            return day + clock if isinstance(clock, timedelta) else f"{day.date()} {clock}"
        if ":" not in str(clock):
            days, share = plain_number(day), plain_number(clock)
            if days is not None and share is not None:
                return days + share
        return f"{text_of(day)} {text_of(clock)}"

    def since_midnight(self, clock: Cell) -> timedelta | None:
        if self.hours and (hours := plain_number(clock)) is not None and 0 <= hours <= 24:
            return timedelta(hours=hours)
        return time_of_day(text_of(clock))


def _from_parts(cells: list[Cell]) -> Cell:
    try:
        numbers: list[Any] = [*map(plain_number, cells), 0, 0, 0]
        year, month, day, hours, minutes, seconds = numbers[:6]
        start = datetime(int(year) + 2000 * (year < 70), int(month), int(day))
        return start + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except (TypeError, ValueError, OverflowError):
        return " ".join(map(text_of, cells))


def with_dates(rows: Iterable[Row], column: TimeColumn, tally: Tally) -> Iterator[Row]:
    """Fill in the dates of a table that shows the date only where it changes."""
    assert column.clock is not None
    day = before = None
    for number, cells in rows:
        if len(cells) > max(column.indices):
            clock = cells[column.clock]
            if text_of(cells[column.index]):
                day, before = cells[column.index], clock
            elif (now := column.since_midnight(clock)) is not None:
                if (column.since_midnight(before) or now) - now >= HALF_A_DAY:
                    raise tally.error(
                        f"the time of day passes midnight at {quoted(clock)}, and no new date is "
                        "given. Fill in the dates.",
                        number,
                    )
                cells, before = [*cells[: column.index], day, *cells[column.index + 1 :]], clock
        yield number, cells


def kind_of(cell: Cell) -> Kind:
    return _kind_of_text(cell) if isinstance(cell, str) and len(cell) < 80 else _kind_of(cell)


def _kind_of(cell: Cell) -> Kind:
    text = text_of(cell)
    if not text:
        return "empty"
    if text.replace(".", "", 1).isdecimal():
        return "number"
    if moment := iso_moment(text):
        return "zoned" if moment.tzinfo else "date" if moment.time() == time() else "stamp"
    if plain_number(cell) is not None and text.count(".") < 2:
        return "number"
    if stamp := split_stamp(text):
        return "zoned" if stamp.zone else "stamp" if stamp.clock else "date"
    if time_of_day(text) is not None:
        return "clock"
    return "number" if split_amount(text) else "text"


_kind_of_text = lru_cache(4096)(_kind_of)
"""A file's first rows are looked at for their header, their shape and their times in turn."""


def column_kind(cells: Sequence[Cell]) -> Kind:
    """Return what a column holds. Text among numbers or times counts as states and notes."""
    if _PLAIN_NUMBERS.fullmatch("\n".join(map(str, cells))):
        return "number"
    kinds = Counter(map(kind_of, cells))
    text, _ = kinds.pop("text", 0), kinds.pop("empty", 0)
    if not kinds:
        return "text" if text else "empty"
    kind = kinds.most_common(1)[0][0]
    return "stamp" if kind == "date" and kinds["stamp"] else kind


def time_columns(
    header: list[str], columns: Sequence[Sequence[Cell]], taken: Collection[int]
) -> list[TimeColumn]:
    """Return the columns that may hold the time, the likeliest first."""
    kinds = {n: column_kind(cells) for n, cells in enumerate(columns) if n not in taken}
    found = []
    for n, kind in kinds.items():
        named = is_time_name(header[n])
        clock = _clock_beside(n, kinds, header, columns)
        dated = kind in MOMENTS or (kind == "number" and _could_be_dates(columns[n]))
        if kind in (*MOMENTS, "clock") or (kind == "number" and (named or (dated and n == 0))):
            rank = (
                not dated,
                not named,
                clock is None and kind == "date",
                kind != "zoned",
                role_word(header[n]) not in _USUAL_NAMES and clock is None,
            )
            hint = _hint(header[n if clock is None else clock])
            hours = kind == "date" and clock is not None and kinds[clock] == "number"
            tail = _tail_after(max(n, clock or 0), columns) if kind != "number" else None
            found.append((rank, n, TimeColumn(n, clock, hint, (), dated, hours, tail)))
    ranked = [column for *_, column in sorted(found)]
    places = [find_role(header, words) for words in _PARTS]
    parts = [place for place in places if place is not None]
    if (
        len(parts) >= 3
        and parts == places[: len(parts)]
        and not any(column.dated for column in ranked)
    ):
        return [TimeColumn(parts[0], parts=tuple(parts))]
    if not ranked and kinds.get(0) == "number" and not any(map(is_time_name, header)):
        return [TimeColumn(0, dated=False)] if _counts_rows(columns[0]) else []
    return ranked


def lost_clock(
    column: TimeColumn, header: list[str], columns: Sequence[Sequence[Cell]], taken: Collection[int]
) -> int | None:
    """Return a column named as the time of day that cannot be read, beside one of bare dates."""
    cells = columns[column.index]
    whole = column_kind(cells) == "number" and not any((plain_number(c) or 0) % 1 for c in cells)
    days = whole and all(0 <= (plain_number(cell) or 0) < 1e8 for cell in cells) and column.dated
    if len(column.indices) > 1 or not (days or column_kind(cells) == "date"):
        return None
    beside = {column.index - 1, column.index + 1}.intersection(range(len(header))) - set(taken)
    named = (n for n in beside if role_word(header[n]) in _CLOCK_NAMES)
    return next((n for n in named if column_kind(columns[n]) in ("number", "text")), None)


def _tail_after(n: int, columns: Sequence[Sequence[Cell]]) -> int | None:
    texts = list(filter(None, map(text_of, columns[n + 1]))) if n + 1 < len(columns) else []
    return n + 1 if texts and all(map(_TAIL.fullmatch, texts)) else None


def _counts_rows(cells: Sequence[Cell]) -> bool:
    numbers = list(map(plain_number, cells))
    return numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _clock_beside(
    n: int, kinds: dict[int, Kind], header: list[str], columns: Sequence[Sequence[Cell]]
) -> int | None:
    for other in (n + 1, n - 1, *kinds) if kinds[n] == "date" else ():
        if kinds.get(other) == "clock":
            return other
    if (
        kinds[n] == "date"
        and kinds.get(n + 1) == "number"
        and role_word(header[n + 1]) in _HOUR_NAMES
    ):
        hours = {plain_number(cell) for cell in columns[n + 1]} - {None}
        # With a column of minutes beside them, the hours alone would be wrong.
        if hours <= set(range(25)) and find_role(header, _PARTS[4]) is None:
            return n + 1
    # A spreadsheet's date and time without their formats: whole days, and shares of a day.
    if (
        kinds[n] == kinds.get(n + 1) == "number"
        and is_time_name(header[n + 1])
        and _could_be_dates(columns[n])
        and all(0 <= (plain_number(cell) or 0) < 1 for cell in columns[n + 1])
        and all((plain_number(cell) or 0) % 1 == 0 for cell in columns[n])
    ):
        return n + 1
    return None


def _could_be_dates(cells: Sequence[Cell]) -> bool:
    numbers = [number for number in map(plain_number, cells) if number is not None]
    dates = sum(
        is_serial(number) or number >= 1e8 or bool(compact_moment(number)) for number in numbers
    )
    return 2 * dates > len(numbers)


def _hint(name: str) -> str:
    return split_unit(name)[1] or name.rpartition("_")[2] * ("_" in name)
