"""What the balances can still test where flows have stopped.

With no flow, a heat or component balance holds at any temperature or grade. Its linearisation
does not know that: it takes the stagnant readings for fixed, and may find that only a flow of zero
fits them. A restart would then look like a biased meter. So diagnosis is not shown such a balance.
"""

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.estimation.bundle import Bundle
from rdr_stream.estimation.sparse.factor import clear, copy
from rdr_stream.estimation.sparse.layout import Linearisation
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_IDLE = 1e-6  # A balance's terms, against what its sensors can resolve.


class Testable(Bundle):
    """Keeps `line` as the `solution`, less the curved balances whose terms are all zero."""

    solution: Linearisation
    line: Linearisation
    curved: Bools
    sigma: Floats
    excess: Floats

    def __init__(self, plant: Plant, solution: Linearisation, curved: Bools) -> None:
        layout = solution.layout
        self.solution, self.line = solution, Linearisation(layout)
        self.allocate(layout.pattern.rows, "curved excess")
        self.allocate(layout.pattern.columns, "sigma")
        self.curved[: len(curved)] = curved
        self.sigma[layout.variable] = np.array([sensor.sigma for sensor in plant.sensors])
        refresh(self)


@kernel
def refresh(t: Testable) -> None:
    solution, line, layout, p = t.solution, t.line, t.line.layout, t.line.layout.pattern
    copy(solution.point, line.point)
    clear(t.excess)
    for e in range(len(p.row)):
        size = abs(line.point[p.column[e]]) - _IDLE * t.sigma[p.column[e]]
        t.excess[layout.balance[p.row[e]]] += abs(solution.jacobian[e]) * size
    for i in range(len(line.rhs)):
        idle = t.curved[layout.balance[i]] and t.excess[layout.balance[i]] <= 0
        line.rhs[i] = 0.0 if idle else solution.rhs[i]
        for at in range(p.row_start[i], p.row_start[i + 1]):
            line.jacobian[p.by_row[at]] = 0.0 if idle else solution.jacobian[p.by_row[at]]
