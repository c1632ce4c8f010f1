"""Finding the columns that hold the time."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Literal

from rdr_stream.formats.files.names import is_time_name, role_word, split_unit
from rdr_stream.formats.files.numerals import plain_number
from rdr_stream.formats.files.sheets import Cell, text_of
from rdr_stream.formats.files.stamps import is_clock, iso_moment, split_stamp

Kind = Literal["zoned", "stamp", "date", "clock", "number", "text", "empty"]

MOMENTS: tuple[Kind, ...] = ("zoned", "stamp", "date")
_USUAL_NAMES = ("time", "timestamp", "datetime")


@dataclass(frozen=True, slots=True)
class TimeColumn:
    index: int
    clock: int | None = None
    """The column of the time of day, where that stands apart from the date."""
    hint: str = ""

    def cell(self, cells: Sequence[Cell]) -> Cell:
        day = cells[self.index]
        if self.clock is None:
            return day
        clock = cells[self.clock]
        if not text_of(clock):
            return text_of(day) and f"{day} with no time of day"
        if isinstance(day, datetime):
            return day + clock if isinstance(clock, timedelta) else f"{day.date()} {clock}"
        if ":" not in str(clock):
            days, share = plain_number(day), plain_number(clock)
            if days is not None and share is not None:
                return days + share
        return f"{text_of(day)} {text_of(clock)}"


def kind_of(cell: Cell) -> Kind:
    text = text_of(cell)
    if not text:
        return "empty"
    if moment := iso_moment(text):
        return "zoned" if moment.tzinfo else "date" if moment.time() == time() else "stamp"
    if plain_number(cell) is not None and text.count(".") < 2:
        return "number"
    if stamp := split_stamp(text):
        return "zoned" if stamp.zone else "stamp" if stamp.clock else "date"
    return "clock" if is_clock(text) else "text"


def column_kind(cells: Sequence[Cell]) -> Kind:
    """Return what a column holds. Text among numbers or times counts as states and notes."""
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
        if kind == "number" and not named and (n > 0 or not _could_be_dates(columns[n])):
            continue
        if kind == "number" or kind in MOMENTS:
            rank = (
                not named,
                clock is None and kind == "number" and not _could_be_dates(columns[n]),
                clock is None and kind == "date",
                kind != "zoned",
                role_word(header[n]) not in _USUAL_NAMES and clock is None,
            )
            found.append(
                (rank, n, TimeColumn(n, clock, _hint(header[n if clock is None else clock])))
            )
    return [column for *_, column in sorted(found)]


def _clock_beside(
    n: int, kinds: dict[int, Kind], header: list[str], columns: Sequence[Sequence[Cell]]
) -> int | None:
    for other in (n + 1, n - 1, *kinds) if kinds[n] == "date" else ():
        if kinds.get(other) == "clock":
            return other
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
    return all(25_569 <= number < 73_051 or number >= 1e8 for number in numbers)


def _hint(name: str) -> str:
    return split_unit(name)[1] or name.rpartition("_")[2] * ("_" in name)
