"""Least squares under balances and bounds, by the method of multipliers.

A bound that is passed pulls on its variable like a very precise sensor. That never makes rows
dependent, as fixing variables would when a whole node lies at zero, and it holds for unmeasured
and unobservable variables too. Every iterate closes the balances.

Whole steps come first, since they settle all parts of a large plant at once. They may go round in
circles, and then a line search takes over, which is sure but stops at one bound after another.
"""

import math

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.elimination import analyse, factorise
from rdr_stream.estimation.sparse.factor import Factor, copy, set_variance
from rdr_stream.estimation.sparse.projection import project
from rdr_stream.jit import kernel

_WHOLE_STEPS = 12
_ROUNDS = 12
_STEPS = 100
_STIFFEN = 0.01
_ON_BOUND = 1e-11  # Of a variable's scale.


class Box(Bundle):
    factor: Factor
    lower: Floats
    upper: Floats
    variance: Floats
    target: Floats
    """Where an unmeasured variable stays if nothing moves it."""
    sigma: Floats
    """Of the best sensor on a variable, however little it now weighs. Infinite without one."""

    budget: Ints
    """How many more projections its user will allow."""
    x: Floats
    scale: Floats
    """A sigma for every variable, measured or not."""

    force: Floats
    softness: Floats
    """Each bound's multiplier, and the variance of the sensor that stands for it."""
    side: Ints
    error: Floats
    start: Floats
    model_variance: Floats
    model_target: Floats

    def __init__(self, factor: Factor, lower: Floats, upper: Floats) -> None:
        self.factor, self.lower, self.upper = factor, lower, upper
        self.allocate(len(lower), "variance target sigma x scale force softness side error")
        self.allocate(len(lower), "start model_variance model_target")
        self.allocate(1, "budget")


@kernel
def confine(b: Box, again: bool) -> tuple[bool, int]:
    """Set `x`. Return whether the bounds could be met, and how many projections it took.

    `x` keeps to the bounds, so where they cannot be met, a balance is left unclosed. `again` says
    that only the targets and variances have changed, so that the last answer is a fair start. A
    fresh one could lie far outside, and the way back would leave unobservable recycles inflated.
    """
    f, inside = b.factor, True
    for v in range(len(b.x)):
        if not again:
            b.x[v], b.force[v], b.side[v] = b.target[v], 0.0, 0
        else:  # The bounds that are still held start softly again.
            b.softness[v] = (_STIFFEN * b.scale[v]) ** 2
    _solve_model(b)
    for v in range(len(b.x)):
        if not again:
            b.scale[v] = min(math.sqrt(abs(f.spread[v])), b.sigma[v])
        b.start[v] = b.x[v] if again else f.x[v]
        b.x[v] = f.x[v]
        inside &= b.side[v] == 0 and not (f.x[v] < b.lower[v] or f.x[v] > b.upper[v])
    met, projections = (True, 0) if inside else _hold(b)
    if not met:
        met, more = _enforce(b)
        projections += more
    for v in range(len(b.x)):
        near = _ON_BOUND * b.scale[v]
        if b.x[v] < b.lower[v] + near:
            b.x[v] = b.lower[v]
        elif b.x[v] > b.upper[v] - near:
            b.x[v] = b.upper[v]
        elif abs(b.x[v]) < near:  # A flow that the balances stop must not keep a trace of rounding.
            b.x[v] = 0.0
    return met, projections + 1


@kernel
def _hold(b: Box) -> tuple[bool, int]:
    """Hold every bound that is passed, let go of those that pull the wrong way, and repeat.

    One that pulls neither way stays held: it only places an unobservable flow.
    """
    for v in range(len(b.x)):
        b.softness[v], b.error[v] = (_STIFFEN * b.scale[v]) ** 2, np.inf
    for projections in range(_WHOLE_STEPS):
        changed, met = False, True
        for v in range(len(b.x)):
            x, side, near = b.x[v], b.side[v], _ON_BOUND * (b.scale[v] + 1e-4 * abs(b.x[v]))
            if side == 0:
                b.side[v] = -1 if x < b.lower[v] - near else 1 if x > b.upper[v] + near else 0
            else:
                miss = x - (b.lower[v] if side < 0 else b.upper[v])
                b.force[v] += miss / b.softness[v]
                # The misses of a stopped node add up, and must leave no trace on its last flow.
                met &= abs(miss) <= (near if abs(miss) > 0.1 * b.error[v] else 0.01 * near)
                if side * b.force[v] * b.softness[v] < -near:
                    b.side[v], b.force[v] = 0, 0.0
                elif abs(miss) > max(near, _STIFFEN * b.error[v]):
                    b.softness[v] *= _STIFFEN
                b.error[v] = abs(miss)
            changed |= b.side[v] != side
        if met and not changed:
            return True, projections
        for v in range(len(b.x) if changed else 0):
            b.error[v] = np.inf
        _solve_model(b)
        copy(b.factor.x, b.x)
    return False, _WHOLE_STEPS


@kernel
def binding_bounds(b: Box) -> int:
    count = 0
    for v in range(len(b.x)):
        count += abs(b.force[v]) * b.scale[v] > 1e-7
    return count


@kernel
def _enforce(b: Box) -> tuple[bool, int]:
    """Minimise under the present pulls, by Newton's method; then strengthen them, and repeat."""
    f, previous, projections = b.factor, np.inf, 0
    for v in range(len(b.x)):
        b.x[v], b.force[v], b.error[v] = b.start[v], 0.0, np.inf
        b.softness[v] = _STIFFEN * b.scale[v] * b.scale[v]
    for round_ in range(_ROUNDS):
        share = 0.0
        for _ in range(_STEPS):
            if not _choose_sides(b) and share == 1:
                break
            _solve_model(b)
            projections += 1
            share, moved = _step_share(b), False
            for v in range(len(b.x)):
                moved |= abs(f.x[v] - b.x[v]) > _ON_BOUND * b.scale[v] + 1e-15 * abs(b.x[v])
                b.x[v] = f.x[v] if share == 1 else b.x[v] + share * (f.x[v] - b.x[v])
            if not moved:
                break
        worst = 0.0
        for v in range(len(b.x)):
            if b.lower[v] == -np.inf and b.upper[v] == np.inf:
                continue
            shifted = b.x[v] + b.force[v] * b.softness[v]
            held = min(max(shifted, b.lower[v]), b.upper[v])
            error = abs(b.x[v] - held) / (b.scale[v] + 1e-4 * abs(held))
            b.force[v] = (shifted - held) / b.softness[v]
            if round_ < 2 or error > max(0.01 * _ON_BOUND, _STIFFEN * b.error[v]):
                b.softness[v] *= _STIFFEN
            b.error[v], worst = error, max(worst, error)
        if worst <= 0.01 * _ON_BOUND or 0.1 * previous < worst < 1e-8:
            return True, projections
        previous = worst
    return previous < 1e-6, projections


@kernel
def _choose_sides(b: Box) -> bool:
    """Note which bounds pull at x, and return whether that has changed."""
    changed = False
    for v in range(len(b.x)):
        shifted = b.x[v] + b.force[v] * b.softness[v]
        side = -1 if shifted < b.lower[v] else 1 if shifted > b.upper[v] else 0
        changed |= side != b.side[v]
        b.side[v] = side
    return changed


@kernel
def _solve_model(b: Box) -> None:
    """Project, with each pulling bound merged into its variable's target."""
    for v in range(len(b.x)):
        variance = b.variance[v]
        target = b.target[v] if variance < np.inf else b.x[v]
        if b.side[v] != 0:
            aim = (b.lower[v] if b.side[v] < 0 else b.upper[v]) - b.force[v] * b.softness[v]
            own = b.softness[v] / (b.softness[v] + variance)
            variance, target = b.softness[v] * (1 - own), aim + own * (target - aim)
        b.model_variance[v], b.model_target[v] = variance, target
    set_variance(b.factor, b.model_variance)
    analyse(b.factor)
    factorise(b.factor)
    project(b.factor, b.model_target, 1.0)


@kernel
def _step_share(b: Box) -> float:
    """Return how far towards the projection the objective falls, as bounds take hold or let go.

    The slope is the model's plus corrections for those bounds, which avoids a cancelling sum.
    """
    f, curvature = b.factor, 0.0
    for v in range(len(b.x)):
        if b.model_variance[v] != 0:
            curvature += (f.x[v] - b.x[v]) ** 2 / b.model_variance[v]
    low, high, share = 0.0, 1.0, 1.0
    for _ in range(60):
        slope = (share - 1) * curvature
        for v in range(len(b.x)):
            step = f.x[v] - b.x[v]
            shifted = b.x[v] + b.force[v] * b.softness[v] + share * step
            held = min(max(shifted, b.lower[v]), b.upper[v])
            modelled = shifted if b.side[v] == 0 else b.lower[v] if b.side[v] < 0 else b.upper[v]
            if held != modelled:
                slope += (modelled - held) * step / b.softness[v]
        if slope <= 0:
            low = share
        else:
            high = share
        if low == 1 or 0 < slope < 0.01 * share * curvature:
            break
        share = (low + high) / 2
    return high  # Just past the minimum, so that the bound which stopped the step now pulls.
