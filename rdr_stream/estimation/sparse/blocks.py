"""Cut a plant into blocks of neighbouring sensors."""

from collections import deque

import numpy as np

from rdr_stream.arrays import Ints
from rdr_stream.estimation.sparse.layout import Layout


def cut_into_blocks(layout: Layout, most: int) -> Ints:
    """Number each sensor's block. A block grows, a balance at a time, to `most` sensors."""
    p = layout.pattern
    sensors = np.bincount(layout.column, minlength=p.columns).tolist()
    columns, row_start = p.column[p.by_row].tolist(), p.row_start.tolist()
    rows, column_start = p.row.tolist(), p.column_start.tolist()
    owner, seen = [-1] * p.columns, [False] * p.rows
    for seed in range(p.rows):
        waiting, size = deque([seed]), 0
        while waiting:
            row = waiting.popleft()
            if seen[row]:
                continue
            seen[row], own = True, columns[row_start[row] : row_start[row + 1]]
            added = sum(sensors[v] for v in own if owner[v] < 0)
            if size + added > most or any(owner[v] not in (-1, seed) for v in own):
                continue
            size += added
            for v in own:
                if owner[v] < 0:
                    owner[v] = seed
                    waiting.extend(rows[column_start[v] : column_start[v + 1]])
    labels = np.array(owner, np.int64)[layout.column]
    return np.unique(np.where(labels < 0, p.rows + layout.column, labels), return_inverse=True)[1]
