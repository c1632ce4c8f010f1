"""The storage of one sparse factorisation, and what says whether it is up to date.

Every problem here comes down to: move targets t as little as their variances D allow, until
J x = b. With B the columns of J that are unmeasured,

    | J D J'  B | | multipliers |   | J t - b |
    | B'      0 | |      y      | = |    0    |        x = t - D J' multipliers - y

where an unmeasured column may have any finite D: y makes up the difference. The *unknowns* are
the rows' multipliers, numbered first, and then one y a column. The matrix is factorised as L P L'.

Invariant: a factor is a function of its inputs alone. Work is skipped only where the inputs
are the same bit for bit, so no result depends on what was solved before. The one exception,
`refining`, never reaches from one scan into the next.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Places
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.pattern import Pattern
from rdr_stream.jit import kernel

Returned = TypeVar("Returned")

# Places in `Factor.tally`.
PROGRESS, UNKNOWNS, ENTRIES, RANK, DROPPED, OUTLASTED, FULL = range(7)
# How far the work has come for the present inputs. REWEIGHED is factorised for other variances.
NOTHING, SCALED, ANALYSED, REWEIGHED, FACTORISED, INVERTED = range(6)
_GROWING = "owner partner entry below inverse"


class OutOfRoom(Exception):
    """L has outgrown its arrays. Kernels cannot enlarge them; `run` does."""


class Factor(Bundle):
    pattern: Pattern
    tally: Ints

    # The inputs. Change them through `set_balances`, `set_open` and `set_variance`.
    jacobian: Floats
    rhs: Floats
    open: Bools
    """Rows that are left out."""
    variance: Floats
    """Infinite for an unmeasured column."""

    # From `scaling`.
    neutral: Floats
    row_norm: Floats
    """Variances under which all entries weigh about alike, and what an entry then weighs."""
    spread: Floats
    """The finite D in use."""
    row_spread: Floats
    cluster: Places
    """For each row, one that stands for all those that unmeasured columns link to it."""

    # L, row by row. Its columns are linked lists, because they grow while the order is chosen.
    sequence: Places
    position: Ints
    """The unknowns in their order, and each one's place in it: -1 if it is open or dependent."""
    begin: Ints
    owner: Places
    partner: Places
    entry: Floats
    first: Places
    last: Places
    below: Places
    reciprocal: Floats
    """Of each unknown's pivot."""
    factorised: Floats
    """The D that L stands for."""
    inverse: Floats
    """The matrix's inverse, wherever L has an entry."""

    # The latest projection.
    x: Floats
    multipliers: Floats
    pull: Floats
    """J' multipliers."""

    # Scratch. `work` is all zeros between uses.
    work: Floats
    vector: Floats
    terms: Floats
    logs: Floats
    stale: Bools
    touched: Places
    mark: Ints
    stack: Places

    def __init__(self, pattern: Pattern) -> None:
        rows, columns, entries = pattern.rows, pattern.columns, len(pattern.row)
        self.pattern = pattern
        self.allocate(7, "tally")
        self.allocate(entries, "jacobian logs")
        self.allocate(rows, "rhs open row_norm row_spread cluster multipliers terms")
        self.allocate(columns, "variance neutral spread factorised x pull")
        self.allocate(rows + columns + 1, "sequence position begin first last reciprocal")
        self.allocate(rows + columns, "work vector stale mark stack")
        widest = np.diff(pattern.product_start + pattern.row_start).max(initial=0)
        self.allocate(max(widest, rows), "touched")
        self.allocate(len(pattern.product_own) + entries + 1, _GROWING)


def run(factors: Iterable[Factor], function: Callable[..., Returned], *arguments: Any) -> Returned:
    """Call a kernel that may analyse these factors, and that can be called again if it must."""
    while True:
        try:
            return function(*arguments)
        except OutOfRoom:
            full = next(factor for factor in factors if factor.tally[FULL])
            full.tally[FULL] = False
            full.allocate(2 * len(full.entry), _GROWING)


@kernel
def set_balances(f: Factor, jacobian: Floats, rhs: Floats, refining: bool) -> None:
    """While `refining` one solution, an analysis that dropped nothing outlasts small changes."""
    progress, lasting = f.tally[PROGRESS], refining and f.tally[DROPPED] == 0
    if f.tally[OUTLASTED] and not lasting:
        progress = NOTHING
    for e in range(len(jacobian)):
        if f.jacobian[e] != jacobian[e]:
            small = lasting and abs(jacobian[e] - f.jacobian[e]) < 0.1 * abs(jacobian[e])
            progress = min(progress, ANALYSED if small else NOTHING)
            f.jacobian[e], f.tally[OUTLASTED] = jacobian[e], True
    f.tally[PROGRESS] = progress
    f.tally[OUTLASTED] &= progress != NOTHING
    for i in range(len(rhs)):
        f.rhs[i] = rhs[i]


@kernel
def set_open(f: Factor, leading: Bools) -> None:
    """Leave out those of the first rows that are marked, and no others."""
    for i in range(len(f.open)):
        wanted = i < len(leading) and leading[i]
        if f.open[i] != wanted:
            f.open[i] = wanted
            f.tally[PROGRESS] = min(f.tally[PROGRESS], SCALED)


@kernel
def set_variance(f: Factor, variance: Floats) -> None:
    progress = f.tally[PROGRESS]
    for v in range(len(variance)):
        if f.variance[v] != variance[v]:
            unmeasured = f.variance[v] == np.inf or variance[v] == np.inf
            progress = min(progress, SCALED if unmeasured else REWEIGHED)
            f.variance[v] = variance[v]
    f.tally[PROGRESS] = progress


@kernel
def copy(source: Floats, destination: Floats) -> None:
    """numba takes seconds to compile `destination[:] = source`."""
    for i in range(len(source)):
        destination[i] = source[i]


@kernel
def clear(array: Floats) -> None:
    for i in range(len(array)):
        array[i] = 0.0
