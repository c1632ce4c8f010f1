"""The sparse L P L' of the matrix in `factor`, a row of L at a time (after Davis's LDL).

Rows come in the pattern's order, and an unmeasured column's unknown follows its last row. Row
pivots are then positive and the others negative, so nothing needs swapping. A pivot of zero marks
a balance that the earlier ones imply, or an unmeasured variable that they leave free; either is
dropped. No column may come sooner: the next could seem free for want of that one's other rows.
"""

import math

import numpy as np

from rdr_stream.estimation.sparse.factor import (
    ANALYSED,
    DROPPED,
    ENTRIES,
    FACTORISED,
    FULL,
    PROGRESS,
    RANK,
    REWEIGHED,
    SCALED,
    UNKNOWNS,
    Factor,
    OutOfRoom,
    clear,
    copy,
)
from rdr_stream.estimation.sparse.scaling import choose_spreads, equilibrate, find_clusters
from rdr_stream.jit import kernel

END = 2**32 - 1
"""Ends a column's list. It compares above every entry's number."""
_ZERO = 1e-10  # A pivot this small against the terms that made it is taken for rounding.


@kernel
def analyse(f: Factor) -> bool:
    """Choose the unknowns and their order. Return False if the last choice still holds.

    A new choice leaves the matrix factorised under the neutral variances.
    """
    if f.tally[PROGRESS] >= ANALYSED:
        return False
    if f.tally[PROGRESS] < SCALED:
        equilibrate(f)
    p, rows = f.pattern, len(f.rhs)
    find_clusters(f)
    copy(f.neutral, f.spread)
    clear(f.work)
    for u in range(len(f.mark)):
        f.position[u], f.first[u], f.mark[u] = -1, END, -1
    f.tally[UNKNOWNS] = f.tally[ENTRIES] = f.tally[RANK] = tried = 0
    for i in p.order:
        if not f.open[i]:
            f.tally[RANK] += _try(f, i)
            tried += 1
        for at in range(p.row_start[i], p.row_start[i + 1]):
            v = p.column[p.by_row[at]]
            if f.variance[v] == np.inf and p.last_row[v] == i:
                f.tally[RANK] -= _try(f, rows + v)
                tried += 1
    f.tally[DROPPED] = tried - f.tally[UNKNOWNS]
    f.tally[PROGRESS] = ANALYSED
    return True


@kernel
def _try(f: Factor, unknown: int) -> bool:
    """Append an unknown to the sequence, if its pivot is not zero."""
    k, begin = f.tally[UNKNOWNS], f.tally[ENTRIES]
    diagonal, touched = _scatter(f, unknown, k)
    # The row of L has entries wherever the elimination tree leads from those of the matrix.
    top = len(f.stack)
    for t in range(touched):
        u, depth = f.touched[t], 0
        while f.mark[u] != END:
            f.mark[u], f.stack[depth] = END, u
            depth += 1
            if f.first[u] == END:
                break
            u = f.owner[f.first[u]]
        for back in range(depth):
            top -= 1
            f.stack[top] = f.stack[depth - 1 - back]
    end = begin + len(f.stack) - top
    if end > len(f.entry):
        f.tally[FULL] = True
        raise OutOfRoom
    for e in range(begin, end):
        u = f.stack[top + e - begin]
        f.owner[e], f.partner[e], f.below[e], f.mark[u] = unknown, u, END, -1
    pivot, mass = _reduce(f, diagonal, begin, end)
    if not (pivot if unknown < len(f.rhs) else -pivot) > _ZERO * mass:
        return False
    for e in range(begin, end):
        u = f.partner[e]
        if f.first[u] == END:
            f.first[u] = e
        else:
            f.below[f.last[u]] = e
        f.last[u] = e
    f.sequence[k], f.position[unknown], f.reciprocal[unknown] = unknown, k, 1 / pivot
    f.begin[k + 1] = f.tally[ENTRIES] = end
    f.tally[UNKNOWNS] = k + 1
    return True


@kernel
def factorise(f: Factor) -> None:
    """Fill in the analysed factor under the true variances, unless that has been done.

    A changed variance reaches only its own rows and those above them in the elimination tree.
    """
    if f.tally[PROGRESS] >= FACTORISED:
        return
    choose_spreads(f)
    p, stale, whole = f.pattern, f.stale, f.tally[PROGRESS] < REWEIGHED
    for u in range(len(stale)):
        stale[u] = whole
    for v in range(len(f.spread)):
        if f.spread[v] != f.factorised[v]:
            f.factorised[v] = f.spread[v]
            for e in range(p.column_start[v], p.column_start[v + 1]):
                stale[p.row[e]] = True
    for k in range(f.tally[UNKNOWNS]):
        unknown = f.sequence[k]
        if not stale[unknown]:
            continue
        if f.first[unknown] != END:
            stale[f.owner[f.first[unknown]]] = True
        pivot, mass = _reduce(f, _scatter(f, unknown, k)[0], f.begin[k], f.begin[k + 1])
        if unknown >= len(f.rhs):
            f.reciprocal[unknown] = 1 / pivot if pivot < 0 else 0.0
        else:
            if not pivot > _ZERO * mass:
                pivot = _pivot_by_squares(f, k)
            f.reciprocal[unknown] = 1 / pivot if pivot > 0 else 0.0
    f.tally[PROGRESS] = FACTORISED


@kernel
def _scatter(f: Factor, unknown: int, k: int) -> tuple[float, int]:
    """Put the matrix's entries between `unknown` and the first k unknowns in `work`.

    Return the diagonal, and how many places are listed in `touched`.
    """
    p, rows = f.pattern, len(f.rhs)
    diagonal, touched = 0.0, 0
    if unknown >= rows:
        for e in range(p.column_start[unknown - rows], p.column_start[unknown - rows + 1]):
            if 0 <= f.position[p.row[e]] < k:
                f.work[p.row[e]], f.touched[touched] = f.jacobian[e], p.row[e]
                touched += 1
        return diagonal, touched
    for at in range(p.row_start[unknown], p.row_start[unknown + 1]):
        e = p.by_row[at]
        v = p.column[e]
        diagonal += f.spread[v] * f.jacobian[e] * f.jacobian[e]
        if 0 <= f.position[rows + v] < k:
            f.work[rows + v], f.touched[touched] = f.jacobian[e], rows + v
            touched += 1
    for at in range(p.product_start[unknown], p.product_start[unknown + 1]):
        own, earlier = p.product_own[at], p.product_earlier[at]
        i = p.row[earlier]
        if f.position[i] >= 0:
            f.work[i] += f.spread[p.column[own]] * f.jacobian[own] * f.jacobian[earlier]
            f.touched[touched] = i
            touched += 1
    f.row_spread[unknown] = math.sqrt(abs(diagonal))
    return diagonal, touched


@kernel
def _reduce(f: Factor, diagonal: float, begin: int, end: int) -> tuple[float, float]:
    """Turn `work` into a row of L. Return the pivot, and the size of the terms that made it."""
    work, entry, owner, below = f.work, f.entry, f.owner, f.below
    pivot, mass = diagonal, abs(diagonal)
    for e in range(begin, end):
        u = f.partner[e]
        value, work[u] = work[u], 0.0
        above = f.first[u]
        while above < begin:
            work[owner[above]] -= entry[above] * value
            above = below[above]
        entry[e] = value * f.reciprocal[u]
        pivot -= entry[e] * value
        mass += abs(entry[e] * value)
    return pivot, mass


@kernel
def _pivot_by_squares(f: Factor, k: int) -> float:
    """Work out a row's pivot as a sum of squares, where subtraction has left no digit of it.

    That happens when streams with wide sigmas join nodes that only closed valves link to the rest.
    """
    p, combination = f.pattern, f.vector
    clear(combination)
    combination[f.sequence[k]] = 1.0
    for e in range(f.begin[k + 1] - 1, -1, -1):
        combination[f.partner[e]] -= f.entry[e] * combination[f.owner[e]]
    pivot = 0.0
    for v in range(len(f.spread)):
        total = 0.0
        for e in range(p.column_start[v], p.column_start[v + 1]):
            total += f.jacobian[e] * combination[p.row[e]]
        pivot += f.spread[v] * total * total
    return pivot
