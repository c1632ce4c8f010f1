"""True states: points that close a plant's balances, near where they are wanted.

This shares no code with the estimators, so that a fault in them cannot hide in the truth.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import spsolve

from rdr_sim.scenario import Names, Scenario
from rdr_stream.arrays import Floats, Ints
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant

RELUCTANT = 1e-3
"""The freedom, as a share of the usual one, of a variable that should move only if it must."""

_TOLERANCE = 1e-12
_LOOSE = 1e3
_STEPS = 60
_DENSE_UP_TO = 150
_SIGMAS_IN_A_LEVEL = 40


class Equations(Protocol):
    """As much of `Balances` as it takes to close them."""

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    indptr: Ints
    indices: Ints

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]: ...


class Closure:
    """Closes the balances by the least change. A state here includes the inequalities' slacks."""

    def __init__(self, plant: Plant, balances: Equations) -> None:
        self._balances = balances
        self.lower, self.upper = balances.lower, balances.upper
        self.rows = len(balances.names)
        self._columns = np.repeat(np.arange(len(self.lower)), np.diff(balances.indptr))
        self._is_flow = np.isin(np.arange(len(self.lower)), flows_of(plant))
        self._slacks = slice(len(plant.variables), len(plant.balances.lower))

    def close(self, wanted: Floats, freedom: Floats, losses: Floats | float = 0.0) -> Floats | None:
        """Return a state within the bounds where each balance equals its loss, or None.

        Variables move from `wanted` in proportion to their `freedom`; zero holds one fast.
        """
        start = np.clip(wanted, self.lower, self.upper)
        if np.any((np.abs(start - wanted) > 1e-9 * np.abs(wanted)) & (freedom == 0)):
            return None
        # Flows keep the direction that their nodes give them if they can, even with no bound.
        forward = np.where(self._is_flow & (start >= 0), np.maximum(self.lower, 0.0), self.lower)
        with np.errstate(all="ignore"):
            state = self._without_inequalities(start, freedom, losses, forward)
            if state is None:
                state = self._newton(start, freedom, losses, forward)
            if state is None:
                state = self._newton(start, freedom, losses, self.lower)
            if state is None and freedom.any():
                near = self._search(start, freedom, losses)
                state = self._newton(near, freedom, losses, self.lower)
        return state

    def inflow(self, state: Floats, node: int) -> float:
        """Return what enters a node, in the unit of its balance."""
        entries = self._balances.evaluate(state)[1]
        return float(self._row_sums(np.maximum(entries, 0.0) * state[self._columns])[node])

    def _without_inequalities(
        self, state: Floats, freedom: Floats, losses: Floats | float, lower: Floats
    ) -> Floats | None:
        """An inequality that holds anyway must not pull on the state, so free its slack."""
        if not state[self._slacks].size:
            return None
        freedom, lower = freedom.copy(), lower.copy()
        freedom[self._slacks], lower[self._slacks] = _LOOSE * magnitudes(state).max(), -np.inf
        found = self._newton(state, freedom, losses, lower)
        return found if found is not None and found[self._slacks].min() >= 0 else None

    def _newton(
        self, state: Floats, freedom: Floats, losses: Floats | float, lower: Floats
    ) -> Floats | None:
        # A variable's freedom shrinks as it nears a bound, so the rest take up the change and
        # flows stay positive without an active set.
        for _ in range(_STEPS):
            residual, entries = self._balances.evaluate(state)
            residual = residual - losses
            # A held variable's slope does not matter, and may be infinite, as sqrt's is at zero.
            entries = np.where(np.isfinite(entries) | (freedom > 0)[self._columns], entries, 0.0)
            if not (np.isfinite(residual).all() and np.isfinite(entries).all()):
                return None
            terms = self._row_sums(np.abs(entries) * (np.abs(state) + freedom)[self._columns])
            if np.all(np.abs(residual) <= _TOLERANCE * terms):
                return state
            room = np.minimum(freedom, np.minimum(state - lower, self.upper - state))
            step = room * self._least_step(entries * room[self._columns], residual)
            gaps = np.where(step < 0, state - lower, self.upper - state)
            reach = np.min(gaps / np.abs(step), where=step != 0, initial=np.inf)
            state = state + min(1.0, 0.9 * reach) * step
        return None

    def _least_step(self, entries: Floats, residual: Floats) -> Floats:
        """Return the shortest step that cancels the residual. The ridge lets balances repeat."""
        norms = np.sqrt(self._row_sums(entries**2))
        norms[norms == 0] = 1.0
        jacobian = self._matrix(entries / norms[self._balances.indices])
        normal = jacobian @ jacobian.T
        if sparse.issparse(normal):
            multipliers = spsolve(normal + 1e-13 * sparse.eye_array(self.rows), residual / norms)
        else:
            multipliers = np.linalg.solve(normal + 1e-13 * np.eye(self.rows), residual / norms)
        return -(jacobian.T @ multipliers)

    def _search(self, start: Floats, freedom: Floats, losses: Floats | float) -> Floats:
        """Come near a solution by a trust-region method, where Newton's steps do not."""
        free = np.flatnonzero((freedom > 0) & (self.lower < self.upper))
        state = start.copy()

        def evaluate(values: Floats) -> tuple[Floats, Floats]:
            state[free] = values
            return self._balances.evaluate(state)

        try:
            state[free] = least_squares(
                lambda values: evaluate(values)[0] - losses,
                start[free],
                lambda values: self._matrix(evaluate(values)[1])[:, free],
                bounds=(self.lower[free], self.upper[free]),
                x_scale=freedom[free],
                max_nfev=200,
            ).x
        except (ValueError, np.linalg.LinAlgError):  # The balances are undefined at the start.
            return start
        return state

    def _row_sums(self, entries: Floats) -> Floats:
        return np.bincount(self._balances.indices, entries, self.rows).astype(np.float64)

    def _matrix(self, entries: Floats) -> Any:
        shape = (self.rows, len(self.lower))
        if shape[1] > _DENSE_UP_TO:
            return sparse.csc_array((entries, self._balances.indices, self._balances.indptr), shape)
        matrix = np.zeros(shape)
        matrix[self._balances.indices, self._columns] = entries
        return matrix


def flows_of(plant: Plant) -> list[int]:
    """Return the variables that enter or leave a node."""
    return sorted({flow for node in plant.nodes for flow in node.inflows + node.outflows})


def magnitudes(state: Floats) -> Floats:
    """Return each variable's size, as the measure of what a small change is."""
    return np.where(state == 0, 1.0, np.abs(state))


def given_values(plant: Plant, scenario: Scenario) -> Floats:
    """Return the scenario's starting values, or else the guesses; NaN where there is neither."""
    names = Names("variable", (variable.name for variable in plant.variables))
    values = np.full(len(plant.balances.lower), np.nan)
    values[: len(plant.variables)] = [variable.guess for variable in plant.variables]
    for name, value in scenario.state.items():
        values[names.find(name, scenario.where("state"))] = value
    return values


def starting_state(plant: Plant, scenario: Scenario) -> Floats:
    """Find a state that closes the balances, has the scenario's values and is near the guesses."""
    wanted = given_values(plant, scenario)
    unknown = np.isnan(wanted)
    wanted[unknown] = _plausible_levels(plant, wanted)[unknown]
    freedom = magnitudes(wanted) * np.where(unknown, 1.0, RELUCTANT)
    freedom[[i for i, each in enumerate(plant.variables) if each.name in scenario.state]] = 0.0
    if (state := Closure(plant, plant.balances).close(wanted, freedom)) is not None:
        return state
    raise InputError(
        f"plant {plant.name!r}: found no true state that closes the balances within the bounds. "
        "Give the variables a nearer `guess` in the plant file, or mend the scenario's [state]."
    )


def _plausible_levels(plant: Plant, known: Floats) -> Floats:
    """Invent a level for every variable, strictly within its bounds."""
    levels = known.copy()
    for sensor in plant.sensors:
        if np.isnan(levels[sensor.variable]) and sensor.share == 0:
            levels[sensor.variable] = _SIGMAS_IN_A_LEVEL * sensor.sigma
    flows = flows_of(plant)
    sized = [abs(level) for level in levels[flows] if abs(level) > 0]
    levels[flows] = np.nan_to_num(levels[flows], nan=np.median(sized) if sized else 100.0)
    levels = np.nan_to_num(levels, nan=1.0)

    lower, upper = plant.balances.lower, plant.balances.upper
    for index in np.flatnonzero((levels <= lower) | (levels >= upper)):
        low, high = lower[index], upper[index]
        if np.isfinite(low) and np.isfinite(high):
            levels[index] = (low + high) / 2
        else:
            levels[index] = low + max(abs(low), 1) if np.isfinite(low) else high - max(abs(high), 1)
    return levels
