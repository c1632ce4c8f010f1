"""A dynamic plant's equations between two scans, by three-point Radau collocation.

The rule is of fifth order and L-stable, so stiff equations need no care. A *node* holds the plant
at one scan: its variables and slacks, then the leaks, then the states' rates if an equation ties
one to a variable. A *link* joins two nodes. Its unknowns are its inner values, the earlier node and
the later one, in that order. The inner values are the variables that the equations fix, at the
three points, and one value for each input, which stands for its mean over the interval.
"""

import hashlib
import math
from typing import Any

import casadi
import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.plant.model import Dynamics, Plant
from rdr_stream.plant.symbolic import BufferedFunction

_POINTS = np.array([0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1])
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))
_TO_RATES = (np.vander(_POINTS[1:], 3) * [3, 2, 1]) @ _TO_POWERS[:3]


class Collocation:
    """A link's rows are the equations at each point, then `ends`, `means` and the later node's."""

    def __init__(self, plant: Plant, links: int) -> None:
        assert plant.dynamics is not None
        dynamics, size = plant.dynamics, len(plant.balances.lower)
        self.linear = dynamics.linear
        self.states = np.array(dynamics.states, np.int64)
        self.inputs = np.array(dynamics.inputs, np.int64)
        self.constants = np.flatnonzero([variable.constant for variable in plant.variables])
        self.capacities = np.intersect1d(self.constants, _factors_of_rates(dynamics))
        """The constants that multiply a rate, as a tank's area does."""
        self.inventories = np.setdiff1d(self.states, _in_equations(plant, dynamics))
        """The states that appear only under `der()`, so that no equation checks their level."""
        self.leaks: list[int] = []
        """The places that may leak: a node's number, or after them a differential equation's."""
        equations = self._equations(plant, dynamics)
        self.leak_columns = size + np.arange(len(self.leaks))
        self._plain = size + len(self.leaks)
        self._algebraic = len(plant.balances.names)
        tied = len(dynamics.names) > len(self.states) or not _rates_are_free(dynamics)
        self.width = self._plain + tied * len(self.states)
        self._fixed = np.setdiff1d(np.arange(size), np.r_[self.inputs, self.constants])
        self.inner = np.r_[np.repeat(self._fixed, 3), self.inputs]
        """The node's column that each inner value belongs to."""
        self.origin = np.r_[self.inner, np.tile(np.arange(self.width), 2)]
        extra = np.full(self.width - size, math.inf)
        self.lower = np.r_[plant.balances.lower, -extra]
        self.upper = np.r_[plant.balances.upper, extra]

        names = plant.balances.names + dynamics.names
        self.ends = slice(3 * len(names), 3 * len(names) + len(self.states))
        """The rows that set the later node's states to those of the last point."""
        self.means = slice(self.ends.stop, self.ends.stop + len(self.inputs))
        """The rows that set each input's inner value to the mean of its two nodes."""
        joints = [f"der({plant.variables[v].name})" for v in dynamics.states]
        joints += [plant.variables[v].name for v in dynamics.inputs]
        self.names = [name for name in names for _ in range(3)] + joints
        self.names += names if tied else plant.balances.names
        self._compile(equations, links)

    def _equations(self, plant: Plant, dynamics: Dynamics) -> Any:
        """Return all rows as a function of the variables, the leaks and the rates."""
        x = casadi.SX.sym("x", len(plant.balances.lower))
        rates = casadi.SX.sym("rate", len(self.states))
        algebraic, differential = plant.balances.symbolic()(x), dynamics.residual(x, rates)
        rows, losses = casadi.densify(casadi.vertcat(algebraic, differential)), []
        if plant.diagnosis:
            drains = {node: (node, -1.0) for node in range(len(plant.nodes))}
            for row, drain in self._inventories(differential, x, rates).items():
                drains[len(plant.nodes) + row] = algebraic.numel() + row, drain
            self.leaks = list(drains)
            for row, drain in drains.values():
                losses.append(casadi.SX.sym("leak"))
                rows[row] += drain * losses[-1]
        return casadi.Function("rows", [casadi.vertcat(x, *losses), rates], [rows])

    def _inventories(self, rows: Any, x: Any, rates: Any) -> dict[int, Any]:
        """Find the rows in which one state gathers flows, and how a loss would enter each.

        The loss is in the unit of the row's first flow.
        """
        by_value, by_rate = casadi.jacobian(rows, x), casadi.jacobian(rows, rates)
        found = {}
        for row in range(rows.numel()):
            held = set(by_value[row, :].sparsity().get_col()) - set(self.constants.tolist())
            gathering = by_rate[row, :].sparsity().get_col()
            flows = held and held.isdisjoint(self.states.tolist())
            if flows and len(gathering) == 1 and _is_sum(rows[row], x[sorted(held)]):
                sign = casadi.sign(by_rate[row, gathering[0]])
                found[row] = sign * casadi.fabs(by_value[row, min(held)])
        return found

    def _compile(self, equations: Any, links: int) -> None:
        unknowns, span = casadi.SX.sym("y", len(self.origin)), casadi.SX.sym("span")
        every, count = np.fromiter(unknowns.elements(), object), len(self.inner)
        earlier, later = every[count : count + self.width], every[count + self.width :]
        means = every[3 * len(self._fixed) : count]
        points = np.tile(later[: self._plain], (3, 1))
        points[:, self._fixed] = every[: 3 * len(self._fixed)].reshape(-1, 3).T
        points[:, self.inputs] = means
        start = _column(earlier[self.states])
        moves = casadi.horzcat(*(_column(point[self.states]) - start for point in points))
        rates = casadi.mtimes(moves, casadi.DM(_TO_RATES[:, 1:].T)) / span
        inside = [equations(_column(point), rates[:, j]) for j, point in enumerate(points)]
        if self.width > self._plain:
            at_node = equations(_column(later[: self._plain]), _column(later[self._plain :]))
        else:
            at_node = equations(_column(later), 0)[: self._algebraic, :]
        rows = casadi.vertcat(
            casadi.vec(casadi.horzcat(*inside).T),
            _column(later[self.states]) - _column(points[2, self.states]),
            _column(means) - (_column(earlier[self.inputs]) + _column(later[self.inputs])) / 2,
            at_node,
        )
        by_row = casadi.jacobian(rows, unknowns).T
        self.indptr = np.array(by_row.sparsity().colind(), np.int64)
        self.indices = np.array(by_row.sparsity().row(), np.int64)
        cubic = casadi.mtimes(moves, casadi.DM(_TO_POWERS[0, 1:]))
        outputs = [casadi.densify(rows), by_row, casadi.densify(cubic)]
        link = casadi.Function("link", [unknowns, span], outputs, {"cse": True})
        self.fingerprint = hashlib.sha256(str(casadi.cse(rows)).encode()).hexdigest()[:16]
        """Changes when an equation or a parameter does."""
        self._function = BufferedFunction(link.map(links))
        self._links = links

    def node(self, values: Floats) -> Floats:
        """Return a node with these variables and slacks, and no leak."""
        return np.pad(values, (0, self.width - len(values)))

    def evaluate(self, inner: Floats, nodes: Floats, spans: Floats) -> list[Floats]:
        """Return each link's rows, their Jacobian's entries and the states' cubic terms.

        Row k of each array is for the link that ends at node k + 1. The next call overwrites them.
        """
        function, count, split = self._function, len(spans), len(self.inner)
        unknowns = function.inputs[0].reshape(self._links, -1)[:count]
        unknowns[:, :split] = inner[1:]
        unknowns[:, split : split + self.width] = nodes[:-1, : self.width]
        unknowns[:, split + self.width :] = nodes[1:, : self.width]
        function.inputs[1][:count] = spans
        function.run()
        return [output.reshape(self._links, -1)[:count] for output in function.outputs]


def _column(elements: Any) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *elements)


def _is_sum(row: Any, terms: Any) -> bool:
    return not casadi.depends_on(casadi.jacobian(row, terms), terms)


def _factors_of_rates(dynamics: Dynamics) -> Ints:
    x, rates = dynamics.residual.sx_in()
    slopes = casadi.jacobian(dynamics.residual(x, rates), rates)
    return np.flatnonzero(casadi.which_depends(casadi.vec(slopes), x, 1, False))


def _in_equations(plant: Plant, dynamics: Dynamics) -> Ints:
    return np.union1d(plant.balances.indices, dynamics.residual.jac_sparsity(0, 0).get_col())


def _rates_are_free(dynamics: Dynamics) -> bool:
    """Tell whether each differential equation has a rate of its own to fix."""
    return bool(casadi.sprank(dynamics.residual.jac_sparsity(0, 1)) == len(dynamics.names))
