"""Which variables of a dynamic plant are states, and which are the inputs that drive it."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from rdr_stream.arrays import Floats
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
    known = {*states, *(i for i, variable in enumerate(variables) if variable.constant)}
    measured = {sensor.variable for sensor in sensors}
    subjects = {row.subject for row in rows.algebraic + rows.differential}
    outflows = set(rows.outflows)

    def preference(i: int) -> tuple[bool, ...]:
        return i < len(variables), i in measured, i not in subjects, i not in outflows

    # The equations fix the rates first, and then whatever else they can. An input is what is left.
    unknowns = sorted(set(range(rows.size)) - known, key=preference)
    order = [*range(rows.size, rows.size + len(states)), *unknowns]
    jacobian = _typical_jacobian(balances, residual, variables)[:, order]
    fixed = known | {order[j] for j in _independent_columns(jacobian)}
    return Dynamics(
        names=tuple(row.name for row in rows.differential),
        states=tuple(states),
        inputs=tuple(i for i in range(len(variables)) if i not in fixed),
        linear=all(row.form for row in rows.algebraic + rows.differential),
        residual=residual,
    )


def _typical_jacobian(balances: Balances, residual: Any, variables: Sequence[Variable]) -> Floats:
    """Return the Jacobian, by variables and then rates, at a point that is in no way special."""
    x, rates = casadi.SX.sym("x", residual.numel_in(0)), casadi.SX.sym("r", residual.numel_in(1))
    unknowns = casadi.vertcat(x, rates)
    rows = casadi.vertcat(balances.symbolic()(x), residual(x, rates))
    slopes = casadi.Function("slopes", [unknowns], [casadi.jacobian(rows, unknowns)])
    rng = np.random.default_rng(0)
    point = rng.uniform(0.9, 1.1, unknowns.numel())
    point[: len(variables)] *= [variable.guess or 1.0 for variable in variables]
    matrix = slopes(point).sparse()
    # A slope that is zero or undefined here, as on one side of a max(), need not be so elsewhere.
    odd = ~np.isfinite(matrix.data) | (matrix.data == 0)
    matrix.data[odd] = rng.uniform(1, 2, odd.sum())
    return matrix.toarray()


def _independent_columns(matrix: Floats) -> list[int]:
    """Return the columns that do not follow from those before them."""
    for _ in range(20):  # So that units play no part.
        for axis in (0, 1):
            matrix = matrix / np.sqrt(np.abs(matrix).max(axis=axis, keepdims=True) + 1e-300)
    chosen = []
    for j in range(matrix.shape[1]):
        row = np.abs(matrix[:, j]).argmax()
        if abs(matrix[row, j]) > _INDEPENDENT:
            chosen.append(j)
            matrix = matrix - np.outer(matrix[:, j] / matrix[row, j], matrix[row])
    return chosen
