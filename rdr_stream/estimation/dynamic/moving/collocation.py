"""A dynamic plant's equations between two scans of the window.

A *node* holds the plant at one scan: its variables and slacks, then the states' rates if an
equation ties one to a variable.

A *link* joins two nodes. Its unknowns are its inner values, the earlier node and
the later one, in that order. The inner values are the variables that the equations fix, at the
three points, and one value for each input, which stands for its mean over the interval.
"""

import hashlib
import math

import casadi
import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.estimation.dynamic.radau import column, rates_are_tied, rates_at
from rdr_stream.plant.model import Plant
from rdr_stream.plant.symbolic import BufferedFunction


class Collocation:
    """A link's rows are the equations at each point, then `ends`, `means` and the later node's."""

    def __init__(self, plant: Plant, links: int) -> None:
        assert plant.dynamics is not None
        dynamics, size = plant.dynamics, len(plant.balances.lower)
        self.linear = dynamics.linear
        self.states = np.array(dynamics.states, np.int64)
        self.inputs = np.array(dynamics.inputs, np.int64)
        self.constants = np.flatnonzero([variable.constant for variable in plant.variables])
        self._plain = size
        self._algebraic = len(plant.balances.names)
        tied = rates_are_tied(dynamics)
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
        self._compile(plant, links)
        self._suspended = np.zeros(len(self.names), bool)

    def suspend(self, nodes: Bools) -> None:
        """Leave out the balances of these nodes of the plant."""
        self._suspended[: 3 * len(nodes)] = np.repeat(nodes, 3)
        self._suspended[self.means.stop :][: len(nodes)] = nodes

    def _compile(self, plant: Plant, links: int) -> None:
        assert plant.dynamics is not None
        x, rates = casadi.SX.sym("x", self._plain), casadi.SX.sym("rate", len(self.states))
        both = casadi.vertcat(plant.balances.symbolic()(x), plant.dynamics.residual(x, rates))
        equations = casadi.Function("rows", [x, rates], [casadi.densify(both)])
        unknowns, span = casadi.SX.sym("y", len(self.origin)), casadi.SX.sym("span")
        every, count = np.fromiter(unknowns.elements(), object), len(self.inner)
        earlier, later = every[count : count + self.width], every[count + self.width :]
        means = every[3 * len(self._fixed) : count]
        points = np.tile(later[: self._plain], (3, 1))
        points[:, self._fixed] = every[: 3 * len(self._fixed)].reshape(-1, 3).T
        points[:, self.inputs] = means
        rates = rates_at(earlier[self.states], points[:, self.states], span)
        inside = [equations(column(point), rates[:, j]) for j, point in enumerate(points)]
        if self.width > self._plain:
            at_node = equations(column(later[: self._plain]), column(later[self._plain :]))
        else:
            at_node = equations(column(later), 0)[: self._algebraic, :]
        rows = casadi.vertcat(
            casadi.vec(casadi.horzcat(*inside).T),
            column(later[self.states]) - column(points[2, self.states]),
            column(means) - (column(earlier[self.inputs]) + column(later[self.inputs])) / 2,
            at_node,
        )
        by_row = casadi.jacobian(rows, unknowns).T
        self.indptr = np.array(by_row.sparsity().colind(), np.int64)
        self.indices = np.array(by_row.sparsity().row(), np.int64)
        outputs = [casadi.densify(rows), by_row]
        link = casadi.Function("link", [unknowns, span], outputs, {"cse": True})
        self.fingerprint = hashlib.sha256(str(casadi.cse(rows)).encode()).hexdigest()[:16]
        """Changes when an equation or a parameter does."""
        self._function = BufferedFunction(link.map(links))
        self._links = links

    def node(self, values: Floats) -> Floats:
        """Return a node with these variables and slacks."""
        return np.pad(values, (0, self.width - len(values)))

    def evaluate(self, inner: Floats, nodes: Floats, spans: Floats) -> list[Floats]:
        """Return each link's rows and their Jacobian's entries.

        Row k of each array is for the link that ends at node k + 1. The next call overwrites them.
        """
        function, count, split = self._function, len(spans), len(self.inner)
        unknowns = function.inputs[0].reshape(self._links, -1)[:count]
        unknowns[:, :split] = inner[1:]
        unknowns[:, split : split + self.width] = nodes[:-1, : self.width]
        unknowns[:, split + self.width :] = nodes[1:, : self.width]
        function.inputs[1][:count] = spans
        function.run()
        values, entries = (output.reshape(self._links, -1)[:count] for output in function.outputs)
        if np.count_nonzero(self._suspended):  # Several times as quick as `any`.
            values[:, self._suspended] = 0.0
            entries[:, np.repeat(self._suspended, np.diff(self.indptr))] = 0.0
        return [values, entries]
