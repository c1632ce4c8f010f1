"""The steady-state solver: Steps 2 and 3 or another loss, with classes, sigmas and the test."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.descent import Descent, Horizons, Stage
from rdr_stream.estimation.factor import copy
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
from rdr_stream.estimation.projection import unclosed_row
from rdr_stream.estimation.projector import LeastSquares, score
from rdr_stream.estimation.starts import starting_point
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant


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
    """How far from its centre each estimate may lie, and still solve the first stage too."""
    x: Floats
    sigmas: Floats
    classes: Ints
    collapsed: Bools

    def __init__(self, line: Linearisation) -> None:
        self.squares, self.horizons = LeastSquares(line), Horizons(line.layout)
        self.allocate(len(line.layout.column), "centre variance reach")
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
        self._efficiency = sample_loss(plant.method).efficiency
        # Within this many sigmas of the classical answer, the first stage would only repeat it.
        self._quadratic = {"ls": math.inf, "sim": HUBER_C, "som": HUBER_C}.get(plant.method, -1.0)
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
        _prepare(
            classical, window.samples, window.count, window.sigma, window.location, window.weight,
            self._efficiency, self._quadratic,
        )  # fmt: skip
        if self._nonlinear:
            self._load(window)
            failure = self._nonlinear.solve(self._stages)
            statistic = self._assess(window)[0]
            if _adopt(classical) and not failure:
                statistic = self._revive(self._nonlinear, window)
        else:
            statistic, final = self._assess(window)
            if not final or len(self._stages) > 1:
                self._load(window)
                failure = self._descend(self._stages[final:])
        dof = classical.squares.dof
        return Solution(self._values, classical.sigmas, classical.classes, statistic, dof, failure)

    def projector(self) -> LeastSquares:
        return LeastSquares(self._line)

    def state(self) -> dict[str, Any]:
        return self._nonlinear.state() if self._nonlinear else {}

    def restore(self, state: dict[str, Any]) -> None:
        if self._nonlinear:
            self._nonlinear.restore(state)

    def _revive(self, nonlinear: NonlinearSolver, window: Window) -> float:
        def is_free(variable: int) -> bool:
            self._assess(window)
            return bool(self._classical.classes[variable] == UNOBSERVABLE)

        classical = self._classical
        while True:
            outcome = nonlinear.revive(classical.collapsed, self._stages, is_free)
            statistic = self._assess(window)[0]
            if not _adopt(classical) or outcome == "stopped":
                return statistic
            if outcome == "unknown":
                classical.classes[classical.collapsed] = UNOBSERVABLE
                return statistic

    def _assess(self, window: Window) -> tuple[float, bool]:
        self._classical.squares.weigh(self._classical.variance, window.open_nodes)
        return _finish(self._classical)

    def _load(self, window: Window) -> None:
        h = self._classical.horizons
        if h.samples.size != window.samples.size:
            h.allocate(window.samples.size, "samples")
        h.samples[:], h.count[:], h.sigma[:] = window.samples.ravel(), window.count, window.sigma
        h.location[:], h.weight[:] = window.location, window.weight
        h.open_nodes[:] = window.open_nodes

    def _descend(self, stages: list[Stage]) -> str | None:
        x, horizons = self._classical.x, self._classical.horizons
        # Many plants never leave the classical answer, and are spared the second factor.
        descent = self._descent = self._descent or Descent(self._layout, horizons)
        factor = descent.box.factor
        for stage in stages:
            descent.renew_budget()
            finished = descent.run(self._line, x, stage)
            x[:] = descent.x
            if not finished:
                return "the solver did not converge"
        row = unclosed_row(factor, x)
        if row < 0:
            return None
        np.nan_to_num(x, copy=False)
        cause = "the other balances" if factor.position[row] < 0 else "the bounds"
        if cause == "the other balances" and unclosed_row(self._factor, self._factor.x) < 0:
            cause = "the bounds"
        return f'balance "{self._layout.row_name(row)}" contradicts {cause}'


@kernel
def _prepare(
    c: _Classical,
    samples: Floats,
    count: Ints,
    sigma: Floats,
    location: Floats,
    weight: Floats,
    efficiency: float,
    quadratic: float,
) -> None:
    short = full = False
    for s in range(len(weight)):
        c.centre[s], c.variance[s] = location[s], np.inf
        if weight[s] > 0:
            # The location of one or two samples is their mean, and loses no efficiency.
            kept = efficiency if weight[s] > 2 else 1.0
            short, full = short or kept == 1, full or kept < 1
            c.variance[s] = sigma[s] * sigma[s] / (weight[s] * kept)
            if quadratic == np.inf and count[s] > 0:
                offset = 0.0
                for j in range(count[s]):
                    offset += samples[s, j] - samples[s, 0]
                c.centre[s] = samples[s, 0] + offset / count[s]
    for s in range(len(weight)):
        # Horizons that lose efficiency and those that do not are weighed unlike the first stage.
        c.reach[s] = -1.0 if short and full else quadratic * sigma[s]


@kernel
def _finish(c: _Classical) -> tuple[float, bool]:
    """Return the global test, and whether x also solves the first stage."""
    ls = c.squares
    statistic = score(ls, c.centre)
    copy(ls.factor.x, c.x)
    _describe(c)
    final = unclosed_row(ls.factor, c.x) < 0
    for s in range(len(c.centre)):
        if c.variance[s] < np.inf:
            final &= abs(c.centre[s] - c.x[ls.layout.variable[s]]) <= c.reach[s]
    for v in range(len(c.x)):
        final &= ls.layout.lower[v] <= c.x[v] <= ls.layout.upper[v]
    return statistic, final


@kernel
def _adopt(c: _Classical) -> bool:
    """Take the nonlinear solution for x. Return whether any variable has collapsed.

    Such a one is unmeasured, and is zero whatever the sensors read.
    """
    spread, found = c.squares.factor.spread, False
    copy(c.squares.line.point, c.x)
    for v in range(len(c.classes)):
        c.collapsed[v] = False
        if c.classes[v] == OBSERVABLE:
            if abs(c.x[v]) < 1e-9 * c.sigmas[v] and c.squares.layout.lower[v] <= 0:
                c.x[v] = min(0.0, c.squares.layout.upper[v])  # What rounding left of zero.
            c.collapsed[v] = c.x[v] ** 2 + c.sigmas[v] ** 2 < 1e-10 * spread[v]
            found |= c.collapsed[v]
    return found


@kernel
def _describe(c: _Classical) -> None:
    """Set the classes and sigmas. Bounds play no part: a value on one is as uncertain as ever."""
    layout, u = c.squares.layout, c.squares.uncertainty
    for v in range(len(c.classes)):
        c.classes[v] = OBSERVABLE if u.determined[v] else UNOBSERVABLE
        c.sigmas[v] = math.sqrt(u.variance[v])
    for s in range(len(c.variance)):
        if c.variance[s] < np.inf:
            v = layout.variable[s]
            second = c.classes[v] == REDUNDANT or c.classes[v] == NONREDUNDANT
            c.classes[v] = REDUNDANT if second or u.checked[layout.column[s]] else NONREDUNDANT
