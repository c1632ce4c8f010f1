"""Which variables of a dynamic plant are states, and which are the inputs that drive it."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from rdr_stream.plant.equations import Rows
from rdr_stream.plant.expression import symbols
from rdr_stream.plant.model import Dynamics, Sensor, Variable
from rdr_stream.plant.symbolic import differential_residual

# What it costs to have an equation fix each kind of unknown. An input is what no equation fixes.
_RATE, _SUBJECT, _UNMEASURED, _MEASURED, _NOTHING = 1.0, 2.0, 3.0, 4.0, 1e6


def compile_dynamics(
    rows: Rows, variables: Sequence[Variable], sensors: Sequence[Sensor]
) -> Dynamics:
    expressions = [row.expression for row in rows.differential]
    states = sorted({each.index for row in expressions for each in symbols(row) if each.rate})
    known = {*states, *(i for i, variable in enumerate(variables) if variable.constant)}
    fixed = known | _fixed_by_equations(rows, known, {sensor.variable for sensor in sensors})
    return Dynamics(
        names=tuple(row.name for row in rows.differential),
        states=tuple(states),
        inputs=tuple(i for i in range(len(variables)) if i not in fixed),
        linear=all(row.form for row in rows.algebraic + rows.differential),
        residual=differential_residual(expressions, rows.size, states),
    )


def _fixed_by_equations(rows: Rows, known: set[int], measured: set[int]) -> set[int]:
    """Give each equation one unknown to fix: a rate, its left side, or the least measured."""
    equations = rows.algebraic + rows.differential
    costs: dict[tuple[int, int], float] = {}
    for number, row in enumerate(equations):
        costs[number, 2 * rows.size + number] = _NOTHING
        for symbol in symbols(row.expression):
            if symbol.rate:
                costs[number, rows.size + symbol.index] = _RATE
            elif symbol.index not in known:
                cost = _MEASURED if symbol.index in measured else _UNMEASURED
                costs[number, symbol.index] = _SUBJECT if symbol.index == row.subject else cost
    places = tuple(np.array(list(costs), np.int32).T)
    graph = csr_matrix((list(costs.values()), places))
    return set(min_weight_full_bipartite_matching(graph)[1].tolist())
