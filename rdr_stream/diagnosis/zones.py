"""Which sensors are neighbours.

A zone is a balance, merged with those that it shares an unmeasured variable with. Sensors that
meet in a zone can vouch for each other's moves.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rdr_stream.plant.model import Plant


class Zones:
    """Sensor i lies in `zones[starts[i] : starts[i + 1]]`, and in at least one."""

    def __init__(self, plant: Plant) -> None:
        balances = plant.balances
        rows, columns = len(balances.names), len(balances.indptr) - 1
        unmeasured = np.ones(columns, bool)
        unmeasured[[sensor.variable for sensor in plant.sensors]] = False
        column_of = np.repeat(np.arange(columns), np.diff(balances.indptr))
        joins = unmeasured[column_of]
        links = (np.ones(joins.sum()), (balances.indices[joins], rows + column_of[joins]))
        graph = coo_array(links, shape=(rows + columns, rows + columns))
        label = connected_components(graph, directed=False)[1].tolist()
        indptr, indices = balances.indptr.tolist(), balances.indices.tolist()
        numbers: dict[int, int] = {}
        starts, zones = [0], []
        for sensor in plant.sensors:
            v = sensor.variable
            touched = {label[row] for row in indices[indptr[v] : indptr[v + 1]] or [rows + v]}
            zones += [numbers.setdefault(zone, len(numbers)) for zone in sorted(touched)]
            starts.append(len(zones))
        self.count = len(numbers)
        self.starts = np.array(starts, np.int64)
        self.zones = np.array(zones, np.int64)
