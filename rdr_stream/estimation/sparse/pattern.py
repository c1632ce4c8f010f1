"""Where a Jacobian has entries, and the order in which to eliminate its rows."""

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.ordering import elimination_ranks

PROBES = 3


class Pattern(Bundle):
    """The pattern of J and of J D J' for a diagonal D. It never changes, so factors share it."""

    column_start: Ints
    row: Ints
    column: Ints
    """Each entry's place. Entries are numbered column by column."""
    row_start: Ints
    by_row: Ints
    order: Ints
    last_row: Ints
    """Each column's, in that order."""
    product_start: Ints
    product_own: Ints
    product_earlier: Ints
    """For each row, the pairs of an entry of its own and one of an earlier row in its column."""
    noise: Floats
    """Fixed random numbers, for probing what the structure allows."""

    def __init__(self, rows: int, indptr: Ints, indices: Ints) -> None:
        self.rows, self.columns = rows, len(indptr) - 1
        self.column_start, self.row = indptr, indices
        lengths = np.diff(self.column_start)
        self.column = np.repeat(np.arange(self.columns), lengths)
        self.by_row = np.argsort(self.row, kind="stable")
        self.row_start = np.searchsorted(self.row[self.by_row], np.arange(rows + 1))

        partners = lengths[self.column[self.by_row]]
        own = np.repeat(self.by_row, partners)
        within = np.arange(len(own)) - np.repeat(np.cumsum(partners) - partners, partners)
        other = self.column_start[self.column[own]] + within
        rank = elimination_ranks(rows, self.row[own], self.row[other])
        self.order = np.argsort(rank)
        latest = np.zeros(self.columns, np.int64)
        np.maximum.at(latest, self.column, rank[self.row])
        self.last_row = self.order[latest] if rows else latest
        earlier = rank[self.row[other]] < rank[self.row[own]]
        self.product_own, self.product_earlier = own[earlier], other[earlier]
        self.product_start = np.searchsorted(self.row[self.product_own], np.arange(rows + 1))
        self.noise = noise(PROBES * self.columns + rows)


def noise(size: int, seed: int = 0) -> Floats:
    """Return repeatable numbers of either sign, none of them near zero."""
    drawn = np.random.default_rng(seed).uniform(-1, 1, size)
    return drawn + np.copysign(0.5, drawn)
