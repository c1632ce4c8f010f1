"""Some of a dynamic plant's equations, as a plant of their own."""

from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.plant.dynamics import find_inputs
from rdr_stream.plant.model import Dynamics, Plant
from rdr_stream.plant.symbolic import BufferedFunction


class _Balances:
    """Implements `model.Balances`, for one thread."""

    def __init__(
        self, rows: Any, x: Any, names: tuple[str, ...], bounds: Floats, roots: int
    ) -> None:
        self.names, (self.lower, self.upper), self.roots = names, bounds, roots
        jacobian = casadi.jacobian(rows, x)
        self.linear = jacobian.is_constant()
        self.indptr = np.array(jacobian.sparsity().colind(), np.int64)
        self.indices = np.array(jacobian.sparsity().row(), np.int64)
        self._function = casadi.Function("balances", [x], [rows])
        self._both = BufferedFunction(casadi.Function("linearised", [x], [rows, jacobian]))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        self._both.inputs[0][:] = x
        self._both.run()
        return self._both.outputs[0], self._both.outputs[1]

    def symbolic(self) -> Any:
        return self._function


class Excerpter:
    def __init__(self, plant: Plant) -> None:
        assert plant.dynamics is not None
        self._plant, self._dynamics, size = plant, plant.dynamics, len(plant.balances.lower)
        x, rates = casadi.SX.sym("x", size), casadi.SX.sym("rate", len(plant.dynamics.states))
        rows = casadi.vertcat(plant.balances.symbolic()(x), plant.dynamics.residual(x, rates))
        self._rows, self._symbols = casadi.densify(rows), casadi.vertcat(x, rates)
        self._held = casadi.DM(casadi.jacobian_sparsity(self._rows, self._symbols)).sparse().tocsr()
        self._measured = np.array([sensor.variable for sensor in plant.sensors], np.int64)
        self._inputs = set(plant.dynamics.inputs)

    def excerpt(self, rows: Ints, also: Ints) -> tuple[Plant, Ints, Ints, Ints]:
        """Take these rows, which count the balances first, and these unknowns besides theirs.

        Returns the plant, and the whole one's numbers for its variables, sensors and rows.
        """
        plant, dynamics, balances = self._plant, self._dynamics, self._plant.balances
        size, algebraic = len(balances.lower), len(balances.names)
        while True:  # A root brings the row that says of what, and a root's row brings it.
            symbols = np.union1d(self._held[rows].indices, also)
            roots = symbols[(size - balances.roots <= symbols) & (symbols < size)]
            if np.isin(roots - size + algebraic, rows).all():
                break
            rows = np.union1d(rows, roots - size + algebraic)
        rates = symbols[symbols >= size]
        states = np.array(dynamics.states, np.int64)[rates - size]
        columns = np.union1d(symbols[symbols < size], states)
        place = {old: new for new, old in enumerate(columns.tolist())}
        variables = columns[columns < len(plant.variables)]
        (sensors,) = np.isin(self._measured, variables).nonzero()
        rank = {old: new for new, old in enumerate(sensors.tolist())}
        own, differential = rows[rows < algebraic], rows[rows >= algebraic]
        x, slopes = self._symbols[columns.tolist(), :], self._symbols[rates.tolist(), :]
        nodes = tuple(
            replace(
                node := plant.nodes[i], inflows=tuple(place[v] for v in node.inflows),
                outflows=tuple(place[v] for v in node.outflows),
            )
            for i in own[own < len(plant.nodes)]
        )  # fmt: skip
        names = tuple(balances.names[i] for i in own)
        bounds = np.array([balances.lower[columns], balances.upper[columns]])
        part = replace(
            plant,
            variables=tuple(plant.variables[v] for v in variables),
            sensors=tuple(
                replace(s := plant.sensors[i], variable=place[s.variable]) for i in sensors
            ),
            nodes=nodes,
            correlations=tuple(
                replace(pair, first=rank[pair.first], second=rank[pair.second])
                for pair in plant.correlations
                if pair.first in rank and pair.second in rank
            ),
            balances=_Balances(self._rows[own.tolist(), :], x, names, bounds, len(roots)),
        )
        residual = casadi.Function("dynamics", [x, slopes], [self._rows[differential.tolist(), :]])
        # A stopped flow is an input all the same.
        standing = np.delete(
            own, [i for i, node in enumerate(nodes) if node.inflows and not node.leaks]
        )
        equations = self._rows[np.r_[standing, differential].tolist(), :]
        measured, its_states = (
            set(self._measured[sensors].tolist()),
            [place[v] for v in states.tolist()],
        )
        ranks = [(v < len(plant.variables), v in measured, v in self._inputs) for v in place]
        inputs = find_inputs(
            casadi.Function("rows", [x, slopes], [equations]), part.variables, its_states, ranks
        )
        linear = casadi.jacobian(equations, casadi.vertcat(x, slopes)).is_constant()
        called = tuple(dynamics.names[i - algebraic] for i in differential)
        found = Dynamics(called, tuple(its_states), inputs, linear, residual)
        return replace(part, dynamics=found), variables, sensors, rows
