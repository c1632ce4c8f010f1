"""What the balances can see, and how well: classes by random probes, variances by Takahashi."""

import math

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.elimination import END, analyse, factorise
from rdr_stream.estimation.sparse.factor import (
    ENTRIES,
    INVERTED,
    PROGRESS,
    UNKNOWNS,
    Factor,
    clear,
)
from rdr_stream.estimation.sparse.pattern import PROBES
from rdr_stream.estimation.sparse.projection import project
from rdr_stream.jit import kernel

_FAINT = 1e-8  # Probes are of size 1, so an answer below this is rounding.
_ROUNDING = 2.0**-52
_MAX_RECOMPUTED = 64


class Uncertainty(Bundle):
    factor: Factor

    determined: Bools
    """For each column: it is measured, or the balances fix it."""
    checked: Bools
    """For each column: it is measured, and the balances would notice an error in it."""
    visible: Bools
    """For each row: the others would notice if it did not hold."""
    signatures: Floats
    """For each probe, how each column and then each row answers it.

    Errors that look alike to the balances answer all probes in proportion.
    """

    variance: Floats
    """Of each determined column's estimate."""
    information: Floats
    """The variance of each checked column's pull."""
    diagonal: Floats
    """Of the matrix's inverse."""

    probe: Floats
    magnitude: Floats

    def __init__(self, factor: Factor) -> None:
        rows, columns = factor.pattern.rows, factor.pattern.columns
        self.factor = factor
        self.allocate(columns, "determined checked variance information probe magnitude")
        self.allocate(rows, "visible")
        self.allocate(rows + columns, "diagonal")
        self.allocate(PROBES * (rows + columns), "signatures")


@kernel
def assess(u: Uncertainty) -> None:
    """Bring the factor and all of the above up to date. Call it through `factor.run`."""
    f = u.factor
    if analyse(f):
        _find_determined(u)
        _find_checked(u)
    if f.tally[PROGRESS] < INVERTED:
        factorise(f)
        _invert(u)
        _find_information(u)
        _find_variances(u)
        f.tally[PROGRESS] = INVERTED


@kernel
def _find_determined(u: Uncertainty) -> None:
    """Shake the free unmeasured columns: whatever moves with them is unobservable."""
    f, rows, shaken = u.factor, len(u.visible), False
    for v in range(len(u.probe)):
        free = f.variance[v] == np.inf and f.position[rows + v] < 0
        u.probe[v] = f.pattern.noise[v] * math.sqrt(f.neutral[v]) if free else 0.0
        u.determined[v] = True
        shaken |= free
    if shaken:
        project(f, u.probe, 0.0)
        for v in range(len(u.probe)):
            u.determined[v] = f.variance[v] < np.inf or f.x[v] ** 2 < _FAINT**2 * f.neutral[v]


@kernel
def _find_checked(u: Uncertainty) -> None:
    """Reconcile random readings: whatever is adjusted is redundant."""
    f, rows, columns = u.factor, len(u.visible), len(u.probe)
    p = f.pattern
    for k in range(PROBES):
        for v in range(columns):
            u.probe[v] = p.noise[k * columns + v] * math.sqrt(f.neutral[v])
        project(f, u.probe, 0.0)
        at = k * (rows + columns)
        for v in range(columns):
            answer = u.signatures[at + v] = f.pull[v] * math.sqrt(f.neutral[v])
            seen = f.variance[v] < np.inf and abs(answer) > _FAINT
            u.checked[v] = seen or (k > 0 and u.checked[v])
        for i in range(rows):
            answer = u.signatures[at + columns + i] = f.multipliers[i] * math.sqrt(f.row_norm[i])
            u.visible[i] = abs(answer) > _FAINT or (k > 0 and u.visible[i])


@kernel
def _invert(u: Uncertainty) -> None:
    """Takahashi's recurrence, from the last unknown to the first."""
    f, inverse = u.factor, u.factor.inverse
    owner, below, entry, place = f.owner, f.below, f.entry, f.mark
    for e in range(f.tally[ENTRIES]):
        inverse[e] = 0.0
    for k in range(f.tally[UNKNOWNS] - 1, -1, -1):
        j = f.sequence[k]
        e, final = f.first[j], -1
        while e != END:
            place[owner[e]], final, e = e, f.position[owner[e]], below[e]
        e = f.first[j]
        while e != END:
            total = inverse[e] - entry[e] * u.diagonal[owner[e]]
            link = f.first[owner[e]]
            while link != END and f.position[owner[link]] <= final:
                other = place[owner[link]]
                if other >= 0:
                    inverse[other] -= entry[e] * inverse[link]
                    total -= entry[other] * inverse[link]
                link = below[link]
            inverse[e], e = total, below[e]
        e, total = f.first[j], f.reciprocal[j]
        while e != END:
            total -= entry[e] * inverse[e]
            place[owner[e]], e = -1, below[e]
        u.diagonal[j] = total


@kernel
def _find_information(u: Uncertainty) -> None:
    """Sum J' (the inverse) J for each column, and note the size of its terms."""
    f = u.factor
    p, inverse_row = f.pattern, f.vector
    clear(u.information)
    for e in range(len(p.row)):
        if f.position[p.row[e]] >= 0:
            u.information[p.column[e]] += f.jacobian[e] ** 2 * u.diagonal[p.row[e]]
    for v in range(len(u.magnitude)):
        u.magnitude[v] = u.information[v]
    for i in range(len(u.visible)):
        k = f.position[i]
        if k < 0:
            continue
        for e in range(f.begin[k], f.begin[k + 1]):
            inverse_row[f.partner[e]] = f.inverse[e]
        for at in range(p.product_start[i], p.product_start[i + 1]):
            own, earlier = p.product_own[at], p.product_earlier[at]
            if f.position[p.row[earlier]] >= 0:
                product = f.jacobian[own] * f.jacobian[earlier] * inverse_row[p.row[earlier]]
                u.information[p.column[own]] += 2 * product


@kernel
def _find_variances(u: Uncertainty) -> None:
    f, rows, recomputed = u.factor, len(u.visible), 0
    for v in range(len(u.variance)):
        spread = f.spread[v]
        if not u.checked[v]:
            u.information[v], u.variance[v] = 0.0, spread
            if f.position[rows + v] >= 0:
                u.variance[v] = max(-u.diagonal[rows + v] - spread, _ROUNDING * spread)
            continue
        kept = 1 - spread * u.information[v]
        doubt = 1e5 * _ROUNDING * u.magnitude[v]
        lost = kept < doubt * spread or u.information[v] < doubt
        if lost and spread > 0 and recomputed < _MAX_RECOMPUTED:
            # Far better meters around this one cancelled its digits. Measure its response.
            recomputed += 1
            clear(u.probe)
            u.probe[v] = 1.0
            project(f, u.probe, 0.0)
            kept = f.x[v]
            u.information[v] = f.pull[v] if kept > 0.5 else (1 - kept) / spread
        u.information[v] = max(u.information[v], _ROUNDING * u.magnitude[v])
        u.variance[v] = spread * min(max(kept, _ROUNDING**2), 1.0)
