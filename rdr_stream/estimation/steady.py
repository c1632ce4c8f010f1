"""The steady-state solver: Steps 2 and 3 or another loss, with classes, sigmas and the test."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.bounds import binding_bounds
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.descent import BUDGET, LEAST_SQUARES, Descent, Horizons, Stage, descend
from rdr_stream.estimation.interface import (
    NONREDUNDANT,
    OBSERVABLE,
    REDUNDANT,
    UNOBSERVABLE,
    Solution,
    Window,
)
from rdr_stream.estimation.least_squares import LeastSquares, score, weigh
from rdr_stream.estimation.losses import HUBER_C, LOSSES, Loss
from rdr_stream.estimation.nonlinear.sqp import NonlinearSolver
from rdr_stream.estimation.nonlinear.standstill import refresh
from rdr_stream.estimation.sparse.factor import DROPPED, INVERTED, PROGRESS, copy, run
from rdr_stream.estimation.sparse.layout import Linearisation, layout_of, linearise
from rdr_stream.estimation.sparse.projection import CONTRADICTED, unclosed_row
from rdr_stream.estimation.starts import starting_point
from rdr_stream.jit import entry, kernel
from rdr_stream.plant.model import Plant

# The classical answer is yet to be found; is only a start; solves the first stage.
_UNWEIGHED, _ROUGH, _FINAL = range(3)
_NO_STRAIN = 1e-6
SOLVED, _UNFINISHED = -1, -2


def _stage(loss: str, every_sample: bool) -> Stage:
    return LOSSES[loss].code, LOSSES[loss].convex, every_sample


def _stages(method: str) -> list[Stage]:
    """List a method's minimisations. Each starts where the one before it ends."""
    if method == "sim":
        return [_stage("huber", False)]
    if method == "som":
        return [_stage("huber", False), _stage("biweight", True)]
    return [_stage(loss, True) for loss in dict.fromkeys(("ls", method))]


def sample_loss(method: str) -> Loss:
    """Return the loss that a method applies to single samples."""
    return LOSSES["biweight" if method in ("sim", "som") else method]


class Problem(Bundle):
    """One scan's problem and its answer. Fill in `horizons`, and solve it with `solve_linear`."""

    horizons: Horizons
    squares: LeastSquares
    """Of the locations. It gives every method its classes, sigmas and global test."""
    descent: Descent
    stages: Ints
    """The method's minimisations and then plain least squares, as three numbers each."""
    efficiency: Floats
    """What a horizon's weight is worth, from its third sample on."""
    quadratic: Floats
    """Within this many sigmas of the classical answer, the first stage would only repeat it."""
    centre: Floats
    variance: Floats
    reach: Floats
    """How many sigmas the estimates may lie from their centres, and solve the first stage too."""
    x: Floats
    outside: Bools
    """Whether least squares, which knows no bounds, has passed one."""
    sigmas: Floats
    classes: Ints
    collapsed: Bools

    statistic: Floats
    strain: Floats
    binding: Ints
    """The global test, and what the bounds add to it and to its degrees of freedom."""

    def __init__(self, plant: Plant, line: Linearisation) -> None:
        layout, stages = line.layout, _stages(plant.method)
        self.squares, self.horizons = LeastSquares(line), Horizons(layout)
        self.descent = Descent(layout, self.horizons)
        self.stages = np.ravel([*stages, stages[0] if plant.method == "ls" else LEAST_SQUARES])
        self.efficiency = np.array([sample_loss(plant.method).efficiency])
        reach = {"ls": math.inf, "sim": HUBER_C, "som": HUBER_C}.get(plant.method, -1.0)
        self.quadratic = np.array([reach])
        if stages[-1][2]:
            self.horizons.allocate(len(layout.column) * plant.horizon, "samples")
        self.allocate(len(layout.column), "centre variance")
        self.allocate(1, "reach outside statistic strain binding")
        self.allocate(layout.pattern.columns, "x")
        self.allocate(layout.variables, "sigmas classes collapsed")


class SteadySolver:
    def __init__(self, plant: Plant) -> None:
        self._layout = layout_of(plant)
        self._line = Linearisation(self._layout)
        self.problem = problem = Problem(plant, self._line)
        self.factors = [problem.squares.factor, problem.descent.box.factor]
        self._values = problem.x[: len(plant.variables)]
        self._stages = _stages(plant.method)
        self._takes_samples = self._stages[-1][2]
        self._goes_further = len(self._stages) > 1 or not plant.balances.linear
        self._take: Callable[..., tuple[int, float, int]] | None = None
        self._nonlinear: NonlinearSolver | None = None
        if plant.balances.linear:
            zero = np.zeros(len(plant.balances.lower))
            linearise(self._line, zero, *plant.balances.evaluate(zero))
            self._line.point[: len(zero)] = starting_point(plant)
        else:
            self._nonlinear = NonlinearSolver(plant, problem.descent, self._line)

    def solve(self, window: Window) -> Solution:
        problem, failure = self.problem, None
        if self._takes_samples and problem.horizons.samples.size != window.samples.size:
            problem.horizons.allocate(window.samples.size, "samples")
        arguments = (
            problem, window.samples, window.count, window.sigma, window.location, window.weight,
            window.open_nodes,
        )  # fmt: skip
        if self._take is None:
            self._take = entry(_take, *arguments)
        progress, statistic, dof = self._take(*arguments)
        if progress != _FINAL or self._goes_further:
            if self._nonlinear:
                failure = self.solve_curved()
            else:
                failure = self.reason(run(self.factors, _complete, problem, progress))
            statistic = problem.statistic.item() + problem.strain.item()
            dof = problem.squares.degrees.item() + problem.binding.item()
        return Solution(self._values, problem.sigmas, problem.classes, statistic, dof, failure)

    def solve_curved(self) -> str | None:
        """Solve the problem of a nonlinear plant, and return the reason if that fails."""
        problem, nonlinear = self.problem, self._nonlinear
        assert nonlinear
        _pose(problem)
        failure = nonlinear.solve(self._stages)
        self._assess()
        if _adopt(problem) and not failure:
            self._revive(nonlinear)
        refresh(nonlinear.testable)
        if not failure:  # Called at every scan, so that the first bound waits for no compiler.
            run(self.factors, _test_bounds, problem, False)
        return failure

    def reason(self, outcome: int) -> str | None:
        """Put what `solve_linear` returned into words."""
        if outcome == SOLVED:
            return None
        if outcome == _UNFINISHED:
            return "the solver did not converge"
        other = "other balances" if outcome % 2 else "bounds"
        return f'balance "{self._layout.row_name(outcome // 2)}" contradicts the {other}'

    @property
    def testable(self) -> Linearisation:
        """The balances that can be tested, at the latest solution."""
        return self._nonlinear.testable.line if self._nonlinear else self._line

    def projector(self) -> LeastSquares:
        return LeastSquares(self.testable)

    def state(self) -> dict[str, Any]:
        return self._nonlinear.state() if self._nonlinear else {}

    def restore(self, state: dict[str, Any]) -> None:
        if self._nonlinear:
            self._nonlinear.restore(state)
            refresh(self._nonlinear.testable)

    def _revive(self, nonlinear: NonlinearSolver) -> None:
        problem = self.problem

        def is_free(variable: int) -> bool:
            self._assess()
            return bool(problem.classes[variable] == UNOBSERVABLE)

        while True:
            outcome = nonlinear.revive(problem.collapsed, self._stages, is_free)
            self._assess()
            if not _adopt(problem) or outcome == "stopped":
                return
            if outcome == "unknown":
                problem.classes[problem.collapsed] = UNOBSERVABLE
                return

    def _assess(self) -> None:
        run(self.factors, _assess, self.problem)


@kernel
def solve_linear(c: Problem) -> int:
    """Return SOLVED, or a number that `SteadySolver.reason` explains. Call it through `run`."""
    return _complete(c, _finish(c) if _pose(c) else _UNWEIGHED)


@kernel
def _complete(c: Problem, progress: int) -> int:
    if progress == _UNWEIGHED:
        progress = _assess(c)
    d, classical, stages = c.descent, c.squares.factor, len(c.stages) // 3 - 1
    if progress == _FINAL and stages == 1:
        return SOLVED
    copy(classical.x, c.x)
    for k in range(progress == _FINAL, stages):
        d.box.budget[0] = BUDGET
        finished = descend(d, c.squares.line, c.x, _stage_at(c, k), False, False)
        copy(d.x, c.x)
        if not finished:
            return _UNFINISHED
    row = unclosed_row(d.box.factor, c.x, CONTRADICTED)
    if row >= 0:
        unbounded = unclosed_row(classical, classical.x, CONTRADICTED)
        return 2 * unbounded + 1 if unbounded >= 0 else 2 * row
    _test_bounds(c, True)
    return SOLVED


@kernel
def _stage_at(c: Problem, k: int) -> Stage:
    return c.stages[3 * k], c.stages[3 * k + 1] != 0, c.stages[3 * k + 2] != 0


@kernel
def _test_bounds(c: Problem, again: bool) -> None:
    """Readings that only a negative flow would explain contradict the plant like any others."""
    d = c.descent
    if not c.outside[0] or abs(_strain(c, c.x)) < _NO_STRAIN:
        return
    d.box.budget[0] = BUDGET
    stage = _stage_at(c, len(c.stages) // 3 - 1)
    descend(d, c.squares.line, c.squares.factor.x, stage, False, again)
    strain, binding = _strain(c, d.x), binding_bounds(d.box)
    if binding and _NO_STRAIN < strain < math.inf:
        c.strain[0], c.binding[0] = strain, binding


@kernel
def _take(
    c: Problem, samples: Floats, count: Ints, sigma: Floats, location: Floats, weight: Floats,
    open_nodes: Bools,
) -> tuple[int, float, int]:  # fmt: skip
    """Copy a window in. Where the last factorisation serves for it, go on to `_finish`.

    Return the progress, and the global test as far as that goes.
    """
    h, width = c.horizons, samples.shape[1]
    for i in range(len(open_nodes)):
        h.open_nodes[i] = open_nodes[i]
    kept = h.samples
    for s in range(len(kept) // width):
        for j in range(count[s]):
            kept[s * width + j] = samples[s, j]
    for s in range(len(weight)):
        h.count[s], h.sigma[s], h.weight[s] = count[s], sigma[s], weight[s]
        h.location[s] = location[s]
    progress = _finish(c) if _pose(c) else _UNWEIGHED
    return progress, c.statistic[0], c.squares.degrees[0]


@kernel
def _pose(c: Problem) -> bool:
    """Set up the classical problem, and return whether the last factorisation serves for it."""
    h, f = c.horizons, c.squares.factor
    weighed = f.tally[PROGRESS] == INVERTED
    for i in range(len(h.open_nodes)):
        weighed &= h.open_nodes[i] == f.open[i]
    short = full = False
    for s in range(len(h.weight)):
        centre, variance = h.location[s], np.inf
        if h.weight[s] > 0:
            # The location of one or two samples is their mean, and loses no efficiency.
            share = c.efficiency[0] if h.weight[s] > 2 else 1.0
            short, full = short or share == 1, full or share < 1
            variance = h.sigma[s] * h.sigma[s] / (h.weight[s] * share)
            if c.quadratic[0] == np.inf and h.count[s] > 0:
                first, offset = s * (len(h.samples) // len(h.count)), 0.0
                for j in range(first, first + h.count[s]):
                    offset += h.samples[j] - h.samples[first]
                centre = h.samples[first] + offset / h.count[s]
        c.centre[s], c.variance[s] = centre, variance
        weighed &= variance == c.squares.variance[s]
    # Horizons that lose efficiency and those that do not are weighed unlike the first stage.
    c.reach[0] = -1.0 if short and full else c.quadratic[0]
    c.strain[0], c.binding[0] = 0.0, 0
    return weighed


@kernel
def _finish(c: Problem) -> int:
    """Find the classical answer and the global test, and return whether that answer is final."""
    ls, x, reach, sigma = c.squares, c.x, c.reach[0], c.horizons.sigma
    statistic = c.statistic[0] = score(ls, c.centre)
    copy(ls.factor.x, x)
    # A projection closes the rows that it uses, so only a dropped one can be missed.
    final = math.isfinite(statistic) and (
        ls.factor.tally[DROPPED] == 0 or unclosed_row(ls.factor, x, CONTRADICTED) < 0
    )
    for s in range(len(sigma)):
        if c.variance[s] < np.inf:
            final &= abs(c.centre[s] - x[ls.layout.variable[s]]) <= reach * sigma[s]
    lower, upper, inside = ls.layout.lower, ls.layout.upper, True
    for v in range(len(x)):
        inside &= (lower[v] <= x[v]) & (x[v] <= upper[v])
    c.outside[0] = not inside
    return _FINAL if final and inside else _ROUGH


@kernel
def _strain(c: Problem, x: Floats) -> float:
    """Return by how much the chi-squared at x, which closes the balances, exceeds the least."""
    f, total = c.squares.factor, 0.0
    for v in range(len(x)):
        if f.variance[v] != 0:
            total += (x[v] - f.x[v]) ** 2 / f.variance[v]
    return total


@kernel
def _adopt(c: Problem) -> bool:
    """Take the nonlinear solution for x. Return whether any variable has collapsed.

    Such a one is unmeasured, and the linearised balances hold it at zero whatever the sensors read.
    They do that to stopped flows, which in truth are known no better than their meters know them.
    """
    spread, found, widest = c.squares.factor.spread, False, 0.0
    copy(c.squares.line.point, c.x)
    for s in range(len(c.variance)):
        v, own = c.squares.layout.variable[s], math.sqrt(c.variance[s])
        if c.x[v] == 0 and c.sigmas[v] < 1e-4 * own < math.inf:
            c.sigmas[v], widest = own, max(widest, own)
    for v in range(len(c.classes)):
        c.collapsed[v] = False
        if c.classes[v] == OBSERVABLE:
            if abs(c.x[v]) < 1e-9 * c.sigmas[v] and c.squares.layout.lower[v] <= 0:
                c.x[v] = min(0.0, c.squares.layout.upper[v])  # What rounding left of zero.
            c.collapsed[v] = c.x[v] ** 2 + c.sigmas[v] ** 2 < 1e-10 * spread[v]
            if c.collapsed[v]:
                c.sigmas[v], found = max(c.sigmas[v], widest), True
    return found


@kernel
def _assess(c: Problem) -> int:
    """Set the classes and sigmas, which stand until the weights change.

    Bounds play no part: a value on one is as uncertain as ever.
    """
    weigh(c.squares, c.variance, c.horizons.open_nodes)
    layout, u = c.squares.layout, c.squares.uncertainty
    for v in range(len(c.classes)):
        c.classes[v] = OBSERVABLE if u.determined[v] else UNOBSERVABLE
        c.sigmas[v] = math.sqrt(u.variance[v])
    for s in range(len(c.variance)):
        if c.variance[s] < np.inf:
            v = layout.variable[s]
            second = c.classes[v] == REDUNDANT or c.classes[v] == NONREDUNDANT
            c.classes[v] = REDUNDANT if second or u.checked[layout.column[s]] else NONREDUNDANT
    return _finish(c)
