"""The linearised window as one least-squares problem, swept from the oldest node to the newest.

This is a square-root information filter and its smoother, so the cost is linear in the window's
length. The unknowns are steps from `System.nodes`. A robust loss is minimised by reweighting.
"""

import math
from typing import NamedTuple

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.moving.rotations import EXACT, insert, substitute
from rdr_stream.estimation.losses import loss_at
from rdr_stream.jit import kernel

AS_GIVEN = -1
"""In place of a loss's code: keep the weights as they are."""

_BOUND = 1e5
"""The weight of an active bound, per scale. It is below an equation's, so that a bound that
cannot be kept is the one that gives way."""
_MAX_ITERATIONS = 200
_RELEASES = 30
"""The iterations during which a bound may be let go again. After them the active set only grows."""
_TESTED = 0.02


class System(NamedTuple):
    nodes: Floats
    scale: Floats
    lower: Floats
    upper: Floats
    links: Floats
    inner: int
    """How many of a link's columns are inner values."""

    held: Ints
    """The columns of the inputs and constants, which have one value."""
    loose: Bools
    """For each link and each of those, whether it starts anew there."""
    tether: Floats
    """For each column, a weak pull's aim at node 1, and one over its standard deviation."""

    start: Ints
    """Node k has the samples from start[k] up to start[k + 1]. Node 0 has none."""
    sensor: Ints
    value: Floats
    lag: Floats
    """How far back along its link a sample was taken, from 0 to 1."""
    sigma: Floats
    columns: Ints
    """For each sensor, the column of its variable."""
    correlation: Floats
    """Between sensors. It is empty if there is none."""


class Goal(NamedTuple):
    code: int
    pooled: bool
    """Whether rho applies to each sensor's mean residual, and squares to the scatter about it."""
    tolerance: float
    """Infinity makes one sweep and leaves the step alone."""


class Work(NamedTuple):
    triangles: Floats
    """For each link, the triangle of the earlier node and the later one."""
    left: Floats
    """The innovations: of the data in column 0, then of each probe."""
    rows: Floats
    root: Floats
    step: Floats
    pinned: Ints
    """At each node, -1 or 1 for a column that is held at its lower or upper bound."""
    scale: Floats
    x: Floats
    sums: Floats


@kernel
def _enter(
    triangle: Floats, row: Floats, scale: Floats, left: Floats, count: int
) -> tuple[int, float]:
    """Insert a row into a link's triangle, keep its innovation and clear it.

    Given the whole `Work`, it would spend longer counting references than rotating.
    """
    kept, first = insert(triangle, row, scale), len(scale)
    for i in range(first, len(row)):
        left[count, i - first], row[i] = row[i], 0.0
    return count + (kept > 0), kept


@kernel
def _structure(s: System, w: Work, k: int, count: int) -> int:
    """Start link k's triangle from what came before, and enter all of its rows but the samples."""
    n, triangle, row = len(s.scale), w.triangles[k - 1], w.rows[0]
    link = s.links[k - 1]
    for i in range(2 * n):
        for j in range(len(row)):
            triangle[i, j] = 0.0
    for i in range(n if k > 1 else 0):
        source = w.triangles[k - 2, n + i, n:]
        for j in range(i, len(source)):
            triangle[i, j if j < n else n + j] = source[j]
    for m, j in enumerate(s.held):
        if not s.loose[k, m]:
            weight = 1 / (EXACT * s.scale[j])
            row[j], row[n + j] = -weight, weight
            row[2 * n] = weight * (s.nodes[k - 1, j] - s.nodes[k, j])
            count = _enter(triangle, row, w.scale, w.left, count)[0]
    own = (len(link) - s.inner) // 2
    for i in range(s.inner, len(link)):
        if link[i, i] != 0:
            for j in range(own):
                row[j], row[n + j] = link[i, s.inner + j], link[i, s.inner + own + j]
            row[2 * n] = link[i, len(link)]
            count = _enter(triangle, row, w.scale, w.left, count)[0]
    for j in range(n):
        weight, aim = s.tether[1, j] * (k == 1), s.tether[0, j]
        if w.pinned[k, j] != 0:
            weight, aim = _BOUND / s.scale[j], s.lower[j] if w.pinned[k, j] < 0 else s.upper[j]
        if weight > 0:
            row[n + j], row[2 * n] = weight, weight * (aim - s.nodes[k, j])
            count = _enter(triangle, row, w.scale, w.left, count)[0]
    return count


@kernel
def _reading(s: System, values: Floats, k: int, a: int) -> float:
    """Return what sample a, of node k, would read if the nodes had these values."""
    j = s.columns[s.sensor[a]]
    return values[k, j] + s.lag[a] * (values[k - 1, j] - values[k, j])


@kernel
def _decorrelate(s: System, w: Work, weight: Floats, first: int, a: int) -> None:
    """Whiten sample a's row against the earlier ones of its node: one row of a Cholesky factor.

    Only samples of one moment are correlated, and a correlation fades with their weights.
    """
    i, rest = a - first, 1.0
    for b in range(i):
        r = 0.0
        if s.lag[first + b] == s.lag[a]:
            trust = min(weight[a], 1.0) * min(weight[first + b], 1.0)
            r = s.correlation[s.sensor[a], s.sensor[first + b]] * math.sqrt(trust)
        for c in range(b):
            r -= w.root[i, c] * w.root[b, c]
        r /= w.root[b, b]
        w.root[i, b], rest = r, rest - r * r
        for j in range(w.rows.shape[1] if r != 0 else 0):
            w.rows[0, j] -= r * w.rows[1 + b, j]
    w.root[i, i] = math.sqrt(rest)
    for j in range(w.rows.shape[1]):
        w.rows[0, j] /= w.root[i, i]
        w.rows[1 + i, j] = w.rows[0, j]


@kernel
def _sweep(s: System, probes: Floats, w: Work, weight: Floats) -> tuple[int, int]:
    n, row, count, dof = len(s.scale), w.rows[0], 0, 0
    for k in range(1, len(s.nodes)):
        count = _structure(s, w, k, count)
        for a in range(s.start[k], s.start[k + 1]):
            j = s.columns[s.sensor[a]]
            root = math.sqrt(weight[a]) / s.sigma[a]
            row[j], row[n + j] = root * s.lag[a], root * (1 - s.lag[a])
            row[2 * n] = root * (s.value[a] - _reading(s, s.nodes, k, a))
            for q in range(len(row) - 2 * n - 1):
                row[2 * n + 1 + q] = root * probes[a, q]
            if len(s.correlation):
                _decorrelate(s, w, weight, s.start[k], a)
            count, kept = _enter(w.triangles[k - 1], row, w.scale, w.left, count)
            dof += kept > _TESTED and root > 0
    return count, dof


@kernel
def _smooth(s: System, w: Work, release: bool) -> bool:
    """Find the step, and pin or release the bounds. Returns whether any of them changed."""
    n, last, changed = len(s.scale), len(s.nodes) - 1, False
    for k in range(last, 0, -1):
        substitute(w.triangles[k - 1], 2 * n if k == last else n, w.x)
        for j in range(n):
            w.step[k - 1, j], w.step[k, j], w.x[n + j] = w.x[j], w.x[n + j], w.x[j]
            below = w.step[k, j] < s.lower[j] - s.nodes[k, j]
            side = -1 if below else 1 if w.step[k, j] > s.upper[j] - s.nodes[k, j] else 0
            if side != w.pinned[k, j] and (release or w.pinned[k, j] == 0):
                w.pinned[k, j], changed = side, True
    return changed


@kernel
def _judge(s: System, w: Work, residual: Floats) -> float:
    """Set the residuals at the step, and return the most that one of them changed."""
    most = 0.0
    for k in range(1, len(s.nodes)):
        for a in range(s.start[k], s.start[k + 1]):
            gap = s.value[a] - _reading(s, s.nodes, k, a) - _reading(s, w.step, k, a)
            r = gap / s.sigma[a]
            most, residual[a] = max(most, abs(r - residual[a]) - 1e-9 * abs(r)), r
    return most


@kernel
def _reweigh(
    s: System, w: Work, code: int, pooled: bool, trust: Floats, residual: Floats, weight: Floats
) -> None:
    for a in range(len(weight) if pooled else 0):
        w.sums[s.sensor[a], 0] = w.sums[s.sensor[a], 1] = 0.0
    for a in range(len(weight) if pooled else 0):
        w.sums[s.sensor[a], 0] += trust[a] * residual[a]
        w.sums[s.sensor[a], 1] += trust[a]
    for a in range(len(weight)):
        weight[a] = trust[a]
        if trust[a] > 0 and code != AS_GIVEN:
            sums = w.sums[s.sensor[a]]
            weight[a] *= loss_at(code, sums[0] / sums[1] if pooled else residual[a])[1]


@kernel
def fit(
    s: System, probes: Floats, w: Work, goal: Goal, trust: Floats, residual: Floats, weight: Floats
) -> tuple[int, int]:
    """Minimise the sum of trust * rho, from `w.step` and within the bounds.

    Each column of `probes` is what some error would add to the samples. Returns the number of
    innovations in `w.left` and their degrees of freedom.
    """
    code, pooled, tolerance = goal
    count = dof = 0
    if tolerance < math.inf:
        _judge(s, w, residual)
    for iteration in range(_MAX_ITERATIONS):
        _reweigh(s, w, code, pooled, trust, residual, weight)
        count, dof = _sweep(s, probes, w, weight)
        if tolerance == math.inf:
            break
        changed = _smooth(s, w, iteration < _RELEASES)
        settled = _judge(s, w, residual) < tolerance or code == AS_GIVEN
        if settled and not changed:
            break
    return count, dof
