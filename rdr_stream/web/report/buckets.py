"""A table of any length, summarised in fixed memory."""

import math

import numpy as np

from rdr_stream.arrays import Floats


class Buckets:
    """Each bucket keeps, for `span` consecutive rows, every column's extremes, sum and count.

    When the buckets run out, neighbours merge and the span doubles. Extremes survive any number of
    merges, so one wild sample in millions still shows. NaN is left out.
    """

    def __init__(self, capacity: int, width: int) -> None:
        shape = (capacity - capacity % 2, width)
        self.rows = 0
        self.span = 1
        self._tables = {
            np.fmin: np.full(shape, np.nan),
            np.fmax: np.full(shape, np.nan),
            np.add: np.zeros((*shape, 2)),
        }

    def add(self, rows: Floats) -> None:
        while self.rows + len(rows) > self.span * len(self._tables[np.add]):
            self._merge_neighbours()
        buckets, starts = np.unique((self.rows + np.arange(len(rows))) // self.span, True)
        known = ~np.isnan(rows)
        sums_and_counts = np.stack([np.where(known, rows, 0.0), known], axis=-1)
        for combine, table in self._tables.items():
            source = sums_and_counts if combine is np.add else rows
            table[buckets] = combine(table[buckets], combine.reduceat(source, starts))
        self.rows += len(rows)

    def _merge_neighbours(self) -> None:
        for combine, table in self._tables.items():
            half = len(table) // 2
            table[:half] = combine(table[0::2], table[1::2])
            table[half:] = 0.0 if combine is np.add else np.nan
        self.span *= 2

    def __len__(self) -> int:
        return -(-self.rows // self.span)

    def least(self, columns: slice | int) -> Floats:
        return self._tables[np.fmin][: len(self), columns]

    def most(self, columns: slice | int) -> Floats:
        return self._tables[np.fmax][: len(self), columns]

    def count(self, columns: slice | int) -> Floats:
        return self._tables[np.add][: len(self), columns, 1]

    def mean(self, columns: slice | int) -> Floats:
        return ratio(self._tables[np.add][: len(self), columns, 0], self.count(columns))


class Moments:
    """The mean and the root mean square of each column over all rows, with NaN left out."""

    def __init__(self, width: int) -> None:
        self._count, self._sum, self._squares = np.zeros((3, width))

    def add(self, rows: Floats) -> None:
        self._count += np.count_nonzero(~np.isnan(rows), axis=0)
        self._sum += np.nansum(rows, axis=0)
        self._squares += np.nansum(rows**2, axis=0)

    @property
    def mean(self) -> Floats:
        return ratio(self._sum, self._count)

    @property
    def rms(self) -> Floats:
        return np.sqrt(ratio(self._squares, self._count))


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, with NaN where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom != 0)


def shortened(numbers: Floats, detail: float) -> list[float]:
    """Round to a thousandth of `detail`. More digits cannot be seen, and treble the file."""
    if not 0 < detail < math.inf:
        return numbers.tolist()
    return np.round(numbers, 3 - math.floor(math.log10(detail))).tolist()
