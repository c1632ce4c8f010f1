"""What a plant's balance sheet is made of: its rates, stocks and nodes, and their units."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rdr_stream.plant.model import Plant
from rdr_stream.plant.units import amount_of, factor

_HOUR = 3600.0


class Rate(NamedTuple):
    name: str
    unit: str | None
    amount: str | None
    """The unit of its total."""
    seconds: float
    """Of the time in its unit. A unit that tells none is taken to be for an hour."""


def _rate(name: str, unit: str | None) -> Rate:
    return Rate(name, unit, *(amount_of(unit) or (f"{unit}·h" if unit else None, _HOUR)))


class Network:
    """Its terms are the flows' amounts and then the stocks' changes. `matrix` has a row a node:
    times the terms it gives in minus out minus change, in the node's unit times seconds."""

    def __init__(self, plant: Plant) -> None:
        variables, self.plant = plant.variables, plant
        self.nodes = plant.nodes + plant.tanks
        units = {v: node.unit for node in self.nodes for v in node.inflows + node.outflows}
        self.counters = [i for i, sensor in enumerate(plant.sensors) if sensor.totaliser]
        self.flows = [v for v, each in enumerate(variables) if v in units or amount_of(each.unit)]
        self.kpis = [k for k, kpi in enumerate(plant.kpis) if amount_of(kpi.unit)]
        self.rates = [
            *(_rate(variables[v].name, variables[v].unit or units.get(v)) for v in self.flows),
            *(_rate(plant.kpis[k].name, plant.kpis[k].unit) for k in self.kpis),
        ]
        self.balances = [_rate(node.name, node.unit) for node in self.nodes]
        self.stocks = list(dict.fromkeys(n.stock for n in plant.tanks if n.stock is not None))
        self.place = {v: q for q, v in enumerate(self.flows)}
        terms = len(self.flows) + len(self.stocks)
        rows, columns, weights = [], [], []
        for j, (node, balance) in enumerate(zip(self.nodes, self.balances, strict=True)):
            for v in node.inflows + node.outflows:
                unit = variables[v].unit
                rows.append(j)
                columns.append(self.place[v])
                scale = factor(unit, node.unit) if unit and node.unit else 1.0
                weights.append(scale if v in node.inflows else -scale)
            if node.stock is not None and balance.amount:
                rows.append(j)
                columns.append(len(self.flows) + self.stocks.index(node.stock))
                unit = variables[node.stock].unit or balance.amount
                weights.append(-factor(unit, balance.amount) * balance.seconds)
        at = np.array(rows, int), np.array(columns, int)
        self.matrix = coo_array((np.array(weights), at), (len(self.nodes), terms)).tocsr()
        size = terms + len(self.nodes)
        links = coo_array((np.ones(len(rows)), (terms + at[0], at[1])), (size, size))
        labels = connected_components(links, directed=False)[1] if size else np.zeros(0, int)
        self.term_part, self.node_part = labels[:terms], labels[terms:]
        """Terms and nodes that balances connect share a number."""
