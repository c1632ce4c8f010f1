"""True states: points that close a plant's balances, near where they are wanted.

This shares no code with the estimators, so that a fault in them cannot hide in the truth.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import least_squares
from scipy.sparse.linalg import splu, spsolve

from rdr_sim.process import newton
from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.plant.model import Plant

RELUCTANT = 1e-3
"""The freedom, as a share of the usual one, of a variable that should move only if it must."""

_LOOSE = 1e3
_STEPS = 100
_DENSE_UP_TO = 150
_RIDGE = 1e-11
_REPEATS = 1e-13
"""The ridge that lets balances repeat each other."""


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

    def __init__(self, plant: Plant, balances: Equations, signed: Bools | None = None) -> None:
        """The `signed` variables stay above zero if they can. By default they are the flows."""
        self._balances = balances
        self.lower, self.upper = balances.lower, balances.upper
        self.rows = len(balances.names)
        self._columns = np.repeat(np.arange(len(self.lower)), np.diff(balances.indptr))
        self._places = np.array([balances.indices, self._columns], np.int64)
        flows = np.isin(np.arange(len(self.lower)), flows_of(plant))
        self._signed = flows if signed is None else signed
        self._nodes = plant.nodes
        self._slacks = slice(len(plant.variables), len(plant.balances.lower))

    def close(self, wanted: Floats, freedom: Floats, losses: Floats | float = 0.0) -> Floats | None:
        """Return a state within the bounds where each balance equals its loss, or None.

        Variables move from `wanted` in proportion to their `freedom`; zero holds one fast.
        """
        # Flows keep the direction that their nodes give them if they can, even with no bound.
        start, forward, possible = newton.begin(
            wanted, freedom, self.lower, self.upper, self._signed
        )
        if not possible:
            return None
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

    def implied_losses(self, state: Floats, node: int) -> Floats:
        """Return what each balance loses as a node loses 1.

        Where balances are dependent, one cannot open alone: an envelope around the node loses as
        much, and its components share the loss in proportion to their flows.
        """
        losses = np.zeros(self.rows)
        losses[node] = 1.0
        terms = self._balances.evaluate(state)[1] * magnitudes(state)[self._columns]
        terms[~np.isfinite(terms)] = 0.0
        sizes = magnitudes(self._row_sums(np.abs(terms)))
        jacobian = sparse.csc_array(self._matrix(terms / sizes[self._balances.indices]))
        solve = splu((jacobian @ jacobian.T + _RIDGE * sparse.eye_array(self.rows)).tocsc()).solve

        def cancelling(rows: Floats) -> Floats:
            """Project onto the sums of balances that cancel, by inverse iteration."""
            for _ in range(4):
                rows = _RIDGE * solve(rows)
            return rows

        own = cancelling(losses)
        if own[node] < 1e-14:
            return losses
        flows = [*self._nodes[node].inflows, *self._nodes[node].outflows]
        follows = jacobian[:, flows].toarray().any(axis=1)
        # The nodes beside this one enter such a sum with its sign, and an envelope with the other.
        follows[: len(self._nodes)] = own[: len(self._nodes)] < -1e-3 * own[node]
        others = cancelling(1.0 * np.equal.outer(np.arange(self.rows), np.flatnonzero(follows)))
        roots = np.sqrt(sizes[follows])
        losses[follows] = roots * np.linalg.lstsq(others / roots, -own / sizes[node], rcond=1e-6)[0]
        return losses

    def inequalities(self, state: Floats) -> list[tuple[int, float]]:
        """Return each inequality's slack, and the size of all its terms."""
        terms = self._row_sums(np.abs(self._balances.evaluate(state)[1] * state[self._columns]))
        rows, starts = self._balances.indices, self._balances.indptr
        return [(slack, terms[rows[starts[slack]]]) for slack in range(len(state))[self._slacks]]

    def summed(self, state: Floats) -> list[int]:
        """Return the variables of the balances that are plain sums, such as F1 + F2 = F3."""
        rows = self._balances.indices
        here = magnitudes(state)
        there = here * np.linspace(1.1, 1.3, len(here))
        with np.errstate(all="ignore"):
            slopes = self._balances.evaluate(there)[1].copy()
            residual, entries = self._balances.evaluate(here)
            terms = entries * here[self._columns]
            plain = np.abs(residual - self._row_sums(terms)) <= 1e-9 * self._row_sums(np.abs(terms))
        plain &= (self._row_sums(1.0 * (slopes != entries)) == 0) & (
            self._row_sums(1.0 * (entries != 0)) > 2
        )
        return sorted(set(self._columns[plain[rows]].tolist()))

    def _without_inequalities(
        self, state: Floats, freedom: Floats, losses: Floats | float, lower: Floats
    ) -> Floats | None:
        """An inequality that holds anyway must not pull on the state, so free its slack."""
        if not state[self._slacks].size:
            return None
        freedom, lower = freedom.copy(), lower.copy()
        freedom[self._slacks] = _LOOSE * magnitudes(state).max() * (freedom[self._slacks] > 0)
        lower[self._slacks] = -np.inf
        found = self._newton(state, freedom, losses, lower)
        return found if found is not None and found[self._slacks].min() >= 0 else None

    def _newton(
        self, state: Floats, freedom: Floats, losses: Floats | float, lower: Floats
    ) -> Floats | None:
        before, upper, places = None, self.upper, self._places
        for _ in range(_STEPS):
            residual, entries = self._balances.evaluate(state)
            residual = residual - losses
            verdict = newton.judge(state, freedom, residual, entries, places)
            if verdict == newton.CLOSED:
                return state
            if verdict == newton.UNDEFINED:
                if before is None:
                    return None
                state = before + 0.4 * (state - before)  # The step left a root's or log's domain.
                continue
            room, slopes, misfit = newton.scale(
                state, freedom, lower, upper, residual, entries, places
            )
            multipliers = self._multipliers(slopes, misfit)
            before, state = (
                state,
                newton.stepped(state, room, lower, upper, slopes, multipliers, places),
            )
        return None

    def _multipliers(self, slopes: Floats, misfit: Floats) -> Floats:
        """Return those of the shortest step that cancels the misfit."""
        if len(self.lower) <= _DENSE_UP_TO:
            normal = newton.normal_matrix(slopes, self._places, self.rows, _REPEATS)
            return lapack.dgesv(normal, misfit)[2]
        jacobian = self._matrix(slopes)
        return spsolve(jacobian @ jacobian.T + _REPEATS * sparse.eye_array(self.rows), misfit)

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
    """Return the variables that enter or leave a node or a tank."""
    return sorted(
        {flow for node in plant.nodes + plant.tanks for flow in node.inflows + node.outflows}
    )


def magnitudes(state: Floats) -> Floats:
    """Return each variable's size, as the measure of what a small change is."""
    return np.where(state == 0, 1.0, np.abs(state))
