"""The parts of one Newton step towards closed balances, compiled: a simulated scan takes several.

A Jacobian here is its nonzero entries, and `places`: a row of their rows, and one of their columns,
in the order of the columns.
"""

import math

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.jit import kernel

OPEN, CLOSED, UNDEFINED = range(3)
_TOLERANCE = 1e-12


@kernel
def begin(
    wanted: Floats, freedom: Floats, lower: Floats, upper: Floats, signed: Bools
) -> tuple[Floats, Floats, bool]:
    """Return the nearest state within the bounds, lower bounds that keep the signed variables'
    direction, and whether all that is held fast could stay."""
    start, forward, possible = np.empty(len(wanted)), np.empty(len(wanted)), True
    for j in range(len(wanted)):
        start[j] = lower[j] if wanted[j] < lower[j] else min(wanted[j], upper[j])
        forward[j] = max(lower[j], 0.0) if signed[j] and start[j] >= 0 else lower[j]
        possible &= not (freedom[j] == 0 and abs(start[j] - wanted[j]) > 1e-9 * abs(wanted[j]))
    return start, forward, possible


@kernel
def judge(state: Floats, freedom: Floats, residual: Floats, entries: Floats, places: Ints) -> int:
    terms, verdict = np.zeros(len(residual)), CLOSED
    for k in range(len(entries)):
        j = places[1, k]
        if math.isfinite(entries[k]):
            terms[places[0, k]] += abs(entries[k]) * (abs(state[j]) + freedom[j])
        elif freedom[j] > 0:  # A held variable's slope may be infinite, as sqrt's is at zero.
            return UNDEFINED
    for i in range(len(residual)):
        if not math.isfinite(residual[i]):
            return UNDEFINED
        if not abs(residual[i]) <= _TOLERANCE * terms[i]:
            verdict = OPEN
    return verdict


@kernel
def scale(
    state: Floats, freedom: Floats, lower: Floats, upper: Floats, residual: Floats,
    entries: Floats, places: Ints,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """Return each variable's room, and the entries and the residual in rooms, with unit rows.

    The room shrinks near a bound, so the rest take up the change and flows stay positive without
    an active set.
    """
    room, slopes, norms = np.empty(len(state)), np.zeros(len(entries)), np.zeros(len(residual))
    for j in range(len(state)):
        room[j] = min(freedom[j], state[j] - lower[j], upper[j] - state[j])
    for k in range(len(entries)):
        if math.isfinite(entries[k]):
            slopes[k] = entries[k] * room[places[1, k]]
            norms[places[0, k]] += slopes[k] ** 2
    misfit = np.empty(len(residual))
    for i in range(len(residual)):
        norms[i] = math.sqrt(norms[i]) if norms[i] else 1.0
        misfit[i] = residual[i] / norms[i]
    for k in range(len(entries)):
        slopes[k] /= norms[places[0, k]]
    return room, slopes, misfit


@kernel
def normal_matrix(slopes: Floats, places: Ints, rows: int, ridge: float) -> Floats:
    normal, first = np.zeros((rows, rows)), 0
    for k in range(len(slopes)):
        first = first if places[1, k] == places[1, first] else k
        normal[places[0, k], places[0, k]] += slopes[k] ** 2
        for other in range(first, k):
            normal[places[0, k], places[0, other]] += slopes[k] * slopes[other]
            normal[places[0, other], places[0, k]] += slopes[k] * slopes[other]
    for i in range(rows):
        normal[i, i] += ridge
    return normal


@kernel
def stepped(
    state: Floats, room: Floats, lower: Floats, upper: Floats, slopes: Floats, multipliers: Floats,
    places: Ints,
) -> Floats:  # fmt: skip
    """Return the state after the step, or after as much of it as stays clear of the bounds."""
    step, share = np.zeros(len(state)), 1.0
    for k in range(len(slopes)):
        step[places[1, k]] -= slopes[k] * multipliers[places[0, k]]
    for j in range(len(state)):
        step[j] *= room[j]
        if step[j] != 0:
            gap = state[j] - lower[j] if step[j] < 0 else upper[j] - state[j]
            share = min(share, 0.9 * (gap / abs(step[j])))
    for j in range(len(state)):
        step[j] = state[j] + share * step[j]
    return step
