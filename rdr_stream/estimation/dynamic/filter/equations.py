"""A dynamic plant's equations as the filter uses them: over an interval, and at one moment.

Both have the same givens: the states at the start, the inputs' means, the inputs at the end, the
constants, the optional equations' slacks and the leaks. A *node* is the plant at the end: its
variables, its inequalities' slacks and its roots.

A constant that divides the flows, as a tank's area does, is carried as its reciprocal. The states
are linear in that, so what was learnt under a poor guess stays true.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.estimation.dynamic.filter.implicit import Implicit, Tangent
from rdr_stream.estimation.dynamic.radau import WEIGHTS, column, rates_are_tied, rates_at
from rdr_stream.estimation.dynamic.structure import levels, switches
from rdr_stream.estimation.starts import starting_point
from rdr_stream.plant.model import Plant


class Form(NamedTuple):
    implicit: Implicit
    origin: Ints
    """The node's entry that each of y stands for. A rate or a leak has the one past the last."""
    node: Ints
    """Where the node is in y."""
    means: Floats
    """Takes y to the node's means over the interval."""


class Equations:
    def __init__(self, plant: Plant) -> None:
        assert plant.dynamics is not None
        self._plant, dynamics = plant, plant.dynamics
        self.linear, self.size = dynamics.linear, len(plant.balances.lower)
        self.states = np.array(dynamics.states, np.int64)
        self.inputs = np.array(dynamics.inputs, np.int64)
        self.constants = np.flatnonzero([variable.constant for variable in plant.variables])
        self.switches = switches(plant)
        """These are no equations here. A flow that has been stopped is an exact reading."""
        self.algebraic = np.setdiff1d(np.arange(len(plant.balances.names)), list(self.switches))
        self.optional = np.flatnonzero([not (node.leaks or node.inflows) for node in plant.nodes])
        """The equations that may be suspended, as one with a steam function is."""
        self._tied = rates_are_tied(dynamics)
        self._names = [plant.balances.names[row] for row in self.algebraic] + list(dynamics.names)

        x, rates = casadi.SX.sym("x", self.size), casadi.SX.sym("rate", len(self.states))
        rows = dynamics.residual(x, rates)
        self.reciprocals = self._divisors(rows, x, rates)
        self.levels = levels(plant)
        self.leaks: list[int] = []
        """The places that may leak: a node's number, or after them a differential equation's."""
        self._rows = self._with_leaks(x, rates)
        self.lower, self.upper = plant.balances.lower.copy(), plant.balances.upper.copy()
        low, high = np.maximum(self.lower[self.reciprocals], 0), self.upper[self.reciprocals]
        with np.errstate(divide="ignore"):
            self.lower[self.reciprocals], self.upper[self.reciprocals] = 1 / high, 1 / low
        self.interval, self.moment = self._form(3), self._form(0)
        self._known: tuple[float, Tangent] | None = None

    def tangent(self, y: Floats, span: float) -> Tangent:
        """Linearise the equations over an interval, or at one moment if it has no length."""
        implicit = (self.interval if span else self.moment).implicit
        if not self.linear:
            return implicit.tangent(y, span)
        if self._known is None or self._known[0] != span:
            self._known = span, implicit.tangent(np.zeros(len(y)), span)
        return self._known[1]

    def turned(self, node: Floats) -> Floats:
        """Take a node from the plant's terms to the filter's, or back."""
        node = node.copy()
        node[self.reciprocals] = 1 / node[self.reciprocals]
        return node

    def leak_sigmas(self, node: Floats, sigmas: Floats) -> Floats:
        """Return how well each leak is known from flows with these errors, if the stocks are."""
        slopes = self._slopes(node, np.zeros(len(self.leaks)), 0)
        by_node, by_leak = (np.nan_to_num(each.full()) for each in slopes)
        rows = by_node * np.where(
            np.isin(np.arange(self.size), np.r_[self.states, self.constants]), 0, sigmas
        )
        size = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        return 1 / np.linalg.norm(np.linalg.lstsq(rows / size, by_leak / size)[0], axis=0)

    def _divisors(self, rows: Any, x: Any, rates: Any) -> Ints:
        """Find the positive constants that multiply a rate, or that the rows only divide by."""
        slopes = casadi.vec(casadi.jacobian(rows, rates))
        factors = casadi.which_depends(slopes, x, 1, False)
        function, start = casadi.Function("rows", [x, rates], [rows]), starting_point(self._plant)
        point = start * np.random.default_rng(0).uniform(0.9, 1.1, self.size)

        def divides(j: int) -> bool:
            own = np.arange(self.size) == j
            a, b, c = (function(np.where(own, point / k, point), 1).full() for k in (1, 2, 3))
            return bool((a != b).any() and np.allclose(b - a, c - b, rtol=1e-6, atol=0))

        found = [j for j in self.constants.tolist() if start[j] > 0 and (factors[j] or divides(j))]
        return np.array(found, np.int64)

    def _with_leaks(self, x: Any, rates: Any) -> Any:
        """Return all rows as a function of a node in the filter's terms, the leaks and rates."""
        plant, stated = self._plant, np.fromiter(x.elements(), object)
        assert plant.dynamics is not None
        stated[self.reciprocals] = 1 / stated[self.reciprocals]
        algebraic = casadi.densify(plant.balances.symbolic()(column(stated)))
        differential = casadi.densify(plant.dynamics.residual(column(stated), rates))
        drains = self._drains(differential, x, rates)
        nodes = [i for i, node in enumerate(plant.nodes) if node.leaks]
        self.leaks = nodes + [len(plant.nodes) + row for row in drains]
        leaks = casadi.SX.sym("leak", len(self.leaks))
        for k, node in enumerate(nodes):
            algebraic[node] -= leaks[k]
        for k, (row, drain) in enumerate(drains.items(), len(nodes)):
            differential[row] += drain * leaks[k]
        rows = casadi.vertcat(algebraic[self.algebraic.tolist(), :], differential)
        slopes = [casadi.jacobian(rows, x), casadi.jacobian(rows, leaks)]
        self._slopes = casadi.Function("slopes", [x, leaks, rates], slopes)
        return casadi.Function("rows", [x, leaks, rates], [rows])

    def _drains(self, rows: Any, x: Any, rates: Any) -> dict[int, Any]:
        """Find the rows in which one state gathers flows, and how a loss would enter each.

        The loss is in the unit of the row's first flow.
        """
        by_value, by_rate = casadi.jacobian(rows, x), casadi.jacobian(rows, rates)
        found, tanks = {}, {tank.name for tank in self._plant.tanks}
        for row in range(rows.numel()):
            held = set(by_value[row, :].sparsity().get_col()) - set(self.constants.tolist())
            gathering, terms = by_rate[row, :].sparsity().get_col(), x[sorted(held), :]
            flows = held and held.isdisjoint(self.states.tolist()) and len(gathering) == 1
            if self._names[len(self.algebraic) + row] in tanks:
                found[row] = -1.0
            elif flows and not casadi.depends_on(casadi.jacobian(rows[row], terms), terms):
                sign = casadi.sign(by_rate[row, gathering[0]])
                found[row] = sign * casadi.fabs(by_value[row, min(held)])
        return found

    def _form(self, points: int) -> Form:
        """The heads are the dependent entries at each point and at the end, and then any rates."""
        states, inputs, constants, size = self.states, self.inputs, self.constants, self.size
        fixed = np.setdiff1d(np.arange(size), np.r_[inputs, constants])
        dependent = np.setdiff1d(fixed, states)
        parts = [np.tile(fixed, points), dependent, np.full(len(states) * self._tied, size)]
        parts += [states, inputs, inputs, constants, np.full(2 * len(self.optional), size)]
        parts += [np.full(len(self.leaks), size)]
        origin = np.concatenate(parts)
        places = np.split(np.arange(len(origin)), np.cumsum([len(part) for part in parts[:-1]]))
        inner, ends, rates, start, means, later, held, slacks, leaks = places
        inside, node = np.zeros((points, size), np.int64), np.zeros(size, np.int64)
        inside[:, fixed], inside[:, inputs] = inner.reshape(points, len(fixed)), means
        inside[:, constants] = node[constants] = held
        node[dependent], node[inputs] = ends, later
        node[states] = inside[-1, states] if points else start

        y, span = casadi.SX.sym("y", len(origin)), casadi.SX.sym("span")
        every = np.fromiter(y.elements(), object)
        losses, rows = column(every[leaks]), []
        inner_slacks, end_slacks = (
            casadi.SX.zeros(len(self._names)),
            casadi.SX.zeros(len(self._names)),
        )
        for k, row in enumerate(np.searchsorted(self.algebraic, self.optional).tolist()):
            inner_slacks[row], end_slacks[row] = every[slacks[k :: len(self.optional)]]
        if points:
            slopes = rates_at(every[start], every[inside[:, states]], span)
            rows = [
                self._rows(column(every[p]), losses, slopes[:, k]) - inner_slacks
                for k, p in enumerate(inside)
            ]
        last = len(self._names) if self._tied else len(self.algebraic)
        at_end = self._rows(column(every[node]), losses, column(every[rates]) if self._tied else 0)
        at_end -= end_slacks
        names = self._names * points + self._names[:last]
        heads = len(inner) + len(ends) + len(rates)
        implicit = Implicit(
            casadi.vertcat(*rows, at_end[:last, :]), y, span, names, heads, len(leaks)
        )
        averages = np.zeros((size, len(origin)))
        for weight, point in zip(WEIGHTS, inside if points else [node] * 3, strict=True):
            averages[np.arange(size), point] += weight
        return Form(implicit, origin, node, averages)
