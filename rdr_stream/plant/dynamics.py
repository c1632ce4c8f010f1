"""Which variables of a dynamic plant are states, and which are the inputs that drive it."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from rdr_stream.plant.equations import Rows
from rdr_stream.plant.expression import symbols
from rdr_stream.plant.model import Balances, Dynamics, Sensor, Variable
from rdr_stream.plant.symbolic import differential_residual

_INDEPENDENT = 1e-9


def compile_dynamics(
    rows: Rows, balances: Balances, variables: Sequence[Variable], sensors: Sequence[Sensor]
) -> Dynamics:
    expressions = [row.expression for row in rows.differential]
    states = sorted({each.index for row in expressions for each in symbols(row) if each.rate})
    residual = differential_residual(expressions, rows.size, states)
    measured = {sensor.variable for sensor in sensors}
    subjects = {row.subject for row in rows.algebraic + rows.differential}
    outflows = set(rows.outflows)

    ranks = [
        (i < len(variables), i in measured, i not in subjects, i not in outflows)
        for i in range(rows.size)
    ]
    x, rates = residual.sx_in()
    both = casadi.vertcat(balances.symbolic()(x), residual(x, rates))
    return Dynamics(
        names=tuple(row.name for row in rows.differential),
        states=tuple(states),
        inputs=find_inputs(casadi.Function("rows", [x, rates], [both]), variables, states, ranks),
        linear=all(row.form for row in rows.algebraic + rows.differential),
        residual=residual,
    )


def find_inputs(
    rows: Any, variables: Sequence[Variable], states: Sequence[int], ranks: Sequence[Any]
) -> tuple[int, ...]:
    """The rows fix the rates first, and then whatever else they can, lowest rank first. An input
    is what is left."""
    known = {*states, *(i for i, variable in enumerate(variables) if variable.constant)}
    unknowns = sorted(set(range(len(ranks))) - known, key=ranks.__getitem__)
    order = [*range(len(ranks), len(ranks) + len(states)), *unknowns]
    fixed = known | {order[j] for j in _independent(_typical_jacobian(rows, variables)[:, order])}
    return tuple(i for i in range(len(variables)) if i not in fixed)


def _typical_jacobian(rows: Any, variables: Sequence[Variable]) -> Any:
    """Return the Jacobian, by variables and then rates, at a point that is in no way special."""
    x, rates = rows.sx_in()
    unknowns = casadi.vertcat(x, rates)
    slopes = casadi.Function("slopes", [unknowns], [casadi.jacobian(rows(x, rates), unknowns)])
    rng = np.random.default_rng(0)
    point = rng.uniform(0.9, 1.1, unknowns.numel())
    point[: len(variables)] *= [variable.guess or 1.0 for variable in variables]
    matrix = slopes(point).sparse()
    # A slope that is zero or undefined here, as on one side of a max(), need not be so elsewhere.
    odd = ~np.isfinite(matrix.data) | (matrix.data == 0)
    matrix.data[odd] = rng.uniform(1, 2, odd.sum())
    return matrix


def _independent(matrix: Any) -> list[int]:
    """Return the columns that do not follow from those before them, by sparse elimination."""
    entries = matrix.tocoo()
    for _ in range(20):  # So that units play no part.
        for lines, count in zip((entries.col, entries.row), matrix.shape[::-1], strict=True):
            largest = np.zeros(count)
            np.maximum.at(largest, lines, np.abs(entries.data))
            entries.data = entries.data / np.sqrt(largest[lines])
    rows: list[dict[int, float]] = [{} for _ in range(matrix.shape[0])]
    holders: list[set[int]] = [set() for _ in range(matrix.shape[1])]
    for i, j, entry in zip(
        *(each.tolist() for each in (*entries.coords, entries.data)), strict=True
    ):
        rows[i][j] = entry
        holders[j].add(i)
    chosen, spent = [], set[int]()
    for j, own in enumerate(holders):
        column = {i: rows[i].pop(j) for i in sorted(own - spent)}
        pivot = max(column, key=lambda i: abs(column[i]), default=-1)
        if abs(size := column.pop(pivot, 0.0)) > _INDEPENDENT:
            chosen.append(j)
            spent.add(pivot)
            for i, entry in column.items():
                for k, other in rows[pivot].items():
                    rows[i][k] = rows[i].get(k, 0.0) - entry / size * other
                    holders[k].add(i)
    return chosen
