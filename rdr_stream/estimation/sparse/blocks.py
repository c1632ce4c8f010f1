"""Cut a plant into blocks of neighbouring sensors, so that dense work on them scales linearly."""

from collections import deque
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Ints
from rdr_stream.estimation.sparse.layout import Layout


class Blocks(NamedTuple):
    block: Ints
    """Each sensor's."""
    members: Ints
    start: Ints
    """Block b has the sensors `members[start[b]:start[b + 1]]`."""
    cut: Bools
    """The rows that join two blocks. Without them, the blocks are plants of their own."""


def cut_into_blocks(layout: Layout, most: int) -> Blocks:
    """Grow each block, a balance at a time, to `most` sensors. One variable's are never parted."""
    p = layout.pattern
    sensors = np.bincount(layout.column, minlength=p.columns).tolist()
    columns, row_start = p.column[p.by_row].tolist(), p.row_start.tolist()
    rows, column_start = p.row.tolist(), p.column_start.tolist()
    owner, seen, cut = [-1] * p.columns, [False] * p.rows, np.zeros(p.rows, bool)
    for seed in range(p.rows):
        waiting, size = deque([seed]), 0
        while waiting:
            row = waiting.popleft()
            if seen[row]:
                continue
            seen[row], own = True, columns[row_start[row] : row_start[row + 1]]
            added = sum(sensors[v] for v in own if owner[v] < 0)
            if size + added > most or any(owner[v] not in (-1, seed) for v in own):
                cut[row] = True
                continue
            size += added
            for v in own:
                if owner[v] < 0:
                    owner[v] = seed
                    waiting.extend(rows[column_start[v] : column_start[v + 1]])
    labels = np.array(owner, np.int64)[layout.column]
    block = np.unique(np.where(labels < 0, p.rows + layout.column, labels), return_inverse=True)[1]
    members = np.argsort(block, kind="stable")
    return Blocks(block, members, np.searchsorted(block[members], np.arange(block.max() + 2)), cut)
