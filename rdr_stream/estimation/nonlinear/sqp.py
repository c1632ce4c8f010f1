"""Nonlinear balances: solve the linearised problem, move there, and repeat (Gauss-Newton SQP).

Curved balances have false minima, such as the one where all flows stop and any grade balances.
So an answer far from the readings is set against those from other starts, IPOPT's among them.

Every loop is bounded by a count and never by a clock, so that results repeat. A scan hands the
next one only its solution and how poor a fit to expect. A failed scan hands on nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.descent import LEAST_SQUARES, Descent, Stage, distance, observed
from rdr_stream.estimation.losses import loss_at
from rdr_stream.estimation.nonlinear.standstill import Testable
from rdr_stream.estimation.sparse.factor import set_balances
from rdr_stream.estimation.sparse.layout import Linearisation, copy_line, linearise
from rdr_stream.estimation.sparse.pattern import noise
from rdr_stream.estimation.sparse.projection import CONTRADICTED, unclosed_row
from rdr_stream.estimation.starts import Starts, with_roots
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

if TYPE_CHECKING:
    from rdr_stream.estimation.nonlinear.fallback import Fallback

_MAX_ITERATIONS = 60
_UNDAMPED = 5
_CAREFUL = 4  # From a cold start, this many steps stop short of the bounds.
_CONVERGED = 1e-5  # A step, in sigmas. What it leaves of the imbalance goes with its square.
_CLOSED = 1e-10
_STOPPED = 1e-7  # A measured value this many sigmas from zero is zero.
_MAX_HELD = 8
_PLAUSIBLE = 4.0  # Sigmas between a sensor and its estimate.
# A lasting fault makes every fit poor. Twice the last search's misfit passes without a new one, and
# that allowance fades, so that the search is repeated about every 35 scans.
_ALLOWANCE, _FADE = 2.0, 0.98

Revival = Literal["revived", "stopped", "unknown"]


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
        self._balances, self._variables = plant.balances, len(plant.variables)
        self._descent, self._solution = descent, solution
        self._starts = Starts(plant, descent.horizons)
        self._guess = self._starts.guess
        self._iterate = _Iterate(descent, len(self._guess))
        slacks = range(len(self._guess) - len(plant.variables))
        self._names = [variable.name for variable in plant.variables] + [f"#{i}" for i in slacks]
        size = len(self._guess)
        self._sticky = np.r_[: self._variables, size - plant.balances.roots : size]
        self._last: Floats | None = None
        self._before: Floats | None = None
        self._held: dict[int, float] = {}
        self._allowed = 0.0
        self.restore({})
        self.testable = Testable(plant, solution, self._starts.curved)

    def solve(self, stages: list[Stage]) -> str | None:
        """Solve for the descent's horizons. Return the reason if that fails."""
        x = self._iterate.x
        allowed = self._search(stages[0])
        if allowed is None:
            return self._reason()
        for stage in stages[1:]:
            start = x.copy()
            if not (self._converge(stage, refining=True) or self._fall_back(stage, start)):
                return self._reason()
        self._before, self._last, self._allowed, self._held = self._last, x.copy(), allowed, {}
        copy_line(self._iterate.line, self._solution)
        return None

    def leap(self, before: Floats, stage: Stage) -> Floats | None:
        """Return the solution that one try finds, from the readings and `before`, if any."""
        start = self._starts.readings(np.where(before == 0, self._guess, before))
        return self._iterate.x if self._prepare(start) and self._converge(stage, _CAREFUL) else None

    def revive(
        self, collapsed: Bools, stages: list[Stage], is_free: Callable[[int], bool]
    ) -> Revival:
        """Solve again with one more of these variables held off zero.

        Where no meter fixes the size of the flows, stopping them all fits any grades exactly. The
        answer wanted has the flows at any other size. It stands if `is_free` then finds the held
        variable unobservable: otherwise the readings do say that the plant has stopped.
        """
        x, layout, stopped = self._iterate.x, self._descent.layout, self._solution.point.copy()
        stopped, used = stopped[: len(x)], self._descent.horizons.weight > 0
        silent = collapsed & (np.bincount(layout.variable, minlength=len(collapsed)) > 0)
        if silent.any():
            collapsed = silent  # The meter that gave the size is the one to stand in for.
        elif not stopped[layout.variable[used]].all():
            return "stopped"
        outcome: Revival = "stopped"
        starts = itertools.islice(self._starts.cold(), 2)
        for start in itertools.chain([] if self._before is None else [self._before], starts):
            if not self._prepare(start):
                continue
            v = int(np.argmax(np.abs(x[: len(collapsed)]) * collapsed))
            if not (collapsed[v] and abs(x[v]) > 1e3 * abs(stopped[v])):
                continue
            outcome, held = "unknown", self._held | {v: x[v]}
            if len(held) <= _MAX_HELD and self._converge_holding(held, stages):
                copy_line(self._iterate.line, self._solution)
                if is_free(v):
                    self._last, self._held = x.copy(), held
                    return "revived"
                self._linearise(self._solution, stopped)
                if not stopped[layout.variable[used]].all():
                    return "stopped"
        return outcome

    def _converge_holding(self, held: dict[int, float], stages: list[Stage]) -> bool:
        layout, places = self._descent.layout, list(held)
        layout.lower[places] = layout.upper[places] = list(held.values())
        solved = all(self._converge(stage) for stage in stages)
        layout.lower[places] = self._balances.lower[places]
        layout.upper[places] = self._balances.upper[places]
        return solved

    def state(self) -> dict[str, Any]:
        if self._last is None:
            return {}
        values = dict(zip(self._names, self._last.tolist(), strict=True))
        return {"values": values, "allowed": self._allowed}

    def restore(self, state: dict[str, Any]) -> None:
        values, self._allowed = state.get("values", {}), state.get("allowed", 0.0)
        x = np.array([values.get(*pair) for pair in zip(self._names, self._guess, strict=True)])
        x = np.clip(x, self._balances.lower, self._balances.upper)
        self._last = x if all(name in values for name in self._names) else None
        if not self._linearise(self._solution, x):
            self._solution.jacobian[:] = self._descent.layout.constant
            self._solution.rhs[:] = 0

    def _search(self, stage: Stage) -> float | None:
        """Leave the best minimum in the iterate, and return the misfit to allow the next scan."""
        x, best, lowest = self._iterate.x, None, math.inf
        for converged in self._attempts(stage):
            if not converged:
                continue
            misfit, farthest = _misfit(self._descent, x, stage)
            if misfit < lowest:
                if farthest <= _PLAUSIBLE:
                    return 0.0
                if misfit <= self._allowed:
                    return _FADE * self._allowed
                best, lowest = x.copy(), misfit * (1 - 1e-6)
        if best is None:
            return None
        x[:] = best
        self._linearise(self._iterate.line, x)
        return _ALLOWANCE * lowest

    def _attempts(self, stage: Stage) -> Iterator[bool]:
        """Start from each point in turn, the most promising first. Yield whether it converged."""
        x, last, starts = self._iterate.x, self._last, self._starts
        # After wild readings the last solution may lie on another branch of the equations.
        if last is not None and _is_near(self._descent, last):
            x[:], last = last, None
            if np.count_nonzero(x[self._sticky]) < len(self._sticky):
                # At a flow of zero the linearised balances can forbid it ever to start again.
                self._prepare(np.where(x == 0, starts.readings(self._guess), x))
            yield self._converge(stage)
        first = None
        for start in starts.cold():
            if self._prepare(start):
                first = x.copy() if first is None else first
                yield self._converge(stage, _CAREFUL)
            if last is not None:
                x[:], last = last, None
                yield self._converge(stage, _CAREFUL)
        if first is not None:
            yield self._fall_back(stage, first)

    def _prepare(self, start: Floats) -> bool:
        """Set the iterate from a rough start. Return whether every balance is defined there.

        The linear balances go first. That gives unmeasured flows a fair value. And component
        balances imply the total one only where fractions sum to 1; elsewhere the linearised set
        would force the flows to zero. The others then lead into the domain of any still undefined.
        """
        it, left_out = self._iterate, self._starts.curved
        it.x[:] = start
        for _ in range(_CAREFUL):
            if not left_out.all():
                self._close_all_but(left_out, tethered=bool(left_out.any()))
            it.x[:] = with_roots(self._balances, it.x)
            if self._linearise(it.line, it.x):
                return True
            left_out = np.zeros_like(left_out)
        return False

    def _close_all_but(self, left_out: Bools, tethered: bool) -> None:
        """Take one least-squares step, without these rows and without the undefined ones."""
        it, descent, rows = self._iterate, self._descent, self._balances.indices
        residual, entries = self._balances.evaluate(it.x)
        left_out = left_out | ~np.isfinite(residual)
        left_out[rows[~np.isfinite(entries)]] = True
        residual, entries = np.where(left_out, 0, residual), np.where(left_out[rows], 0, entries)
        if linearise(it.line, it.x, residual, entries):
            descent.renew_budget()
            # Untethered, some flows would keep their start and the others take up all the slack.
            descent.tether[:] = tethered * (1e3 * it.x[: self._variables]) ** 2
            descent.run(it.line, it.line.point, LEAST_SQUARES)
            descent.tether[:] = 0
            it.x[:] = descent.x[: len(it.x)]

    def _converge(self, stage: Stage, careful: int = 0, refining: bool = False) -> bool:
        """Improve the iterate. If that succeeds, it is left linearised."""
        it, descent, size, before = self._iterate, self._descent, math.inf, math.inf
        descent.renew_budget()
        for iteration in range(_MAX_ITERATIONS):
            if not self._linearise(it.line, it.x):
                if iteration == 0:
                    return False
                it.x[:] = (it.x + it.previous) / 2  # The step left the equations' domain.
                size = math.inf
                continue
            if not size > _CONVERGED:
                return _unclosed_row(it, CONTRADICTED) < 0
            # Steps shrink by a steady ratio, which tells when the next would be too short to take.
            ending = not careful and size * size < _CONVERGED * before < math.inf
            if ending and _unclosed_row(it, _CLOSED) < 0:
                return True
            if not descent.run(it.line, it.line.point, stage, refining or iteration > 0):
                return False
            before, size = size, _advance(it, iteration < careful, iteration > _UNDAMPED)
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
            reason = f'balance "{layout.row_name(row)}" is undefined at these readings'
            unguessed = self._starts.unguessed(layout.balance[row])
            names = [self._names[v] for v in unguessed[:5] if v < self._variables]
            return reason + (f"; a guess for {', '.join(names)} may help" if names else "")
        row = _unclosed_row(it, CONTRADICTED)
        return None if row < 0 else f'no solution found that closes "{layout.row_name(row)}"'

    def _reason(self) -> str:
        return self._unclosed() or "the solver did not converge"

    def _fall_back(self, stage: Stage, start: Floats) -> bool:
        it = self._iterate
        it.x[:] = start
        if not (self._linearise(it.line, it.x) and self._fallback.minimise(it.line, it.x, stage)):
            return False
        found = it.x.copy()
        if self._converge(stage):  # This puts values on their bounds exactly.
            misfit = _misfit(self._descent, it.x, stage)[0]
            if misfit <= _misfit(self._descent, found, stage)[0] + 1e-3:
                return True
        it.x[:] = found
        return self._unclosed() is None

    @cached_property
    def _fallback(self) -> "Fallback":
        from rdr_stream.estimation.nonlinear.fallback import Fallback

        return Fallback(self._balances, self._descent)


@kernel
def _unclosed_row(it: _Iterate, share: float) -> int:
    factor = it.descent.box.factor
    set_balances(factor, it.line.jacobian, it.line.rhs, True)
    return unclosed_row(factor, it.line.point, share)


@kernel
def _is_near(d: Descent, x: Floats) -> bool:
    h, near = d.horizons, True
    for s in range(len(h.weight)):
        if h.weight[s] > 0:
            value = x[d.layout.variable[s]]
            near &= abs(h.location[s] - value) <= 5 * h.sigma[s] + 0.25 * abs(value)
    return near


@kernel
def _misfit(d: Descent, x: Floats, stage: Stage) -> tuple[float, float]:
    """Return the loss at x, and the farthest that x lies from a sensor's location, in sigmas."""
    h, total, farthest = d.horizons, 0.0, 0.0
    for s in range(len(h.weight)):
        if h.weight[s] > 0:
            value = x[d.layout.variable[s]]
            farthest = max(farthest, abs(h.location[s] - value) / h.sigma[s])
            data, first, count = observed(h, stage, s)
            for j in range(first, first + count):
                total += h.weight[s] / count * loss_at(stage[0], (data[j] - value) / h.sigma[s])[0]
    return total, farthest


@kernel
def _advance(it: _Iterate, careful: bool, damped: bool) -> float:
    """Step towards the linearised problem's solution, and return the whole way's length."""
    d = it.descent
    size = distance(d, it.x, d.x)
    # Large residuals on curved balances make whole steps overshoot. Aitken's rule says how far.
    along = across = 0.0
    for v in range(len(d.unit)):
        step = (d.x[v] - it.x[v]) / d.unit[v]
        along -= it.direction[v] * (step - it.direction[v])
        across += (step - it.direction[v]) ** 2
        it.direction[v] = step
    share = 1.0
    if damped and along > 0 and size > _CONVERGED:
        share = min(max(it.damping[0] * along / across, 0.02), 1.0)
    if careful and size > _CONVERGED:
        for v in range(len(it.x)):
            if d.x[v] != it.x[v] and (d.x[v] == d.layout.lower[v] or d.x[v] == d.layout.upper[v]):
                share = 0.5
    it.damping[0] = share
    for v in range(len(it.x)):
        it.previous[v] = it.x[v]
        it.x[v] = d.x[v] if share == 1 else it.x[v] + share * (d.x[v] - it.x[v])
    for s in range(len(d.nominal)):
        # A trace of flow would carry heat or grade at any level, however absurd.
        v = d.layout.variable[s]
        if abs(it.x[v]) < _STOPPED * d.horizons.sigma[s] and d.nominal[s] < math.inf:
            it.x[v] = min(max(0.0, d.layout.lower[v]), d.layout.upper[v])
    return size
