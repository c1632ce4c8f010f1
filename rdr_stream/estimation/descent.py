"""Minimise a loss under linear balances and bounds, as a series of least-squares problems.

Each step is Newton's, but that no sensor counts for less than a share of its weight. Above a half,
that cannot go uphill. The share falls as far as steps succeed, because reweighting alone creeps
when many residuals are large.
"""

import math

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.bounds import Box, confine
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.losses import LS, loss_at
from rdr_stream.estimation.sparse.factor import Factor, copy, run, set_balances, set_open
from rdr_stream.estimation.sparse.layout import Layout, Linearisation, average, pool
from rdr_stream.jit import kernel

_MAX_STEPS = 300
BUDGET = 4000  # Projections, after which a minimisation is given up.
_CONVERGED = 1e-7  # A step, in sigmas.
_NEWTON_CONVERGED = 3e-4  # The same for an undamped step, which errs by its square.
_SAFE = 0.6
_RESOLUTION = 1e-7  # No sigma counts for less than this share of its value.
# A rejected sensor keeps this much of its weight, centred on the present estimate. That moves no
# minimum, and keeps the factorisation's digits.
_LEAST_WEIGHT = 1e-6


class Horizons(Bundle):
    """A `Window`, as kernels take it."""

    samples: Floats
    """Empty under a method that takes only the locations."""
    count: Ints
    sigma: Floats
    location: Floats
    weight: Floats
    open_nodes: Bools

    def __init__(self, layout: Layout) -> None:
        self.allocate(len(layout.column), "count sigma location weight")
        self.allocate(0, "samples")
        self.allocate(layout.nodes, "open_nodes")


Stage = tuple[int, bool, bool]
"""A loss's code; whether it is convex; whether it sums over samples and not over locations."""
LEAST_SQUARES: Stage = (LS, True, False)


class Descent(Bundle):
    layout: Layout
    horizons: Horizons
    box: Box
    x: Floats
    unit: Floats
    """The size of a step of one sigma, for each variable."""
    tether: Floats
    """Above zero, the variance with which an unmeasured variable keeps to its start."""

    nominal: Floats
    variance: Floats
    aim: Floats
    slope: Floats
    share: Floats

    def __init__(self, layout: Layout, horizons: Horizons) -> None:
        self.layout, self.horizons = layout, horizons
        self.box = Box(Factor(layout.pattern), layout.lower, layout.upper)
        self.allocate(layout.pattern.columns, "x")
        self.allocate(layout.variables, "unit tether")
        self.allocate(len(layout.column), "nominal variance aim slope share")

    def renew_budget(self) -> None:
        self.box.budget[0] = BUDGET

    def run(self, line: Linearisation, start: Floats, stage: Stage, refining: bool = False) -> bool:
        """Set `x`, from a start that need not close the balances. Return False if out of budget."""
        return run([self.box.factor], descend, self, line, start, stage, refining, False)


@kernel
def descend(
    d: Descent, line: Linearisation, start: Floats, stage: Stage, refining: bool, again: bool
) -> bool:
    """`again` says that the last descent was on the same balances, so its bounds hold at first."""
    b, convex, budget = d.box, stage[1], d.box.budget[0]
    set_balances(b.factor, line.jacobian, line.rhs, refining)
    set_open(b.factor, d.horizons.open_nodes)
    copy(start, d.x)
    _find_sigmas(d)
    # With correlations the answer is a fixed point of reweighting, and no objective's minimum.
    searching = len(d.layout.pair_r) == 0
    damping, size, share = _SAFE if searching else 1.0, 1.0, 0.0
    for step in range(_MAX_STEPS):
        changed, safe, undamped = reweigh(d, stage, damping, size)
        if budget <= 0 or (not changed and share == 1):
            break
        met, projections = confine(b, again or step > 0)
        budget -= projections
        if step == 0:
            for v in range(len(d.unit)):
                d.unit[v] = b.sigma[v] if b.sigma[v] < np.inf else b.scale[v]
        size = distance(d, d.x, b.x)
        share = 1.0 if convex or size <= 1 or not met else _safe_share(d, stage)
        if not safe and size > 100 * _CONVERGED:
            share = _search(d, stage, share)
        for v in range(len(d.x)):
            d.x[v] = b.x[v] if share == 1 else d.x[v] + share * (b.x[v] - d.x[v])
        if not (met and size > (_NEWTON_CONVERGED if undamped and share == 1 else _CONVERGED)):
            break
        size *= share
        if searching and (convex or size < 0.5):
            damping = 0.1 * damping if share == 1 else min(0.5 * damping / share, 0.5)
        elif searching:
            damping = _SAFE
    # Only now: a call that runs out of room starts again, and must find the same budget.
    b.budget[0] = budget
    return budget > 0


@kernel
def observed(h: Horizons, stage: Stage, s: int) -> tuple[Floats, int, int]:
    """Return what a stage fits for one sensor: an array, the first place in it, and the count."""
    if stage[2] and h.count[s] > 0:
        return h.samples, s * (len(h.samples) // len(h.count)), h.count[s]
    return h.location, s, 1


@kernel
def _safe_share(d: Descent, stage: Stage) -> float:
    """Return how much of the step can be taken without striding over a valley of the loss."""
    h, share = d.horizons, 1.0
    for s in range(len(h.weight)):
        v = d.layout.variable[s]
        step = abs(d.box.x[v] - d.x[v])
        if h.weight[s] > 0 and step > h.sigma[s]:
            data, first, count = observed(h, stage, s)
            nearest = math.inf
            for j in range(first, first + count):
                nearest = min(nearest, abs(data[j] - d.x[v]))
            share = min(share, max(h.sigma[s], nearest / 2) / step)
    return share


@kernel
def _sums(d: Descent, stage: Stage, s: int, value: float) -> tuple[float, float, float]:
    """Return one sensor's mean psi, weight and curvature, were its variable at `value`."""
    data, first, count = observed(d.horizons, stage, s)
    psi = weights = curvature = 0.0
    per_sigma = 1 / d.horizons.sigma[s]
    for j in range(first, first + count):
        r = (data[j] - value) * per_sigma
        _, w, c = loss_at(stage[0], r)
        psi += w * r
        weights += w
        curvature += c
    return psi / count, weights / count, curvature / count


@kernel
def reweigh(d: Descent, stage: Stage, damping: float, reach: float) -> tuple[bool, bool, bool]:
    """Set up the least-squares problem that matches the loss at x.

    Return whether it is new, whether its solution must lie downhill, and whether it is Newton's.
    """
    h, changed, safe, undamped = d.horizons, False, True, True
    for s in range(len(h.weight)):
        variance = d.nominal[s] = np.inf
        if h.weight[s] > 0:
            value, sigma = d.x[d.layout.variable[s]], h.sigma[s]
            psi, weight, curvature = _sums(d, stage, s, value)
            stiffness = weight if damping == 1 else max(curvature, damping * weight)
            # From far out, the way back must not be held to steps of a fixed length.
            far = max(reach, 1.0) * (1 + _RESOLUTION * abs(value) / sigma)
            stiffness = max(stiffness, _LEAST_WEIGHT / far)
            safe &= stiffness >= _SAFE * weight
            undamped &= stiffness == curvature
            d.nominal[s] = sigma * sigma / h.weight[s]
            variance, aim = d.nominal[s] / stiffness, value + sigma * psi / stiffness
            changed |= variance != d.variance[s] or abs(aim - d.aim[s]) > 1e-10 * sigma
            d.aim[s], d.slope[s] = aim, psi
        d.variance[s] = variance
    pool(d.layout, d.variance, d.nominal, d.box.variance, d.share)
    for v in range(len(d.tether)):
        if d.tether[v] > 0 and d.box.variance[v] == np.inf:
            d.box.variance[v] = d.tether[v]
    average(d.layout, d.share, d.aim, d.x, d.box.target)
    return changed, safe, undamped


@kernel
def _find_sigmas(d: Descent) -> None:
    h, sigma = d.horizons, d.box.sigma
    for v in range(len(sigma)):
        sigma[v] = np.inf
    for s in range(len(h.weight)):
        if h.weight[s] > 0:
            sigma[d.layout.variable[s]] = min(sigma[d.layout.variable[s]], h.sigma[s])


@kernel
def distance(d: Descent, start: Floats, end: Floats) -> float:
    """Return the longest move of any variable, in sigmas, not counting rounding."""
    longest = 0.0
    for v in range(len(d.unit)):
        move = abs(end[v] - start[v]) / (d.unit[v] + _RESOLUTION * abs(end[v]))
        if math.isnan(move):
            return move
        longest = max(longest, move)
    return longest


@kernel
def _search(d: Descent, stage: Stage, longest: float) -> float:
    """Return the share of the step at which the loss has about stopped falling."""
    h, variable, curvature = d.horizons, d.layout.variable, 0.0
    for s in range(len(variable)):
        curvature += (d.box.x[variable[s]] - d.x[variable[s]]) ** 2 / d.variance[s]
    low, high, share = 0.0, longest, longest
    for _ in range(50):
        # The slope at the start is the model's. Summing it afresh would cancel to rounding.
        slope = -curvature
        for s in range(len(variable)):
            if h.weight[s] > 0:
                value = d.x[variable[s]]
                step = d.box.x[variable[s]] - value
                psi = _sums(d, stage, s, value + share * step)[0]
                slope += (d.slope[s] - psi) * h.weight[s] * step / h.sigma[s]
        if slope <= 0.1 * curvature and (share == longest or slope >= -0.1 * curvature):
            break
        if slope < 0:
            low = share
        else:
            high = share
        share = (low + high) / 2
    return share
