"""Settling from a whole column what one timestamp cannot tell: 01/03/26, or 46082.5."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from rdr_stream.formats.files.options import TimeFormat
from rdr_stream.formats.files.times.stamps import ORDERS, Stamp, day_of, split_stamp

Days = dict[tuple[int, int, int], tuple[timedelta, timedelta]]
"""The earliest and the latest time of day under each date."""

_ENOUGH_DAYS = 60
_OVERNIGHT = timedelta(hours=12)
_SERIAL_DAYS = (25_569, 73_051)
"""1970 to 2099, as a spreadsheet counts days."""
_SERIAL_ZERO = datetime(1899, 12, 30)
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Epoch(NamedTuple):
    name: str
    per_second: int
    seconds_to_1970: int

    def seconds(self, count: float) -> float:
        return round(count / self.per_second - self.seconds_to_1970, 4)


_EPOCHS = (
    Epoch("LabVIEW's seconds since 1904", 1, 2_082_844_800),
    Epoch("Windows file times", 10**7, 11_644_473_600),
    Epoch(".NET ticks", 10**7, 62_135_596_800),
)
_RECENT = (946_684_800, 2_524_608_000)
"""2000 to 2049, in Unix seconds."""


def possible_orders(stamps: Iterable[Stamp]) -> list[TimeFormat]:
    """Return the orders of day, month and year that fit best; one, if the stamps settle it."""
    days: Days = {}
    allowed = set(ORDERS)
    dotted = True
    for stamp in stamps:
        early, late = days.get(stamp.fields, (stamp.clock, stamp.clock))
        days[stamp.fields] = min(early, stamp.clock), max(late, stamp.clock)
        allowed.intersection_update(stamp.orders)
        dotted &= stamp.dotted
        if len(days) > _ENOUGH_DAYS and len(_most_valid(days, ORDERS[:2])) == 1:
            break
    orders = _most_valid(days, [order for order in ORDERS if order in allowed])
    nights = {order: _nights(days, order) for order in orders}
    orders = [order for order in orders if nights[order] == max(nights.values())]
    # A two-digit year is rarely first, so that is weighed only where the dates lie closer for it.
    if TimeFormat.YEAR_FIRST in orders[1:] and _span(days, orders[-1]) >= _span(days, orders[0]):
        orders.pop()
    if dotted and TimeFormat.DAY_FIRST in orders and TimeFormat.MONTH_FIRST in orders:
        orders.remove(TimeFormat.MONTH_FIRST)
    different = {tuple(day_of(fields, order) for fields in days) for order in orders}
    return orders if len(different) > 1 else orders[:1]


def half_converted(cells: Iterable[object]) -> bool:
    """Tell whether a spreadsheet took 01/03 for 3 January, and left 13/03 as text."""
    swapped = False
    for cell in cells:
        if isinstance(cell, datetime):
            if cell.day > 12:
                return False
            swapped |= cell.day != cell.month
        elif (stamp := split_stamp(str(cell).strip())) and max(stamp.fields[:2]) <= 12:
            return False
    return swapped


def _most_valid(days: Days, orders: Iterable[TimeFormat]) -> list[TimeFormat]:
    valid = {order: sum(day_of(fields, order) is not None for fields in days) for order in orders}
    return [order for order in valid if valid[order] == max(valid.values())]


def _spells(days: Days, order: TimeFormat) -> list[tuple[datetime, datetime]]:
    starts = ((day_of(fields, order), *clocks) for fields, clocks in days.items())
    return sorted(
        (day + early, day + late) for day, early, late in starts if day and day.year < 2200
    )


def _nights(days: Days, order: TimeFormat) -> int:
    """Count the midnights that the readings run through. A wrong order puts a month there."""
    spells = pairwise(_spells(days, order))
    return sum(start - end <= _OVERNIGHT for (_, end), (start, _) in spells)


def _span(days: Days, order: TimeFormat) -> timedelta:
    spells = _spells(days, order)
    return spells[-1][1] - spells[0][0] if spells else timedelta()


def is_serial(number: float) -> bool:
    return _SERIAL_DAYS[0] <= number < _SERIAL_DAYS[1]


def other_epoch(numbers: list[float]) -> Epoch | None:
    """Tell counts that are no Unix times. As such, they would lie around 1974, 1990 or 2090."""
    for epoch in _EPOCHS:
        recent = sum(_RECENT[0] <= epoch.seconds(number) < _RECENT[1] for number in numbers)
        if 2 * recent > len(numbers):
            return epoch
    return None


def are_serials(numbers: Iterable[float]) -> bool:
    """Tell spreadsheet days from seconds since the start of a run, which soon leave their range."""
    inside = outside = 0
    for number in numbers:
        if is_serial(number):
            inside += 1
        else:
            outside += 1
            if outside > 100 + inside:
                break
    return inside > 4 * outside


def serial_moment(days: float) -> datetime:
    """Read a spreadsheet's count of days, and undo the rounding of its last digit."""
    seconds = days * 86_400
    decimals = len(repr(days).partition(".")[2])
    whole = abs(seconds - round(seconds)) <= 86_400 * 10.0**-decimals / 2 + 1e-5
    return _SERIAL_ZERO + timedelta(
        milliseconds=round(seconds) * 1000 if whole else round(seconds * 1000)
    )


def compact_moment(number: float) -> datetime | None:
    """Read 20260301, 202603010800 or 20260301080000."""
    digits = f"{number:.0f}"
    if number % 1 or len(digits) not in _COMPACT or not "1970" <= digits[:4] < "2100":
        return None
    try:
        moment = datetime.strptime(digits, _COMPACT[len(digits)])
    except ValueError:
        return None
    return moment
