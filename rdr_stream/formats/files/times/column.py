"""A block's column of times, with one look at the calendar for each hour in it.

Cells that differ only in their minutes and seconds lie that far apart, unless the clocks change
among them. So the clock reads the earliest and the latest of each such group, and where these bear
the rule out, the rest follow by addition. That serves every spelling of a date and every zone.
"""

from collections.abc import Callable, Iterator

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.formats.files.layout.time_columns import TimeColumn
from rdr_stream.formats.files.options import DecimalMark
from rdr_stream.formats.files.sheets.sheet import Block, Cell, firsts, whole_rows
from rdr_stream.formats.files.times.clock import BadTime, Clock

_MICROSECONDS = 10**6


def time_cells(block: Block, column: TimeColumn, places: Ints) -> Iterator[Cell]:
    if len(column.indices) == 1:
        return iter(block.cells(column.index, places))
    rows = whole_rows(block, places, column.indices)
    return (column.cell(dict(zip(column.indices, row, strict=True))) for row in rows)


def read_times(
    block: Block, column: TimeColumn, clock: Clock, tags: Ints | None
) -> tuple[Floats, dict[int, str]]:
    """Return each row's time, and by its place the reason for each that is NaN."""
    if not block.rows.size:
        return np.zeros(0), {}
    times = _counts(block, column, clock)
    if times is None:
        times = _by_hours(block, column, clock)
    reasons = {}
    places = np.flatnonzero(np.isnan(times))
    for place, cell in zip(places.tolist(), time_cells(block, column, places), strict=True):
        series = column.index if tags is None else tags.item(place)
        try:
            times[place] = clock.seconds(cell, block.rows.item(place), series)
        except BadTime as reason:
            reasons[place] = str(reason)
    return times, reasons


def landmarks(
    block: Block, column: TimeColumn, tags: Ints | None, whole: Callable[[Cell, int], bool]
) -> Ints:
    """Return the places that show a block's course: the ends of each series' hours.

    An hour keeps all its rows if `whole` holds for the cell and row at either end.
    """
    groups, past = _groups(block, column)
    ends = np.concatenate(_ends(groups, past))
    wanted = map(whole, time_cells(block, column, ends), block.rows[ends].tolist())
    kept = np.isin(groups, groups[ends[np.fromiter(wanted, bool)]])
    if tags is not None:
        groups = firsts(groups * (tags.max() + 1) + tags)[1]
    kept[np.concatenate([*_ends(groups, past), *_ends(groups, np.zeros_like(past))])] = True
    return np.flatnonzero(kept)


def _counts(block: Block, column: TimeColumn, clock: Clock) -> Floats | None:
    """Read a column that starts with a number, if such numbers lie evenly on the calendar."""
    if len(column.indices) > 1:
        return None
    if np.isnan(block.take(np.zeros(1, np.int64)).numbers(column.index, DecimalMark.POINT)[0]):
        return None
    return clock.of_counts(block.numbers(column.index, DecimalMark.POINT))


def _by_hours(block: Block, column: TimeColumn, clock: Clock) -> Floats:
    groups, past = _groups(block, column)
    earliest, latest = _ends(groups, past)
    starts = _starts(block, column, clock, earliest, past)
    longer = np.flatnonzero(past[latest] > past[earliest])
    differ = _starts(block, column, clock, latest[longer], past) != starts[longer]
    starts[longer[differ]] = np.nan
    return (starts[groups] + past) / _MICROSECONDS


def _starts(block: Block, column: TimeColumn, clock: Clock, places: Ints, past: Ints) -> Floats:
    """Return the microsecond at which each of these cells' hours starts, or NaN."""
    times = map(clock.sure_seconds, time_cells(block, column, places), block.rows[places].tolist())
    return np.rint(np.fromiter(times, float) * _MICROSECONDS) - past[places]


def _groups(block: Block, column: TimeColumn) -> tuple[Ints, Ints]:
    """Number the hours in the order of their first rows, and say how far each row is into its."""
    finest = column.index if column.clock is None else column.clock
    groups, past = block.hours(finest)
    groups = firsts(groups)[1]
    for other in set(column.indices) - {finest}:
        texts, codes = block.texts(other)
        groups = firsts(groups * len(texts) + codes)[1]
    return groups, past


def _ends(groups: Ints, past: Ints) -> tuple[Ints, Ints]:
    """Return the place of each group's earliest row, and of its latest."""
    size = len(groups)
    ranks = past * size + np.arange(size)
    low, high = (np.full(groups.max() + 1, start) for start in (ranks.max(), 0))
    np.minimum.at(low, groups, ranks)
    np.maximum.at(high, groups, ranks)
    return low % size, high % size
