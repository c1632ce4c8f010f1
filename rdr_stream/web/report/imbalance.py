"""How far the balances are from closing, with the raw readings and with the reconciled values."""

import numpy as np
from scipy import sparse

from rdr_stream.arrays import Floats
from rdr_stream.plant.model import Dynamics, Plant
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
        self._equalities = np.setdiff1d(
            np.arange(len(plant.balances.names)), plant.balances.indices[slack_entries:]
        )
        self.names = [plant.balances.names[row] for row in self._equalities]
        self.names += plant.dynamics.names if plant.dynamics else ()
        measures = [sensor.variable for sensor in plant.sensors]
        self._sensors_of = sparse.csr_array(
            (np.ones(len(measures)), (measures, range(len(measures)))),
            shape=(self._variables, len(measures)),
        )

    def raw_states(self, measured: Floats, reconciled: Floats) -> Floats:
        """Give each variable the mean of its readings, or its reconciled value if it has none."""
        known = ~np.isnan(measured)
        sums = self._sensors_of @ np.where(known, measured, 0.0).T
        mean = ratio(sums, self._sensors_of @ known.T.astype(float)).T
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
        jacobian = self._linearised(x)[1][self._equalities]
        if dynamics := self._dynamics:
            by_state = dynamics.residual.factory("by_state", ["i0", "i1"], ["jac:o0:i0"])
            jacobian = sparse.vstack([jacobian, by_state(x, 0).sparse()])
        terms = abs(jacobian.multiply(x)).tocoo()
        largest = np.zeros(len(self.names))
        np.fmax.at(largest, terms.row, terms.data)
        return largest

    def _algebraic(self, x: Floats) -> Floats:
        if not self._balances.linear:
            return np.array([self._balances.evaluate(row)[0].copy() for row in x])
        constant, jacobian = self._linearised(np.zeros(x.shape[1]))
        return constant + (jacobian @ x.T).T

    def _linearised(self, x: Floats) -> tuple[Floats, sparse.csr_array]:
        residuals, entries = self._balances.evaluate(x)
        columns = (entries, self._balances.indices, self._balances.indptr)
        return residuals, sparse.csc_array(columns, shape=(len(residuals), len(x))).tocsr()


def _differential(dynamics: Dynamics, times: Floats, x: Floats) -> Floats:
    """Take the rates from scan to scan, and the other terms by the trapezoidal rule."""
    rates = ratio(np.diff(x[:, list(dynamics.states)], axis=0).T, np.diff(times))
    residual = dynamics.residual.map(len(x) - 1)
    return (residual(x[:-1].T, rates) + residual(x[1:].T, rates)).full().T / 2
