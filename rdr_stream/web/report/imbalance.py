"""How far the balances are from closing, with the raw readings and with the reconciled values."""

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.plant.model import Dynamics, Plant, entry_columns
from rdr_stream.web.report.buckets import ratio


class Imbalance:
    """Evaluates a plant's balances on many scans at once. Inequalities are left out.

    A state is a row with a value for each variable, and NaN where it is unknown.
    """

    def __init__(self, plant: Plant) -> None:
        self._balances, self._dynamics = plant.balances, plant.dynamics
        self._variables = len(plant.variables)
        slack_entries = plant.balances.indptr[self._variables]
        self._slacks = len(plant.balances.indptr) - 1 - self._variables
        self._equalities = np.delete(
            np.arange(len(plant.balances.names)), plant.balances.indices[slack_entries:]
        )
        self.names = [plant.balances.names[row] for row in self._equalities]
        self.names += plant.dynamics.names if plant.dynamics else ()
        self._measures = np.array([sensor.variable for sensor in plant.sensors])
        self._columns = entry_columns(plant.balances)

    def raw_states(self, measured: Floats, reconciled: Floats) -> Floats:
        """Give each variable the mean of its readings, or its reconciled value if it has none."""
        known = ~np.isnan(measured)
        sums = _sums(np.where(known, measured, 0.0), self._measures, self._variables)
        mean = ratio(sums, _sums(known.astype(float), self._measures, self._variables))
        return np.where(np.isnan(mean), reconciled, mean)

    def residuals(self, times: Floats, states: Floats) -> Floats:
        """Return a row for each state but the first, which only serves as the one before."""
        x = np.pad(states, ((0, 0), (0, self._slacks)))
        residuals = self._algebraic(x[1:])[:, self._equalities]
        if self._dynamics:
            residuals = np.hstack([residuals, _differential(self._dynamics, times, x)])
        return np.where(np.isinf(residuals), np.nan, residuals)

    def scales(self, state: Floats) -> Floats:
        """Return each balance's largest |x df/dx|. For a node, that is its largest flow."""
        x = np.pad(np.nan_to_num(state), (0, self._slacks))
        largest = np.zeros(len(self._balances.names))
        terms = self._balances.evaluate(x)[1] * x[self._columns]
        np.fmax.at(largest, self._balances.indices, np.abs(terms))
        largest = largest[self._equalities]
        if dynamics := self._dynamics:
            by_state = dynamics.residual.factory("by_state", ["i0", "i1"], ["jac:o0:i0"])
            moving, terms = np.zeros(len(dynamics.names)), by_state(x, 0).sparse().tocoo()
            np.fmax.at(moving, terms.row, np.abs(terms.data * x[terms.col]))
            largest = np.r_[largest, moving]
        return largest

    def _algebraic(self, x: Floats) -> Floats:
        if not self._balances.linear:
            return np.array([self._balances.evaluate(row)[0].copy() for row in x])
        constant, entries = self._balances.evaluate(np.zeros(x.shape[1]))
        terms = entries * x[:, self._columns]
        return constant + _sums(terms, self._balances.indices, len(constant))


def _sums(table: Floats, groups: Ints, count: int) -> Floats:
    """Add up each row's cells by the groups of their columns."""
    places = groups + count * np.arange(len(table))[:, None]
    sums = np.bincount(places.ravel(), table.ravel(), count * len(table))
    return np.asarray(sums, float).reshape(len(table), count)


def _differential(dynamics: Dynamics, times: Floats, x: Floats) -> Floats:
    """Take the rates from scan to scan, and the other terms by the trapezoidal rule."""
    rates = ratio(np.diff(x[:, list(dynamics.states)], axis=0).T, np.diff(times))
    residual = dynamics.residual.map(len(x) - 1)
    return (residual(x[:-1].T, rates) + residual(x[1:].T, rates)).full().T / 2
