"""A table's time cells as Unix seconds."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from itertools import islice

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError
from rdr_stream.formats.files.layout.time_columns import HALF_A_DAY
from rdr_stream.formats.files.options import FileOptions, TimeFormat
from rdr_stream.formats.files.sheets.sheet import Cell, text_of
from rdr_stream.formats.files.tally import Tally, quoted
from rdr_stream.formats.files.times.autumn import offset_change, second_pass
from rdr_stream.formats.files.times.spelling import (
    are_serials,
    compact_moment,
    half_converted,
    other_epoch,
    possible_orders,
    serial_moment,
)
from rdr_stream.formats.files.times.stamps import (
    ORDERS,
    Stamp,
    day_of,
    find_zone,
    fixed_zone,
    iso_moment,
    split_stamp,
    time_of_day,
)
from rdr_stream.formats.files.values.numerals import plain_number
from rdr_stream.times import LATEST, unix_seconds

TimeCells = Callable[[Callable[[Cell, int], bool]], Iterator[tuple[int, Hashable, Cell]]]
"""Goes through the table again, and yields time cells, each with its row and its series.

Of a series' cells in one hour it may yield only the first, the last, the earliest and the latest,
unless the function that it is given holds for a cell and a row at either end.
"""

_SECONDS, _DAYS = ("seconds", 1.0), ("days", 86_400.0)
_UNITS = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), ("milliseconds", 0.001)),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), ("minutes", 60.0)),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), ("hours", 3600.0)),
    **dict.fromkeys(("d", "day", "days"), _DAYS),
}
"""Of an elapsed time, by its header's spelling: the name, and the length in seconds."""
_UNREADABLE = "times that cannot be read"
_UNDATED = datetime(2000, 1, 1)


def given_zone(name: str) -> tzinfo:
    if zone := find_zone(name):
        return zone
    raise InputError(
        f"--timezone: {quoted(name)} is not known. "
        "Give a name such as Europe/Berlin or America/Chicago, or an offset such as +01:00."
    )


class BadTime(ValueError):
    """A cell holds no usable time. The text is the reason, as the summary words it."""


@dataclass(frozen=True)
class _Elapsed:
    zero: float
    length: float

    def __call__(self, number: float) -> float:
        return self.zero + number * self.length


def _is_dated(cell: Cell) -> bool:
    return bool(iso_moment(cell) or split_stamp(text_of(cell)))


def _no_time(number: float) -> float:
    raise BadTime(_UNREADABLE)


class Clock:
    """Reads time cells. A doubt is settled when it first arises, by a look through the whole file.

    `hint` is what the column's header says in brackets: a zone, or the unit of an elapsed time.
    `start` is the moment from which elapsed times count, as the file spells it. A `typed` table
    may hold true dates beside text.
    """

    def __init__(
        self,
        options: FileOptions,
        cells: TimeCells,
        tally: Tally,
        hint: str = "",
        start: str = "",
        typed: bool = False,
    ) -> None:
        self._start = start
        self._typed = typed
        self._format = options.time_format
        self._order = self._format if self._format in ORDERS else None
        self._zone = given_zone(options.timezone) if options.timezone else find_zone(hint)
        self._unit = _UNITS.get(hint.lower(), _SECONDS)
        self._cells = cells
        self._tally = tally

    def seconds(self, cell: Cell, row: int, series: Hashable) -> float:
        """Raises BadTime."""
        moment = self._moment(cell, row)
        if self._comes_twice(moment):
            assert isinstance(moment, datetime)
            moment = moment.replace(fold=(row, series) in self._second_pass)
        return self._instant(moment)

    def sure_seconds(self, cell: Cell, row: int) -> float:
        """Return NaN unless the cell alone tells its time."""
        try:
            moment = self._moment(cell, row)
            return math.nan if self._comes_twice(moment) else self._instant(moment)
        except BadTime:
            return math.nan

    def of_counts(self, numbers: Floats) -> Floats | None:
        """Read Unix or elapsed times, with NaN for any in doubt; None for other kinds of number."""
        reader = self._number_reader
        if reader is unix_seconds:
            sizes = np.searchsorted([1e11, 1e14, 1e17], np.abs(numbers), "right")
            times = numbers / np.array([1, 1e3, 1e6, 1e9])[sizes]
        elif isinstance(reader, _Elapsed):
            with np.errstate(over="ignore"):
                times = reader.zero + numbers * reader.length
        else:
            return None
        return np.where((times >= 0) & (times < LATEST), times, np.nan)

    def _comes_twice(self, moment: datetime | float) -> bool:
        if not isinstance(moment, datetime) or moment.tzinfo:
            return False
        zone = self._local_zone
        change = 0 if isinstance(zone, timezone) else offset_change(moment, zone)
        if change < 0:
            raise BadTime(f"times that {zone} skips in spring (is --timezone right?)")
        return change > 0

    def _instant(self, moment: datetime | float) -> float:
        if isinstance(moment, datetime):
            moment = (
                moment if moment.tzinfo else moment.replace(tzinfo=self._local_zone)
            ).timestamp()
        if not 0 <= moment < LATEST:
            raise BadTime("times outside the years 1970 to 2200")
        return moment

    def _moment(self, cell: Cell, row: int) -> datetime | float:
        if isinstance(cell, str):
            cell = text_of(cell)
        if moment := iso_moment(cell):
            return moment
        try:
            is_text = isinstance(cell, str) and not cell.replace(".", "", 1).isdecimal()
            if is_text and (stamp := split_stamp(cell)):
                return self._from_stamp(stamp, cell, row)
            if (number := plain_number(cell)) is not None:
                return self._from_number(number)
            if (clock := time_of_day(str(cell))) is not None and self._only_times_of_day:
                return _UNDATED + clock
        except OverflowError:
            pass
        raise BadTime(_UNREADABLE)

    def _from_stamp(self, stamp: Stamp, text: str, row: int) -> datetime:
        order = stamp.orders[0]
        if len(stamp.orders) > 1:
            order = self._order = self._order or self._settle_order(text, row)
        day = day_of(stamp.fields, order)
        if day is None:
            raise BadTime(f"dates that do not exist when read {order}")
        moment = day + stamp.clock
        return (
            moment.replace(tzinfo=self._stated_zone(stamp.zone, moment)) if stamp.zone else moment
        )

    def _stated_zone(self, name: str, moment: datetime) -> tzinfo:
        if zone := fixed_zone(name):
            return zone
        # Letters such as CST stand for several zones, so they must be a name of the given one.
        for fold in (0, 1):
            local = moment.replace(tzinfo=self._zone, fold=fold)
            if local.tzname() == name.upper():
                return timezone(local.utcoffset() or timedelta())
        raise BadTime("times in a zone that --timezone must name, such as Europe/Berlin for CET")

    def _settle_order(self, text: str, row: int) -> TimeFormat:
        if self._typed and half_converted(self._distinct(every=False)):
            raise self._tally.error(
                f"{quoted(text)} is text, while only the dates up to the 12th of a month are true "
                "dates. A spreadsheet that does this has swapped their days and months. Use the "
                "original export or, if the dates are right, add --time-format.",
                row,
            )
        cells = self._distinct(every=False)
        stamps = (split_stamp(text_of(cell)) for cell in cells if isinstance(cell, str))
        orders = possible_orders(stamp for stamp in stamps if stamp and len(stamp.orders) > 1)
        if len(orders) > 1:
            raise self._tally.error(
                f"the date in {quoted(text)} may be {' or '.join(orders)}, and nothing else in "
                f"the file settles it. Add --time-format {' or --time-format '.join(orders)}.",
                row,
            )
        self._tally.note(f"dates were read {orders[0]} (see --time-format)")
        return orders[0]

    def _from_number(self, number: float) -> datetime | float:
        if not abs(number) < 1e20:
            raise BadTime(_UNREADABLE)
        return self._number_reader(number)

    @cached_property
    def _number_reader(self) -> Callable[[float], datetime | float]:
        if self._format in (TimeFormat.SERIAL, TimeFormat.UNIX):
            return serial_moment if self._format is TimeFormat.SERIAL else unix_seconds
        head = list(islice(self._numbers(), 200))
        if sum(compact_moment(number) is not None for number in head) > 0.9 * len(head):
            return lambda number: compact_moment(number) or -1.0
        if self._unit in (_SECONDS, _DAYS) and are_serials(self._numbers()):
            self._tally.note("times were read as a spreadsheet's days (see --time-format)")
            return serial_moment
        if 2 * sum(number < 1e8 for number in head) > len(head):
            if any(map(_is_dated, islice(self._distinct(), 200))):
                return _no_time  # Such as a count in a row of totals.
            zero = self.seconds(self._start, 0, None) if self._start else 0.0
            start = quoted(self._start) if self._start else "the start of 1970"
            unit, length = self._unit
            self._tally.note(f"times are small numbers, and were counted in {unit} from {start}")
            return _Elapsed(zero, length)
        if epoch := other_epoch(head):
            self._tally.note(f"times were read as {epoch.name}, in UTC (see --time-format)")
            return epoch.seconds
        return unix_seconds

    @cached_property
    def _only_times_of_day(self) -> bool:
        """A record of less than a day may do without dates, if it does not pass midnight."""
        latest: dict[Hashable, timedelta] = {}
        for row, series, cell in self._cells(lambda cell, row: False):
            clock = time_of_day(text := text_of(cell))
            if clock is None and _is_dated(cell):
                return False
            if clock is not None:
                if abs(clock - latest.get(series, clock)) >= HALF_A_DAY:
                    raise self._tally.error(
                        f"the times have no dates, and seem to pass midnight at {quoted(text)}. "
                        'Add a column "date".',
                        row,
                    )
                latest[series] = clock
        self._tally.note(f"times have no date, and were put on {_UNDATED.date()}")
        return True

    def _distinct(self, every: bool = True) -> Iterator[Cell]:
        previous = None
        for _, _, cell in self._cells(lambda cell, row: every):
            if cell != previous:
                previous = cell
                yield cell

    def _numbers(self) -> Iterator[float]:
        return (number for number in map(plain_number, self._distinct()) if number is not None)

    @cached_property
    def _local_zone(self) -> tzinfo:
        if self._zone is None:
            self._tally.note("times name no zone, and were read as UTC (see --timezone)")
        return self._zone or UTC

    @cached_property
    def _second_pass(self) -> set[tuple[int, Hashable]]:
        return second_pass(self._local_times(), self._local_zone, self._tally)

    def _local_times(self) -> Iterator[tuple[int, Hashable, datetime]]:
        unsure = self._cells(lambda cell, row: math.isnan(self.sure_seconds(cell, row)))
        for row, series, cell in unsure:
            try:
                moment = self._moment(cell, row)
            except BadTime:
                continue
            if isinstance(moment, datetime) and moment.tzinfo is None:
                yield row, series, moment
