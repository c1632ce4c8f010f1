"""Scales that make the factorisation blind to the plant's units."""

import math

import numpy as np

from rdr_stream.estimation.sparse.factor import Factor, clear
from rdr_stream.jit import kernel

_SWEEPS = 10
# An unmeasured column's D cancels out of the answer, and takes digits with it if it is far from
# its neighbours' on either side. They are lost for good only when it is too large.
_UNMEASURED_SHARE = 1e-3


@kernel
def equilibrate(f: Factor) -> None:
    """Scale rows and columns so that the entries' logarithms are least (Curtis and Reid).

    Rank is judged under these scales and not under the sigmas, which may span many decades.
    """
    p, rows, columns = f.pattern, f.row_norm, f.neutral
    for e in range(len(f.jacobian)):
        size = abs(f.jacobian[e])
        f.logs[e] = math.log(size) if size != 1 and size != 0 else 0.0
    clear(columns)
    for _ in range(_SWEEPS):
        for i in range(len(rows)):
            total = count = 0.0
            for at in range(p.row_start[i], p.row_start[i + 1]):
                e = p.by_row[at]
                if f.jacobian[e] != 0:
                    total += f.logs[e] + columns[p.column[e]]
                    count += 1
            rows[i] = total / max(count, 1.0)
        moved = 0.0
        for v in range(len(columns)):
            total = count = 0.0
            for e in range(p.column_start[v], p.column_start[v + 1]):
                if f.jacobian[e] != 0:
                    total += rows[p.row[e]] - f.logs[e]
                    count += 1
            moved = max(moved, abs(total / max(count, 1.0) - columns[v]))
            columns[v] = total / max(count, 1.0)
        if moved < 0.3:
            break
    for i in range(len(rows)):
        rows[i] = math.exp(2 * rows[i])
    for v in range(len(columns)):
        columns[v] = math.exp(2 * columns[v])


@kernel
def find_clusters(f: Factor) -> None:
    """Join the rows that unmeasured columns link, by union-find. A root is its cluster's least."""
    p, parent = f.pattern, f.cluster
    for i in range(len(parent)):
        parent[i] = i
    for e in range(1, len(p.row)):
        if p.column[e] == p.column[e - 1] and f.variance[p.column[e]] == np.inf:
            a, b = p.row[e - 1], p.row[e]
            while parent[a] != parent[b]:
                if parent[a] < parent[b]:
                    a, b = b, a
                above = parent[a]
                parent[a] = parent[b]
                a = above
    for i in range(len(parent)):
        parent[i] = parent[parent[i]]


@kernel
def choose_spreads(f: Factor) -> None:
    """Give each unmeasured column a D in keeping with the measured ones around its cluster."""
    p, level = f.pattern, f.terms
    measured = True
    for v in range(len(f.spread)):
        f.spread[v] = f.variance[v]
        measured &= f.variance[v] < np.inf
    if measured:
        return
    clear(level)
    for e in range(len(p.row)):
        i, variance = p.row[e], f.variance[p.column[e]]
        if variance < np.inf:
            share = _UNMEASURED_SHARE * abs(variance) * f.jacobian[e] ** 2 / f.row_norm[i]
            level[f.cluster[i]] = max(level[f.cluster[i]], share)
    for v in range(len(f.spread)):
        if f.variance[v] == np.inf:
            e = p.column_start[v]
            around = level[f.cluster[p.row[e]]] if e < p.column_start[v + 1] else 0.0
            f.spread[v] = f.neutral[v] * (around if around > 0 else 1.0)
