"""Fits the trajectory to the window: linearise, minimise, move there and repeat (Gauss-Newton).

Every loop is bounded by a count. Failure is returned as its reason, with the trajectory untouched.
"""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.moving.collocation import Collocation
from rdr_stream.estimation.dynamic.moving.excitation import Excitation
from rdr_stream.estimation.dynamic.moving.links import (
    Box,
    Linearised,
    Trajectory,
    advance,
    condense,
    spread_scales,
)
from rdr_stream.estimation.dynamic.moving.problem import Problem
from rdr_stream.estimation.dynamic.moving.sweep import System
from rdr_stream.estimation.dynamic.moving.window import MovingWindow
from rdr_stream.estimation.losses import BIWEIGHT, HUBER, LOSSES
from rdr_stream.estimation.starts import with_roots
from rdr_stream.plant.model import Plant

_MAX_ITERATIONS = 60
_UNDAMPED = 4
_HALVINGS = 20
_NEARLY = 0.05
"""In scales: a step of the published values that is good enough after half the iterations."""
_BOUND_MISSED = 1e-3
_FINEST_SIGMA = 1e-5
_TETHER = 100
"""In scales: the least length of a tether."""
_SHORT_TETHER = 0.03
"""Of that, for the states in a second try."""
_UNKNOWN = 30
"""In lengths of its tether: how wrong a constant may be that no data have fixed."""


class Stage(NamedTuple):
    code: int
    pooled: bool = False
    """Step 1 runs on the residuals of the stage before, and the loss applies to its locations."""
    tolerance: float = 1e-3
    """The Gauss-Newton step, in scales, that needs no other after it."""


ROUGH = Stage(HUBER, tolerance=0.5)
"""The start of every robust method. Unlike least squares, it bears a sample of any size."""


def stages(method: str) -> list[Stage]:
    """List a method's minimisations. Each starts where the one before it ends."""
    if method == "sim":
        return [ROUGH, Stage(HUBER, pooled=True)]
    if method == "som":
        return [ROUGH, Stage(HUBER, True, ROUGH.tolerance), Stage(BIWEIGHT)]
    loss = LOSSES[method]
    return [Stage(loss.code)] if loss.convex else [ROUGH, Stage(loss.code)]


class _Failure(Exception):
    pass


class Fit(NamedTuple):
    problem: Problem
    values: Floats
    """The newest node."""
    nodes: Floats
    inner: Floats


class WindowSolver:
    def __init__(self, plant: Plant, model: Collocation, window: MovingWindow) -> None:
        self._model, self._window, self._balances = model, window, plant.balances
        self._names = [variable.name for variable in plant.variables]
        size = len(plant.balances.lower)
        self._roots = np.arange(size - plant.balances.roots, size)
        self._columns = model.origin[model.indices]
        self._later_states = len(model.inner) + model.width + model.states
        self._free = np.zeros(model.width, bool)
        self._free[np.r_[model.states, model.inputs, model.constants]] = True
        self._typical = np.zeros(model.width)
        self._typical[: len(self._names)] = [abs(v.guess or 0.0) for v in plant.variables]
        self._correlation = np.zeros((len(plant.sensors) * bool(plant.correlations),) * 2)
        for pair in plant.correlations:
            self._correlation[pair.first, pair.second] = pair.r
            self._correlation[pair.second, pair.first] = pair.r
        self._excitation = Excitation(model) if len(model.constants) and not model.linear else None
        self.anchor = window.nodes[0, : model.width].copy()
        """The last value of each column that the data gave, or else its guess."""
        self.sigmas = np.full(model.width, math.inf)
        """Those of the last scan."""
        self._lower, self._upper = model.lower, model.upper
        self._held = np.r_[model.inputs, model.constants]

    def solve(self, live: Bools, plan: list[Stage]) -> Fit | str:
        self._trust = live[self._window.sensor].astype(float)
        with np.errstate(all="ignore"):
            fit = self._attempt(plan, cautious=False)
            if isinstance(fit, str) and not self._model.linear:
                # A quick state whose first samples are rejected can run off at the window's start.
                fit = self._attempt(plan, cautious=True)
        return fit

    def _attempt(self, plan: list[Stage], cautious: bool) -> Fit | str:
        window = self._window
        self._nodes, self._inner = window.nodes, window.inner
        try:
            self._prepare(cautious)
            problem = self._linearise()
            if self._excitation:
                problem = self._converge(problem, ROUGH, None)[0]
                before = window.excited
                window.excited = self._excitation.judge(problem, window.broken, self._jacobians)
                if not (before & window.excited)[1:].all():
                    doubt = np.minimum(self.sigmas, _UNKNOWN * self.reach(self._scale))
                    slack = self._excitation.slack(
                        self._jacobians(problem), window.excited, doubt[self._model.constants]
                    )
                    self._nodes, self._inner = window.nodes, window.inner
                    self._prepare(cautious)
                    self._slack = slack
                    problem = self._linearise()
            for stage in plan:
                pooled = problem.step_one()[1] if stage.pooled else None
                problem, nodes, inner = self._converge(problem, stage, pooled)
            return Fit(problem, self._newest(problem), nodes, inner)
        except _Failure as failure:
            return str(failure)

    def _jacobians(self, problem: Problem) -> Floats:
        _, nodes, inner = self._step(problem, 1.0)
        return self._model.evaluate(inner, nodes, self._spans)[1]

    def reach(self, scale: Floats) -> Floats:
        """Return how far from its anchor a value may be thought to lie before the data say so."""
        return np.maximum(np.abs(self.anchor), _TETHER * scale[: len(self.anchor)])

    def _prepare(self, cautious: bool) -> None:
        """Make all of the system that does not change from one linearisation to the next."""
        model, window = self._model, self._window
        if window.broken[-1] and self._balances.roots:
            self._nodes, size = self._nodes.copy(), len(self._balances.lower)
            self._nodes[-1, :size] = with_roots(self._balances, self._nodes[-1, :size])
        self._spans, sigma = window.spans(), window.sigma()
        used = self._trust > 0
        measured = window.variables[window.sensor]
        self._scale = scale = self._scales(sigma)
        self._link_scale = scale[model.origin]
        self._loose = window.broken[:, None] & (np.arange(len(self._held)) < len(model.inputs))
        self._sigma = np.maximum(sigma, _FINEST_SIGMA * scale[measured])
        self._start = window.node.searchsorted(np.arange(len(window.time) + 1))
        tethered = self._free & (not model.linear)
        tethered[measured[used]] &= cautious
        self._tether = np.zeros((2, len(scale)))
        if np.count_nonzero(tethered):
            length = self.reach(scale)
            self._tether[0, : model.width] = self.anchor
            self._tether[0, model.states] = self._nodes[1, model.states]
            if cautious:
                length[model.states] = _SHORT_TETHER * _TETHER * scale[model.states]
            self._tether[1, : model.width] = tethered / length
        self._loosely_tethered = not cautious and np.count_nonzero(tethered) > 0
        self._slack = np.zeros((len(self._spans), len(model.names)))
        if window.broken[-1]:
            inside = _BOUND_MISSED * scale
            self._nodes = np.clip(self._nodes, self._lower + inside, self._upper - inside)

    def _scales(self, sigma: Floats) -> Floats:
        """Return the size of a change that matters in each column: if it is measured, a sigma."""
        model, window = self._model, self._window
        widest = np.zeros(len(window.variables))
        np.maximum.at(widest, window.sensor, sigma)
        scale = np.full(model.width, np.inf)
        np.minimum.at(scale, window.variables, np.where(widest > 0, widest, np.inf))
        unmeasured = scale == np.inf
        if np.count_nonzero(unmeasured):
            size = np.abs(self._nodes[-1, : model.width])
            scale[unmeasured] = 0.0
            entries = model.evaluate(self._inner[-2:], self._nodes[-2:], np.array([window.pace]))[1]
            spread_scales(model.indptr, self._columns, entries[0], scale, np.empty(len(scale)))
            # A constant's slope may vanish. A scale taken from that would wipe out what is known.
            learnt = 3 * self.sigmas < np.abs(self.anchor)
            typical = np.where(learnt, np.abs(self.anchor), self._typical)
            sized = model.constants[(unmeasured & (typical > 0))[model.constants]]
            scale[sized] = 0.01 * typical[sized]
            scale = np.where(scale > 0, scale, 0.01 * np.where(typical > 0, typical, 1))
            scale = np.maximum(scale, 1e-3 * size * unmeasured)
        return scale

    def _linearise(self, before: Problem | None = None) -> Problem:
        model, window, nodes = self._model, self._window, self._nodes
        values, entries = model.evaluate(self._inner, nodes, self._spans)
        slack, size = self._slack, len(model.origin)
        if self._excitation:
            self._excitation.mute(entries, window.excited)
        links = np.zeros((len(values), size, size + 1))
        rows = Linearised(model.indptr, model.indices, values, entries, slack)
        undefined, self._contradicted = condense(
            rows, self._link_scale, window.broken[1:], model.means.stop, self._later_states, links
        )
        if undefined >= 0:
            raise _Failure(f'equation "{model.names[undefined]}" has no value at these readings')
        system = System(
            nodes, self._scale, self._lower, self._upper, links, len(model.inner), self._held,
            self._loose, self._tether, self._start, window.sensor, window.value, window.lag,
            self._sigma, window.variables, self._correlation,
        )  # fmt: skip
        return Problem(system, self._trust, before)

    def _converge(
        self, problem: Problem, stage: Stage, pooled: Floats | None
    ) -> tuple[Problem, Floats, Floats]:
        share, before = 1.0, math.inf
        for iteration in range(_MAX_ITERATIONS):
            problem.minimise(stage.code, stage.tolerance / 10, pooled)
            length, nodes, inner = self._step(problem, 1.0)
            if not length < math.inf:
                break
            if length <= stage.tolerance or self._model.linear:
                return problem, nodes, inner
            # At a kink, as where a tank runs dry, the values between two scans may never settle.
            newest = np.abs(nodes[-1] - self._nodes[-1]) / self._scale
            if iteration >= _MAX_ITERATIONS // 2 and newest[: len(self._names)].max() <= _NEARLY:
                return problem, nodes, inner
            if iteration >= _UNDAMPED:
                share = max(share / 2, 0.1) if length > 0.9 * before else min(1.5 * share, 1.0)
            before, problem = length, self._move(problem, share, nodes, inner)
        raise _Failure("the solver did not converge")

    def _step(self, problem: Problem, share: float) -> tuple[float, Floats, Floats]:
        nodes, inner = np.empty(self._nodes.shape), self._inner.copy()
        length = advance(
            problem.system.links, problem.work.step, share, self._model.origin,
            Box(self._lower, self._upper, self._scale), Trajectory(self._nodes, self._inner),
            Trajectory(nodes, inner),
        )  # fmt: skip
        if self._balances.roots:
            _restrain(self._nodes, nodes, self._roots)
            _restrain(self._inner, inner, np.flatnonzero(np.isin(self._model.inner, self._roots)))
        return length, nodes, inner

    def _move(self, problem: Problem, share: float, nodes: Floats, inner: Floats) -> Problem:
        """Linearise further along the step, as far as the equations have values."""
        origin = self._nodes, self._inner
        for halvings in range(_HALVINGS + 1):
            if share < 1:
                self._nodes, self._inner = origin
                _, nodes, inner = self._step(problem, share)
            self._nodes, self._inner = nodes, inner
            if self._loosely_tethered:
                self._follow_tethers(nodes[1])
            try:
                return self._linearise(problem)
            except _Failure:
                if halvings == _HALVINGS:
                    raise
                share /= 2
        raise AssertionError

    def _follow_tethers(self, node: Floats) -> None:
        """A tether only keeps a value that the data hardly fix from running off. Data that pull
        past its length have spoken, and it moves with them."""
        aim, weight = self._tether
        if (torn := np.abs(node - aim) * weight > 1).any():
            aim[torn] = node[torn]
            weight[torn] = np.minimum(weight[torn], 1 / np.abs(node[torn]))

    def _newest(self, problem: Problem) -> Floats:
        if self._contradicted >= 0:
            name = self._model.names[self._contradicted]
            raise _Failure(f'balance "{name}" contradicts the other balances')
        nodes = problem.system.nodes + problem.work.step
        if np.count_nonzero(problem.work.pinned):
            within = np.clip(nodes, self._lower, self._upper)
            missed = (np.abs(nodes - within)[1:] / self._scale).max(axis=0)
            if missed.max() > _BOUND_MISSED:
                column = int(missed.argmax())
                what = f'"{self._names[column]}"' if column < len(self._names) else "an inequality"
                raise _Failure(f"the balances contradict the bounds of {what}")
            nodes = within
        return nodes[-1]

    def settle(self, values: Floats, sigmas: Floats, scale: Floats) -> Bools:
        """Move the anchors to what the data now say. Returns the columns that they do not fix."""
        width = len(self.anchor)
        values, sigmas, reach = values[:width], sigmas[:width], self.reach(scale)
        vague = sigmas > np.where(self._free, reach, np.maximum(reach, 1e3 * scale[:width]))
        spoken = (sigmas < reach / 3) | (
            np.abs(values - self.anchor) > np.maximum(reach, 3 * sigmas)
        )
        self.anchor, self.sigmas = np.where(spoken, values, self.anchor), sigmas
        return vague & ~spoken


def _restrain(before: Floats, after: Floats, roots: Ints) -> None:
    """From near zero, Newton's step overshoots a root by far. Take the root of what it aimed at."""
    old, new = before[:, roots], after[:, roots]
    after[:, roots] = np.where((old > 0) & (new > 2 * old), np.sqrt(old * (2 * new - old)), new)
