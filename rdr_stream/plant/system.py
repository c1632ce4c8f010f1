"""Rows to the balances and dynamics: as they were written, and as the solvers take them."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np

from rdr_stream.plant.balances import LinearBalances
from rdr_stream.plant.equations import Row, Rows
from rdr_stream.plant.expression import Symbol, linear_form, steam_calls
from rdr_stream.plant.model import Balances, Dynamics, Equation, Node, Plant, Sensor, Variable
from rdr_stream.plant.roots import Roots


def build_system(
    rows: Rows, variables: Sequence[Variable], sensors: Sequence[Sensor]
) -> tuple[Balances, Dynamics | None]:
    balances = _balances(rows, variables)
    return balances, _dynamics(rows, balances, variables, sensors)


def steam_equations(rows: Rows) -> tuple[Equation, ...]:
    every = rows.algebraic + rows.differential
    return tuple(Equation(row.name, row.expression) for row in every if _has_steam(row))


def solvable_system(
    plant: Plant, written: Rows
) -> tuple[tuple[Node, ...], Balances, Dynamics | None] | None:
    """Return what `Plant.for_solvers` describes, or None if that is the plant as written."""
    variables, count = plant.variables, len(plant.nodes)
    rows, roots = copy(written), Roots(written.size, [variable.lower for variable in variables])
    equations = written.algebraic[count:]
    steam = [row for row in equations if _has_steam(row)]
    ordered = written.algebraic[:count] + steam + [row for row in equations if not _has_steam(row)]
    rows.differential = roots.take_from(written.differential)
    rows.algebraic = roots.take_from(ordered) + roots.rows
    rows.size += len(roots.rows)
    switched = [v for v, variable in enumerate(variables) if variable.zero_when]
    if not (roots.rows or steam or switched):
        return None
    # A flow that may stop is still an input, so the dynamics are found without its row.
    balances = _balances(rows, variables, len(roots.rows))
    dynamics = _dynamics(rows, balances, variables, plant.sensors)
    zeros = [Row(f"{variables[v].name} = 0", Symbol(v), linear_form(Symbol(v))) for v in switched]
    if zeros:
        rows.algebraic[count:count] = zeros
        balances = _balances(rows, variables, len(roots.rows))
    hidden = [Node(row.name, (v,), (), leaks=False) for row, v in zip(zeros, switched, strict=True)]
    hidden += [Node(row.name, (), (), leaks=False) for row in steam]
    return (*plant.nodes, *hidden), balances, dynamics


def _has_steam(row: Row) -> bool:
    return not row.form and any(steam_calls(row.expression))


def _balances(rows: Rows, variables: Sequence[Variable], roots: int = 0) -> Balances:
    slacks = rows.size - len(variables)
    lower = np.array([variable.lower for variable in variables] + [0.0] * slacks)
    upper = np.array([variable.upper for variable in variables] + [math.inf] * slacks)
    names = tuple(row.name for row in rows.algebraic)
    forms = [row.form for row in rows.algebraic if row.form]
    if len(forms) == len(names):
        return LinearBalances(names, forms, lower, upper)
    # CasADi takes a while to load, and most plants never need it.
    from rdr_stream.plant.symbolic import NonlinearBalances

    expressions = [row.expression for row in rows.algebraic]
    return NonlinearBalances(names, expressions, lower, upper, roots)


def _dynamics(
    rows: Rows, balances: Balances, variables: Sequence[Variable], sensors: Sequence[Sensor]
) -> Dynamics | None:
    if not rows.differential:
        return None
    from rdr_stream.plant.dynamics import compile_dynamics

    return compile_dynamics(rows, balances, variables, sensors)
