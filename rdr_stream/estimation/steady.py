"""The steady-state solver: Steps 2 and 3 or another loss, with classes, sigmas and the test."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.descent import LEAST_SQUARES, Descent, Horizons, Stage
from rdr_stream.estimation.factor import DROPPED, INVERTED, PROGRESS, copy
from rdr_stream.estimation.interface import (
    NONREDUNDANT,
    OBSERVABLE,
    REDUNDANT,
    UNOBSERVABLE,
    Solution,
    Window,
)
from rdr_stream.estimation.layout import Layout, Linearisation, linearise
from rdr_stream.estimation.losses import HUBER_C, LOSSES, Loss
from rdr_stream.estimation.nonlinear import NonlinearSolver
from rdr_stream.estimation.projection import CONTRADICTED, unclosed_row
from rdr_stream.estimation.projector import LeastSquares, respond, score
from rdr_stream.estimation.standstill import refresh
from rdr_stream.estimation.starts import starting_point
from rdr_stream.jit import entry, kernel
from rdr_stream.plant.model import Plant

# The classical answer is yet to be found; is only a start; solves the first stage.
_UNWEIGHED, _ROUGH, _FINAL = range(3)
_NO_STRAIN = 1e-6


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


class _Classical(Bundle):
    """Least squares of the locations. It gives every method its classes, sigmas and global test."""

    squares: LeastSquares
    horizons: Horizons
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

    def __init__(self, line: Linearisation) -> None:
        self.squares, self.horizons = LeastSquares(line), Horizons(line.layout)
        self.allocate(len(line.layout.column), "centre variance")
        self.allocate(1, "reach outside")
        self.allocate(line.layout.pattern.columns, "x")
        self.allocate(line.layout.variables, "sigmas classes collapsed")


class SteadySolver:
    """Implements `interface.Solver`."""

    def __init__(self, plant: Plant) -> None:
        self._layout = Layout(plant)
        self._line = Linearisation(self._layout)
        self._classical = _Classical(self._line)
        self._factor = self._classical.squares.factor
        self._values = self._classical.x[: len(plant.variables)]
        self._stages = _stages(plant.method)
        self._every_sample = self._stages[-1][2]
        self._least_squares = self._stages[0] if plant.method == "ls" else LEAST_SQUARES
        self._efficiency = sample_loss(plant.method).efficiency
        # Within this many sigmas of the classical answer, the first stage would only repeat it.
        self._quadratic = {"ls": math.inf, "sim": HUBER_C, "som": HUBER_C}.get(plant.method, -1.0)
        self._take: Callable[..., tuple[float, int]] | None = None
        self._descent: Descent | None = None
        self._nonlinear: NonlinearSolver | None = None
        if plant.balances.linear:
            zero = np.zeros(len(plant.balances.lower))
            linearise(self._line, zero, *plant.balances.evaluate(zero))
            self._line.point[: len(zero)] = starting_point(plant)
        else:
            self._descent = Descent(self._layout, self._classical.horizons)
            self._nonlinear = NonlinearSolver(plant, self._descent, self._line)

    def solve(self, window: Window) -> Solution:
        classical, failure = self._classical, None
        if self._every_sample and classical.horizons.samples.size != window.samples.size:
            classical.horizons.allocate(window.samples.size, "samples")
        arguments = (
            classical, window.samples, window.count, window.sigma, window.location, window.weight,
            window.open_nodes, self._efficiency, self._quadratic, self._nonlinear is None,
        )  # fmt: skip
        self._take = self._take or entry(_take, *arguments)
        statistic, outcome = self._take(*arguments)
        if self._nonlinear:
            failure = self._nonlinear.solve(self._stages)
            statistic = self._assess()[0]
            if _adopt(classical) and not failure:
                statistic = self._revive(self._nonlinear)
            refresh(self._nonlinear.testable)
        else:
            if outcome == _UNWEIGHED:
                statistic, outcome = self._assess()
            if outcome == _ROUGH or len(self._stages) > 1:
                failure = self._descend(self._stages[outcome == _FINAL :])
        dof = classical.squares.dof
        if classical.outside.item() and not failure:
            strain, binding = self._test_bounds()
            statistic, dof = statistic + strain, dof + binding
        return Solution(self._values, classical.sigmas, classical.classes, statistic, dof, failure)

    def response(self, offsets: Floats) -> Floats:
        """Return how far the latest values would move, to first order, if the locations did."""
        squares = self._classical.squares
        respond(squares, offsets, np.zeros(len(squares.point)))
        return self._factor.x[: len(self._values)]

    def projector(self) -> LeastSquares:
        return LeastSquares(self._nonlinear.testable.line if self._nonlinear else self._line)

    def state(self) -> dict[str, Any]:
        return self._nonlinear.state() if self._nonlinear else {}

    def restore(self, state: dict[str, Any]) -> None:
        if self._nonlinear:
            self._nonlinear.restore(state)
            refresh(self._nonlinear.testable)

    def _revive(self, nonlinear: NonlinearSolver) -> float:
        def is_free(variable: int) -> bool:
            self._assess()
            return bool(self._classical.classes[variable] == UNOBSERVABLE)

        classical = self._classical
        while True:
            outcome = nonlinear.revive(classical.collapsed, self._stages, is_free)
            statistic = self._assess()[0]
            if not _adopt(classical) or outcome == "stopped":
                return statistic
            if outcome == "unknown":
                classical.classes[classical.collapsed] = UNOBSERVABLE
                return statistic

    def _assess(self) -> tuple[float, int]:
        classical = self._classical
        classical.squares.weigh(classical.variance, classical.horizons.open_nodes)
        return _describe_and_finish(classical)

    def _test_bounds(self) -> tuple[float, int]:
        """Return what the bounds add to the global test, and to its degrees of freedom.

        Readings that only a negative flow would explain contradict the plant like any others.
        """
        classical, descent = self._classical, self._descent
        if descent is None or abs(_strain(classical, classical.x)) < _NO_STRAIN:
            return 0.0, 0
        descent.renew_budget()
        descent.run(self._line, self._factor.x, self._least_squares)
        strain, binding = _strain(classical, descent.x), int(np.count_nonzero(descent.box.force))
        return (strain, binding) if binding and _NO_STRAIN < strain < math.inf else (0.0, 0)

    def _descend(self, stages: list[Stage]) -> str | None:
        x = self._classical.x
        # Many plants never leave the classical answer, and are spared the second factor.
        descent = self._descent = self._descent or Descent(self._layout, self._classical.horizons)
        factor = descent.box.factor
        for stage in stages:
            descent.renew_budget()
            finished = descent.run(self._line, x, stage)
            x[:] = descent.x
            if not finished:
                return "the solver did not converge"
        row = unclosed_row(factor, x, CONTRADICTED)
        if row < 0:
            return None
        np.nan_to_num(x, copy=False)
        unbounded = unclosed_row(self._factor, self._factor.x, CONTRADICTED)
        if unbounded >= 0:
            return f'balance "{self._layout.row_name(unbounded)}" contradicts the other balances'
        return f'balance "{self._layout.row_name(row)}" contradicts the bounds'


@kernel
def _take(
    c: _Classical,
    samples: Floats,
    count: Ints,
    sigma: Floats,
    location: Floats,
    weight: Floats,
    open_nodes: Bools,
    efficiency: float,
    quadratic: float,
    linear: bool,
) -> tuple[float, int]:
    """Copy a window in. Where the last factorisation serves for it, go on to `_finish`."""
    h, width = c.horizons, samples.shape[1]
    weighed = linear and c.squares.factor.tally[PROGRESS] == INVERTED
    for i in range(len(open_nodes)):
        h.open_nodes[i] = open_nodes[i]
        weighed &= open_nodes[i] == c.squares.factor.open[i]
    kept = h.samples
    for s in range(len(kept) // width):
        for j in range(count[s]):
            kept[s * width + j] = samples[s, j]
    short = full = False
    for s in range(len(weight)):
        h.count[s], h.sigma[s], h.weight[s] = count[s], sigma[s], weight[s]
        centre = h.location[s] = location[s]
        variance = np.inf
        if weight[s] > 0:
            # The location of one or two samples is their mean, and loses no efficiency.
            share = efficiency if weight[s] > 2 else 1.0
            short, full = short or share == 1, full or share < 1
            variance = sigma[s] * sigma[s] / (weight[s] * share)
            if quadratic == np.inf and count[s] > 0:
                offset = 0.0
                for j in range(count[s]):
                    offset += samples[s, j] - samples[s, 0]
                centre = samples[s, 0] + offset / count[s]
        c.centre[s], c.variance[s] = centre, variance
        weighed &= variance == c.squares.variance[s]
    # Horizons that lose efficiency and those that do not are weighed unlike the first stage.
    c.reach[0] = -1.0 if short and full else quadratic
    return _finish(c) if weighed else (0.0, _UNWEIGHED)


@kernel
def _finish(c: _Classical) -> tuple[float, int]:
    """Return the global test, and whether x is final."""
    ls, x, reach, sigma = c.squares, c.x, c.reach[0], c.horizons.sigma
    statistic = score(ls, c.centre)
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
    return statistic, _FINAL if final and inside else _ROUGH


@kernel
def _strain(c: _Classical, x: Floats) -> float:
    """Return by how much the chi-squared at x, which closes the balances, exceeds the least."""
    f, total = c.squares.factor, 0.0
    for v in range(len(x)):
        if f.variance[v] != 0:
            total += (x[v] - f.x[v]) ** 2 / f.variance[v]
    return total


@kernel
def _adopt(c: _Classical) -> bool:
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
def _describe_and_finish(c: _Classical) -> tuple[float, int]:
    """Set the classes and sigmas, which stand until the weights change.

    Bounds play no part: a value on one is as uncertain as ever.
    """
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
