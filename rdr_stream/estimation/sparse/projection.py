"""Move targets onto the balances with a finished factor, and check that they close."""

import math

from rdr_stream.arrays import Floats
from rdr_stream.estimation.sparse.factor import ENTRIES, Factor, clear, copy
from rdr_stream.jit import kernel

_PASSES = 8
_CLOSED = 1e-13
CONTRADICTED = 1e-6
"""A balance missed by this share of its terms is not missed by rounding."""


@kernel
def project(f: Factor, target: Floats, rhs_share: float) -> None:
    """Set `x`, `multipliers` and `pull`. A share of zero solves J x = 0 in place of J x = b."""
    _project(f, target, rhs_share, len(target))


@kernel
def covary(f: Factor, column: int, scratch: Floats) -> None:
    """Leave in `x` the covariance of every column's estimate with this one's.

    That is how the solution answers a unit force on the column. `pull` then holds minus the
    derivative of this estimate by each other column's target.
    """
    clear(scratch)
    if f.variance[column] < math.inf:
        scratch[column] = f.variance[column]
    _project(f, scratch, 0.0, column)


@kernel
def _project(f: Factor, target: Floats, rhs_share: float, forced: int) -> None:
    """Each further pass removes what rounding left of the imbalance."""
    p, rows, vector = f.pattern, len(f.rhs), f.vector
    copy(target, f.x)
    clear(f.multipliers)
    clear(f.pull)
    previous = math.inf
    for attempt in range(_PASSES):
        _imbalance(f, f.x, rhs_share)
        if attempt > 0:
            error = 0.0
            for i in range(rows):
                if f.position[i] >= 0:
                    error = max(error, abs(vector[i]) / (f.terms[i] + 1e-6 * f.row_spread[i]))
            if not _CLOSED < error < previous:
                break
            previous = error
        for v in range(len(f.x)):
            vector[rows + v] = (v == forced) - f.pull[v]
        _substitute(f)
        for i in range(rows):
            f.multipliers[i] += vector[i]
        for v in range(len(f.x)):
            pull = 0.0
            for e in range(p.column_start[v], p.column_start[v + 1]):
                pull += f.jacobian[e] * vector[p.row[e]]
            f.pull[v] += pull
            f.x[v] -= f.spread[v] * pull + vector[rows + v]


@kernel
def _imbalance(f: Factor, x: Floats, rhs_share: float) -> None:
    """Put each row's residual in `vector`, and the size of its terms in `terms`."""
    p = f.pattern
    for i in range(len(f.terms)):
        residual = -rhs_share * f.rhs[i]
        size = abs(residual)
        for at in range(p.row_start[i], p.row_start[i + 1]):
            term = f.jacobian[p.by_row[at]] * x[p.column[p.by_row[at]]]
            residual, size = residual + term, size + abs(term)
        f.vector[i], f.terms[i] = residual, size


@kernel
def _substitute(f: Factor) -> None:
    """Solve L P L' y = `vector` in place. Dropped unknowns come out as zero."""
    vector, owner, partner, entry = f.vector, f.owner, f.partner, f.entry
    for e in range(f.tally[ENTRIES]):
        vector[owner[e]] -= entry[e] * vector[partner[e]]
    for u in range(len(vector)):
        vector[u] = vector[u] * f.reciprocal[u] if f.position[u] >= 0 else 0.0
    for e in range(f.tally[ENTRIES] - 1, -1, -1):
        vector[partner[e]] -= entry[e] * vector[owner[e]]


@kernel
def unclosed_row(f: Factor, x: Floats, share: float) -> int:
    """Return the row that x misses by most, or -1 if all close to this share of their terms."""
    _imbalance(f, x, 1.0)
    # A row that the others imply inherits their rounding, however small its own terms are.
    largest = 0.0
    for i in range(len(f.rhs)):
        largest = max(largest, f.terms[i] ** 2 / f.row_norm[i])
    worst, excess = -1, 1.0
    for i in range(len(f.rhs)):
        if f.open[i] or f.vector[i] == 0:
            continue
        if not math.isfinite(f.vector[i]):
            return i
        allowed = share * f.terms[i] + 1e-12 * math.sqrt(largest * f.row_norm[i])
        if f.position[i] >= 0:
            allowed += share * f.row_spread[i]
        if abs(f.vector[i]) > excess * allowed:
            worst, excess = i, abs(f.vector[i]) / allowed
    return worst
