"""What a change of the flows implies for the shares, if each node splits its components as before.

A separator's recovery outlasts a change of its feed: a richer ore gives more concentrate, and
richer tails. A plain tee keeps its outlets' shares equal instead. Of all changes of the shares that
keep to this, the least is taken. Changes are of logarithms throughout.
"""

from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.plant.model import Plant, entry_columns

_SURE, _SLIGHT = 1e3, 1e-2
"""Weights beside that of a flow's split: of a node's balance, and of a flow's staying as it was."""


class _Component(NamedTuple):
    nodes: Ints
    rows: Ints
    """Its balance at each of them."""
    shares: Ints
    """Its variable in each stream, or -1 for a known share."""


class Splits:
    def __init__(self, plant: Plant) -> None:
        self._balances = balances = plant.balances
        places = [row for row, node in enumerate(plant.nodes) if node.components]
        nodes = [plant.nodes[row] for row in places]
        streams = sorted({flow for node in nodes for flow in node.inflows + node.outflows})
        self.meters = np.flatnonzero([s.variable in streams and not s.lab for s in plant.sensors])
        variables = np.array([plant.sensors[i].variable for i in self.meters], np.int64)
        self._streams, self._places = np.array(streams, np.int64), np.array(places, np.int64)
        self._reads = 1.0 * (variables[:, None] == self._streams)
        self._inlets = np.array([np.isin(streams, node.inflows) for node in nodes])
        self._outlets = np.array([np.isin(streams, node.outflows) for node in nodes])
        numbers = {variable.name: v for v, variable in enumerate(plant.variables)}
        self._components = []
        for name in dict.fromkeys(each for node in nodes for each in node.components):
            own = [k for k, node in enumerate(nodes) if name in node.components]
            rows = [balances.names.index(f"{nodes[k].name}.{name}") for k in own]
            shares = [numbers.get(f"{plant.variables[v].name}.{name}", -1) for v in streams]
            self._components.append(_Component(*map(np.array, (own, rows, shares))))
        columns = entry_columns(balances)
        (self._entries,) = np.isin(columns, streams).nonzero()
        self._cells = (
            balances.indices[self._entries],
            np.searchsorted(streams, columns[self._entries]),
        )

    def implied(self, values: Floats, changes: Floats, errors: Floats, walks: Floats) -> Floats:
        """Return each variable's change, which is zero for all but the shares.

        The plant is at `values`. The meters have made `changes`, with these `errors`; NaN is
        unknown. `walks` has the variance with which each variable moves.
        """
        found, known = np.zeros(len(values)), np.isfinite(changes + errors)
        carried = self._carried(values)
        if not known.any() or not np.isfinite(carried).all():
            return found
        flows = self._flows(carried[self._places], changes[known], errors[known], known)
        for nodes, rows, shares in self._components:
            node, outlet = self._outlets[nodes].nonzero()
            levels = np.where(shares >= 0, values[shares], 0.0) * self._outlets[nodes]
            least = np.where(self._outlets[nodes], levels, np.inf).min(axis=1)
            # 0 at a tee, and nearly 1 at a separator.
            apart = 1 - least / np.maximum(levels.max(axis=1), 1e-300)
            by_flow = _shares_of(carried[self._places[nodes]] * self._inlets[nodes]) @ flows
            inlets = _shares_of(carried[rows] * self._inlets[nodes])[node]
            aims = inlets @ flows - by_flow[node] - apart[node] * (flows[outlet] - by_flow[node])
            spread = np.sqrt(np.where(shares >= 0, walks[shares], 0.0))
            kept = (np.eye(len(flows))[outlet] - inlets) * spread
            found[shares[shares >= 0]] = (spread * np.linalg.lstsq(kept, aims)[0])[shares >= 0]
        return found

    def _carried(self, values: Floats) -> Floats:
        """Return each stream's term in each balance. A node's hold no slack and no root."""
        point = np.ones(len(self._balances.lower))
        point[: len(values)] = values
        terms = np.zeros((len(self._balances.names), len(self._streams)))
        terms[self._cells] = self._balances.evaluate(point)[1][self._entries]
        rows = np.concatenate([self._places, *(each.rows for each in self._components)])
        carried = np.zeros_like(terms)
        carried[rows] = np.abs(terms[rows] * values[self._streams])
        return carried

    def _flows(self, carried: Floats, changes: Floats, errors: Floats, known: Ints) -> Floats:
        """Return every stream's change. Those that the meters leave open keep their splits."""
        inlets, outlets = _shares_of(carried * self._inlets), _shares_of(carried * self._outlets)
        node, outlet = self._outlets.nonzero()
        unit, weights = np.eye(len(self._streams)), np.minimum(1 / errors, _SURE)
        rows = (
            self._reads[known] * weights[:, None],
            _SURE * (inlets - outlets),
            unit[outlet] - inlets[node],
            _SLIGHT * unit,
        )
        table = np.vstack(rows)
        return np.linalg.solve(table.T @ table, rows[0].T @ (changes * weights))


def _shares_of(terms: Floats) -> Floats:
    return terms / np.maximum(terms.sum(axis=1, keepdims=True), 1e-300)
