"""A dynamic plant's truth: its own equations, integrated with the inputs held between scans."""

import warnings

import casadi
import numpy as np
from scipy import sparse
from scipy.integrate import ODEintWarning, odeint

from rdr_sim.process.closure import Closure, flows_of, magnitudes
from rdr_stream.arrays import Floats
from rdr_stream.plant.model import Dynamics, Plant
from rdr_stream.plant.symbolic import BufferedFunction

_ACCURACY = 1e-9


class Stuck(Exception):
    """The equations cannot be followed any further. The message says why."""


class _Equations:
    """The balances and then the differential equations, of the variables and then the rates."""

    def __init__(self, plant: Plant, dynamics: Dynamics) -> None:
        balances, unbounded = plant.balances, np.full(len(dynamics.states), np.inf)
        self.names = balances.names + dynamics.names
        self.lower = np.concatenate([balances.lower, -unbounded])
        self.upper = np.concatenate([balances.upper, unbounded])
        unknowns = casadi.SX.sym("y", len(self.lower))
        x, rates = unknowns[: len(balances.lower)], unknowns[len(balances.lower) :]
        rows = casadi.densify(casadi.vertcat(balances.symbolic()(x), dynamics.residual(x, rates)))
        jacobian = casadi.jacobian(rows, unknowns)
        self.indptr = np.array(jacobian.sparsity().colind(), np.int64)
        self.indices = np.array(jacobian.sparsity().row(), np.int64)
        self._both = BufferedFunction(casadi.Function("motion", [unknowns], [rows, jacobian]))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        self._both.inputs[0][:] = x
        self._both.run()
        return self._both.outputs[0], self._both.outputs[1]


class Motion:
    def __init__(self, plant: Plant, dynamics: Dynamics, period: float) -> None:
        self._plant, self._period = plant, period
        self._equations = _Equations(plant, dynamics)
        self._closure = Closure(plant, self._equations)
        self.states = list(dynamics.states)
        self.inputs = list(dynamics.inputs)
        self.constants = [index for index, each in enumerate(plant.variables) if each.constant]

    def at_rest(self, wanted: Floats, freedom: Floats) -> Floats | None:
        """Close the equations with every rate at zero, as `Closure.close` does the balances."""
        still = np.zeros(len(self.states))
        found = self._closure.close(np.append(wanted, still), np.append(freedom, still))
        return None if found is None else found[: len(wanted)]

    def driving_flows(self, state: Floats) -> list[int]:
        """Return the inputs that are flows, or all inputs if none is known to be one."""
        summed = self._closure.summed(np.append(state, np.zeros(len(self.states))))
        flows = {*flows_of(self._plant), *summed}
        return [index for index in self.inputs if index in flows] or self.inputs

    def drain(self, state: Floats, row: int) -> tuple[float, Floats] | None:
        """Return what enters a tank, and what each equation loses as the tank loses 1.

        Both are in the unit of its equation's first flow. None if the equation is no tank's.
        """
        unknowns, equations = np.append(state, np.zeros(len(self.states))), self._equations
        entries = equations.evaluate(unknowns)[1]
        pattern = (entries, equations.indices, equations.indptr)
        slopes = sparse.csc_array(pattern, (self._closure.rows, len(unknowns)))[[row]].toarray()[0]
        slopes[self.states + self.constants] = 0.0
        by_flow, by_rate = slopes[: len(state)], slopes[len(state) :]
        if np.count_nonzero(by_rate) != 1 or not by_flow.any():
            return None
        losses = np.zeros(self._closure.rows)
        losses[row] = -np.sign(by_rate.sum()) * abs(by_flow[by_flow != 0][0])
        return float(np.maximum(by_flow / losses[row], 0.0) @ state), losses

    def advance(self, state: Floats, losses: Floats) -> Floats:
        """Return the states' values one period on, with these losses at the equations."""
        sizes = magnitudes(state)
        scale = sizes[self.states]
        freedom = np.append(sizes, scale / self._period)
        freedom[self.states + self.inputs + self.constants] = 0.0
        lower, upper = self._closure.lower[self.states], self._closure.upper[self.states]
        latest, states = np.append(state, np.zeros(len(scale))), np.array(self.states)

        def rates(values: Floats, _time: float) -> Floats:
            # The integrator's trial steps may pass a bound that the solution only nears.
            latest[states] = np.minimum(np.maximum(values, lower), upper)
            found = self._closure.close(latest, freedom, losses)
            if found is None:
                raise Stuck("the equations have no solution within the bounds")
            latest[:] = found
            return found[len(state) :]

        values = state[self.states]
        if not rates(values, 0.0).any():
            return values
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                times, atol = [0.0, self._period], _ACCURACY * np.maximum(scale, 1e-3)
                values = odeint(rates, values, times, rtol=_ACCURACY, atol=atol, mxstep=5000)[1]
            except ODEintWarning:
                raise Stuck("the equations cannot be integrated") from None
        within = np.clip(values, lower, upper)
        kept = np.abs(values - within) <= 1e-6 * np.maximum(scale, 1.0)
        if not kept.all():
            variable = self._plant.variables[self.states[kept.argmin()]]
            raise Stuck(f"{variable.name!r} leaves its bounds")
        return within
