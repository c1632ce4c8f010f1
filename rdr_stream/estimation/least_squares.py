"""Classical least squares of one value a sensor: estimates, their variances, and the tests."""

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.factor import (
    INVERTED,
    PROGRESS,
    RANK,
    Factor,
    clear,
    copy,
    run,
    set_balances,
    set_open,
    set_variance,
)
from rdr_stream.estimation.sparse.layout import Layout, Linearisation, average, pool
from rdr_stream.estimation.sparse.pattern import PROBES, noise
from rdr_stream.estimation.sparse.projection import project
from rdr_stream.estimation.sparse.uncertainty import Uncertainty, assess
from rdr_stream.jit import kernel

_ALIKE = 1e-7  # Radians between the signatures of causes that cannot be told apart.


class LeastSquares(Bundle):
    """Tests one value a sensor against the linearised balances.

    Causes are numbered: first an offset on each sensor, then a leak at each node. The size of a
    cause is estimated by score / information, and score / sqrt(information) is standard normal
    while nothing is wrong. A sensor that reads high, or a node that loses material, scores above
    zero. A cause that the balances cannot see has a score and an information of exactly zero.
    """

    layout: Layout
    line: Linearisation
    """The solver's latest. `weigh` takes a copy."""
    factor: Factor
    uncertainty: Uncertainty

    variance: Floats
    share: Floats
    information: Floats
    scores: Floats
    sensors_on: Ints
    """How many sensors in use each column has."""
    pooled: Floats
    point: Floats
    target: Floats
    rhs: Floats
    """Keeps the factor's own while `respond` borrows its place."""
    degrees: Ints

    def __init__(self, line: Linearisation) -> None:
        self.line, self.layout = line, line.layout
        self.factor = Factor(self.layout.pattern)
        self.uncertainty = Uncertainty(self.factor)
        sensors = len(self.layout.column)
        self.allocate(sensors, "variance share")
        self.allocate(sensors + self.layout.nodes, "information scores")
        self.allocate(self.layout.pattern.columns, "sensors_on pooled point target")
        self.allocate(self.layout.pattern.rows, "rhs")
        self.allocate(1, "degrees")

    @property
    def dof(self) -> int:
        return int(self.degrees[0])

    def weigh(self, variance: Floats, open_nodes: Bools) -> None:
        """Set each value's variance. Infinity leaves it out."""
        run([self.factor], weigh, self, variance, open_nodes)

    def score(self, values: Floats) -> float:
        """Set `scores`, and return the chi-squared."""
        return score(self, values)

    def groups(self) -> Ints:
        """Label the causes: those that the balances cannot tell apart share a label.

        The label is -1 where the balances cannot see the cause.
        """
        return _label_parallel(self._signatures(), self.information > 0)

    def _signatures(self) -> Floats:
        layout, u = self.layout, self.uncertainty
        answers = u.signatures.reshape(PROBES, -1)
        columns, used = layout.pattern.columns, self.share > 0
        company = np.maximum(self.sensors_on[layout.column], 1)
        # Sensors on one variable also answer for their differences, which sum to zero.
        own = noise(PROBES * len(used), seed=1).reshape(PROBES, -1) * used
        totals = np.array([np.bincount(layout.column, probe, columns) for probe in own])
        common = answers[:, :columns] * u.checked - totals
        sensors = np.where(company > 1, own + common[:, layout.column] / company, 0.0)
        sensors += answers[:, layout.column] * (company == 1)
        return np.hstack([sensors, answers[:, columns : columns + layout.nodes]])


def _label_parallel(signatures: Floats, seen: Bools) -> Ints:
    """Give parallel columns one label: sort by each angle in turn, and cut at the gaps."""
    base, *others = signatures[:, seen]
    found = np.zeros(len(base), np.int64)
    for other in others:
        angle = np.arctan2(other, base) % np.pi
        order = np.lexsort((angle, found))
        cut = (np.diff(found[order]) != 0) | (np.diff(angle[order]) > _ALIKE)
        found[order[1:]], found[order[:1]] = np.cumsum(cut), 0
    labels = np.full(len(seen), -1, np.int64)
    labels[seen] = found
    return labels


@kernel
def weigh(ls: LeastSquares, variance: Floats, open_nodes: Bools) -> None:
    layout, f, u = ls.layout, ls.factor, ls.uncertainty
    copy(variance, ls.variance)
    copy(ls.line.point, ls.point)
    pool(layout, variance, variance, ls.pooled, ls.share)
    set_balances(f, ls.line.jacobian, ls.line.rhs, False)
    set_open(f, open_nodes)
    set_variance(f, ls.pooled)
    assess(u)
    dof, sensors = f.tally[RANK], len(variance)
    for v in range(len(ls.sensors_on)):
        ls.sensors_on[v] = 0
    for s in range(sensors):
        v, share = layout.column[s], ls.share[s]
        ls.information[s] = 0.0
        if share > 0:
            dof += ls.sensors_on[v] > 0
            ls.sensors_on[v] += 1
            ls.information[s] = (1 - share) / variance[s] + share * share * u.information[v]
    for i in range(len(ls.information) - sensors):
        ls.information[sensors + i] = max(u.diagonal[i], 0.0) if u.visible[i] else 0.0
    ls.degrees[0] = dof


@kernel
def reweigh(ls: LeastSquares, variance: Floats, open_nodes: Bools, moved: bool) -> None:
    """As `weigh`, but keep the factors if the weights are the same and the line has not `moved`."""
    same = not moved and ls.factor.tally[PROGRESS] == INVERTED
    for i in range(len(variance)):
        same &= ls.variance[i] == variance[i]
    for node in range(len(open_nodes)):
        same &= ls.factor.open[node] == open_nodes[node]
    if not same:
        weigh(ls, variance, open_nodes)


@kernel
def score(ls: LeastSquares, values: Floats) -> float:
    """Leave the estimates in the factor's `x`, and return the chi-squared."""
    average(ls.layout, ls.share, values, ls.point, ls.target)
    return _test(ls, values)


@kernel
def rescore(ls: LeastSquares, values: Floats, variance: Floats, open_nodes: Bools) -> None:
    reweigh(ls, variance, open_nodes, False)
    score(ls, values)


@kernel
def respond(ls: LeastSquares, sizes: Floats) -> float:
    """As `score`, for what causes of these sizes add to readings that balance."""
    f, sensors = ls.factor, len(ls.share)
    copy(f.rhs, ls.rhs)
    clear(f.rhs)
    for node in range(len(sizes) - sensors):
        f.rhs[node] = -sizes[sensors + node]
    clear(ls.target)
    average(ls.layout, ls.share, sizes, ls.target, ls.target)
    statistic = _test(ls, sizes)
    copy(ls.rhs, f.rhs)
    return statistic


@kernel
def signature(ls: LeastSquares, cause: int, scratch: Floats) -> Floats:
    """Return every cause's score for a unit of this one."""
    clear(scratch)
    scratch[cause] = 1.0
    respond(ls, scratch)
    return ls.scores.copy()


@kernel
def imbalance(ls: LeastSquares, row: int) -> tuple[float, float]:
    """Return what a balance loses by the estimates, NaN if unknown, and its largest term."""
    p, f, loss, largest = ls.layout.pattern, ls.factor, -ls.factor.rhs[row], 0.0
    for at in range(p.row_start[row], p.row_start[row + 1]):
        column = p.column[p.by_row[at]]
        term = (
            f.jacobian[p.by_row[at]] * f.x[column] if ls.uncertainty.determined[column] else np.nan
        )
        loss, largest = loss + term, abs(term) if abs(term) > largest else largest
    return loss, largest


@kernel
def _test(ls: LeastSquares, values: Floats) -> float:
    layout, f, checked = ls.layout, ls.factor, ls.uncertainty.checked
    project(f, ls.target, 1.0)
    statistic, sensors = 0.0, len(ls.share)
    for v in range(len(checked)):
        if checked[v]:
            statistic += f.variance[v] * f.pull[v] * f.pull[v]
    for s in range(sensors):
        v = layout.column[s]
        ls.scores[s] = ls.share[s] * f.pull[v] if ls.share[s] > 0 and checked[v] else 0.0
        if 0 < ls.share[s] < 1:
            apart = values[s] - ls.target[v]
            ls.scores[s] += apart / ls.variance[s]
            statistic += apart * apart / ls.variance[s]
    for i in range(len(ls.scores) - sensors):
        ls.scores[sensors + i] = f.multipliers[i] if ls.information[sensors + i] > 0 else 0.0
    return max(statistic, 0.0)
