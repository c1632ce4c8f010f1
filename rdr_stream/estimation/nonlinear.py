"""Nonlinear balances: solve the linearised problem, move there, and repeat (Gauss-Newton SQP).

Every loop is bounded by a count and never by a clock, so that results repeat. The only thing
that one scan hands to the next is the last solution, and a failed scan leaves even that alone.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.descent import Descent, Stage, descend, distance
from rdr_stream.estimation.factor import set_balances
from rdr_stream.estimation.layout import Linearisation, linearise
from rdr_stream.estimation.losses import LS
from rdr_stream.estimation.pattern import noise
from rdr_stream.estimation.projection import unclosed_row
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

if TYPE_CHECKING:
    from rdr_stream.estimation.fallback import Fallback

_MAX_ITERATIONS = 60
_UNDAMPED = 5
_CONVERGED = 1e-5  # A step, in sigmas. What it leaves of the imbalance goes with its square.
_LEAST_SQUARES: Stage = (LS, True, False)


def starting_point(plant: Plant) -> Floats:
    """Return the guesses, and for a variable without one a value inside its bounds."""
    lower, upper = plant.balances.lower, plant.balances.upper
    x = np.ones(len(lower))
    closed = np.isfinite(lower) & np.isfinite(upper)
    x[closed] = lower[closed] / 2 + upper[closed] / 2
    x = np.where(closed, x, np.clip(x, lower + 1, upper - 1))
    for v, variable in enumerate(plant.variables):
        if variable.guess is not None:
            x[v] = variable.guess
    return np.clip(x, lower, upper)


class _Iterate(Bundle):
    descent: Descent
    line: Linearisation
    x: Floats
    previous: Floats
    direction: Floats
    """The last step before damping, in sigmas."""
    damping: Floats

    def __init__(self, descent: Descent, size: int) -> None:
        self.descent, self.line = descent, Linearisation(descent.layout)
        self.allocate(size, "x previous direction")
        self.allocate(1, "damping")


class NonlinearSolver:
    def __init__(self, plant: Plant, descent: Descent, solution: Linearisation) -> None:
        """`solution` is kept at the last solution, or at the guesses while there is none."""
        self._plant, self._balances = plant, plant.balances
        self._descent, self._factor, self._solution = descent, descent.box.factor, solution
        self._guess = starting_point(plant)
        self._iterate = _Iterate(descent, len(self._guess))
        self._curved = self._find_curved_rows()
        slacks = range(len(self._guess) - len(plant.variables))
        self._names = [variable.name for variable in plant.variables] + [f"#{i}" for i in slacks]
        self._last: Floats | None = None
        self.restore({})

    def solve(self, stages: list[Stage]) -> str | None:
        """Solve for the descent's horizons. Return the reason if that fails."""
        x = self._iterate.x
        for _ in self._starts():
            if all(self._converge(stage) for stage in stages):
                break
        else:
            if failure := self._fall_back(stages):
                return failure
        self._last = x.copy()
        self._linearise(self._solution, x)
        return None

    def state(self) -> dict[str, Any]:
        last = self._last
        return {} if last is None else dict(zip(self._names, last.tolist(), strict=True))

    def restore(self, state: dict[str, Any]) -> None:
        x = np.array([state.get(*pair) for pair in zip(self._names, self._guess, strict=True)])
        x = np.clip(x, self._balances.lower, self._balances.upper)
        self._last = x if all(name in state for name in self._names) else None
        if not self._linearise(self._solution, x):
            self._solution.jacobian[:] = self._descent.layout.constant
            self._solution.rhs[:] = 0

    def _starts(self) -> Iterator[None]:
        """Put each starting point in place in turn, the most promising first."""
        x, last = self._iterate.x, self._last
        # After wild readings the last solution may lie on another branch of the equations.
        near = last is not None and _is_near(self._descent, last)
        if near:
            x[:] = last
            if not x[: len(self._plant.variables)].all():
                # At a flow of zero the linearised balances can forbid it ever to start again.
                x[:] = np.where(x == 0, self._readings(), x)
                self._close_straight_rows()
            yield None
        x[:] = self._readings()
        self._close_straight_rows()
        yield None
        x[:] = self._guess if near or last is None else last
        yield None

    def _readings(self) -> Floats:
        h, x = self._descent.horizons, self._guess.copy()
        x[self._descent.layout.variable[h.weight > 0]] = h.location[h.weight > 0]
        return np.clip(x, self._balances.lower, self._balances.upper)

    def _close_straight_rows(self) -> None:
        """Reconcile the linear balances alone.

        That gives unmeasured flows a fair start. And component balances imply the total one only
        where fractions sum to 1; elsewhere the linearised set would force the flows to zero.
        """
        it, left_out = self._iterate, self._curved.copy()
        open_nodes = self._descent.horizons.open_nodes
        left_out[: len(open_nodes)] |= open_nodes
        if not left_out.all() and self._linearise(it.line, it.x):
            descent = self._descent
            self._factor.run(descend, descent, it.line, left_out, it.line.point, _LEAST_SQUARES)
            it.x[:] = descent.x[: len(it.x)]

    def _find_curved_rows(self) -> Any:
        balances, shift = self._balances, 0.1 * noise(len(self._guess))
        here = balances.evaluate(self._guess)[1].copy()
        there = balances.evaluate(self._guess * (1 + shift) + shift)[1]
        return np.bincount(balances.indices, here != there, len(balances.names)) > 0

    def _converge(self, stage: Stage) -> bool:
        it, run = self._iterate, self._factor.run
        for iteration in range(_MAX_ITERATIONS):
            if not self._linearise(it.line, it.x):
                if iteration == 0:
                    return False
                it.x[:] = (it.x + it.previous) / 2  # The step left the equations' domain.
            elif not run(_advance, it, stage, iteration > _UNDAMPED) > _CONVERGED:
                return self._unclosed() is None
        return False

    def _linearise(self, line: Linearisation, x: Floats) -> bool:
        residual, entries = self._balances.evaluate(x)
        if linearise(line, x, residual, entries):
            return True
        # A root has a value at zero but no slope. Take the slope from just inside the bounds.
        residual, inward = residual.copy(), np.where(x < self._balances.upper, 1e-12, -1e-12)
        nudge = inward * (np.abs(self._guess) + (self._guess == 0)) * (1.5 + noise(len(x)))
        return linearise(line, x, residual, self._balances.evaluate(x + nudge)[1])

    def _unclosed(self) -> str | None:
        """Say which balance the iterate misses, if any."""
        it, layout = self._iterate, self._descent.layout
        if not self._linearise(it.line, it.x):
            row = int(np.argmin(np.abs(it.line.rhs) < 1e150))
            return f'balance "{layout.row_name(row)}" is undefined at these readings'
        set_balances(self._factor, it.line.jacobian, it.line.rhs)
        row = unclosed_row(self._factor, it.line.point)
        return None if row < 0 else f'no solution found that closes "{layout.row_name(row)}"'

    def _fall_back(self, stages: list[Stage]) -> str | None:
        it = self._iterate
        it.x[:] = self._readings()
        if not self._linearise(it.line, it.x):
            it.x[:] = self._guess
        if not self._linearise(it.line, it.x):
            return self._unclosed()
        for stage in stages:
            solved = self._fallback.minimise(it.line, it.x, stage)
            found = it.x.copy()
            if solved and self._converge(stage):  # This puts values on their bounds exactly.
                continue
            it.x[:] = found
            failure = self._unclosed()
            if failure or not solved:
                return failure or "the solver did not converge"
        return None

    @cached_property
    def _fallback(self) -> "Fallback":
        from rdr_stream.estimation.fallback import Fallback

        return Fallback(self._balances, self._descent)


@kernel
def _is_near(d: Descent, x: Floats) -> bool:
    h, near = d.horizons, True
    for s in range(len(h.weight)):
        if h.weight[s] > 0:
            value = x[d.layout.variable[s]]
            near &= abs(h.location[s] - value) <= 5 * h.sigma[s] + 0.25 * abs(value)
    return near


@kernel
def _advance(it: _Iterate, stage: Stage, damped: bool) -> float:
    """Step towards the linearised problem's solution, and return the whole way's length."""
    d = it.descent
    descend(d, it.line, d.horizons.open_nodes, it.line.point, stage)
    size = distance(d, it.x, d.x)
    # Large residuals on curved balances make whole steps overshoot. Aitken's rule finds by how much.
    along = across = 0.0
    for v in range(len(d.unit)):
        step = (d.x[v] - it.x[v]) / d.unit[v]
        along -= it.direction[v] * (step - it.direction[v])
        across += (step - it.direction[v]) ** 2
        it.direction[v] = step
    share = 1.0
    if damped and along > 0 and size > _CONVERGED:
        share = min(max(it.damping[0] * along / across, 0.02), 1.0)
    it.damping[0] = share
    for v in range(len(it.x)):
        it.previous[v] = it.x[v]
        it.x[v] = d.x[v] if share == 1 else it.x[v] + share * (d.x[v] - it.x[v])
    return size
