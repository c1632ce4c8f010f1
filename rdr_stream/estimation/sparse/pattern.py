"""Where a Jacobian has entries, and the order in which to eliminate its rows."""

import numpy as np

from rdr_stream.arrays import Floats, Ints, Places
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.ordering import elimination_ranks

PROBES = 3


class Pattern(Bundle):
    """The pattern of J and of J D J' for a diagonal D. It never changes, so factors share it."""

    column_start: Places
    row: Places
    column: Places
    """Each entry's place. Entries are numbered column by column."""
    row_start: Places
    by_row: Places
    order: Ints
    last_row: Ints
    """Each column's, in that order."""
    product_start: Places
    product_own: Places
    product_earlier: Places
    """For each row, the pairs of an entry of its own and one of an earlier row in its column."""
    noise: Floats
    """Fixed random numbers, for probing what the structure allows."""

    def __init__(self, rows: int, indptr: Ints, row: Ints) -> None:
        self.rows, self.columns = rows, len(indptr) - 1
        lengths = np.diff(indptr)
        column, by_row = np.repeat(np.arange(self.columns), lengths), np.argsort(row, kind="stable")
        row_start = np.searchsorted(row[by_row], np.arange(rows + 1))
        self.column_start, self.row, self.column = _places(indptr), _places(row), _places(column)
        self.row_start, self.by_row = _places(row_start), _places(by_row)

        partners = lengths[column[by_row]]
        own = np.repeat(by_row, partners)
        within = np.arange(len(own)) - np.repeat(np.cumsum(partners) - partners, partners)
        other = indptr[column[own]] + within
        rank = elimination_ranks(rows, row[own], row[other])
        self.order = np.argsort(rank)
        latest = np.zeros(self.columns, np.int64)
        np.maximum.at(latest, column, rank[row])
        self.last_row = self.order[latest] if rows else latest
        earlier = rank[row[other]] < rank[row[own]]
        self.product_own, self.product_earlier = _places(own[earlier]), _places(other[earlier])
        self.product_start = _places(np.searchsorted(row[own[earlier]], np.arange(rows + 1)))
        self.noise = noise(PROBES * self.columns + rows)


def _places(indices: Ints) -> Places:
    return indices.astype(np.uint32)


def noise(size: int, seed: int = 0) -> Floats:
    """Return repeatable numbers of either sign, none of them near zero."""
    drawn = np.random.default_rng(seed).uniform(-1, 1, size)
    return drawn + np.copysign(0.5, drawn)
