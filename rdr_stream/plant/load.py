"""A plant file to a checked, compiled plant."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from os import PathLike
from typing import Any

import numpy as np

from rdr_stream.collector import collector_paused
from rdr_stream.errors import InputError
from rdr_stream.plant.balances import LinearBalances
from rdr_stream.plant.correlations import Pairs, add_pairs, check_pairs
from rdr_stream.plant.equations import Rows
from rdr_stream.plant.model import (
    STALE_INTERVALS,
    Balances,
    Correlation,
    Dynamics,
    Plant,
    Sensor,
    Variable,
)
from rdr_stream.plant.roots import Roots
from rdr_stream.plant.schema import PlantFile, VariableTable
from rdr_stream.plant.units import DimensionError, conversion
from rdr_stream.tomlfile import place, read_toml, validate

MAX_WINDOW = 200
"""The longest horizon of a dynamic plant."""
MAX_DYNAMIC = 300
"""Its most variables and inequalities: the window's matrices are dense in them."""

_STALE_AFTER = 300.0
_STALE_AFTER_BY_EXCEPTION = 3600.0
_UNDECLARED = VariableTable()


def load_plant(path: str | PathLike[str]) -> Plant:
    """Read a plant file. Raises InputError with the place, the cause and the remedy."""
    with collector_paused():
        return compile_plant(read_toml(path), str(path))


def compile_plant(table: Mapping[str, Any], source: str = "plant") -> Plant:
    """Build a plant from a plant file's tables. `source` names it in errors."""
    file = validate(PlantFile, table, source)
    try:
        return _compile(file)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


@contextmanager
def _at(*keys: str | int) -> Iterator[None]:
    """Give the place in the file to whatever mistake is found inside."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{place(*keys)}: {error}.") from None


def _compile(file: PlantFile) -> Plant:
    variables = _variables(file)
    index = {variable.name: i for i, variable in enumerate(variables)}
    sensors = []
    for tag, table in file.sensors.items():
        with _at("sensors", tag):
            number = index[table.variable or tag]
            sensors.append(_sensor(file, tag, number, variables[number]))
    rows = Rows(file, variables)
    nodes = []
    for name, node in file.nodes.items():
        with _at("nodes", name):
            nodes.append(rows.add_node(name, node))
    for name, text in file.equations.items():
        with _at("equations", name):
            rows.add_equation(name, text)
    _check_estimator(file)
    if rows.differential:
        _check_window(file, rows)
    else:
        _check_no_constants(variables)
    balances = _balances(rows, variables)
    return Plant(
        name=file.name,
        variables=variables,
        sensors=tuple(sensors),
        nodes=tuple(nodes),
        correlations=_correlations(file),
        balances=balances,
        dynamics=_dynamics(rows, balances, variables, sensors),
        period=file.scan.period,
        grace=file.scan.grace,
        method=file.estimator.method,
        horizon=file.estimator.horizon,
        cutoff=file.estimator.cutoff,
        false_alarms=file.estimator.false_alarms,
        diagnosis=file.diagnosis.enabled,
        rootless=_rootless(rows, variables, sensors),
    )


def _variables(file: PlantFile) -> tuple[Variable, ...]:
    """List the declared variables, and then those that only a sensor names."""
    units = {name: table.unit for name, table in file.variables.items()}
    for tag, sensor in file.sensors.items():
        name = sensor.variable or tag
        units[name] = units.get(name) or sensor.unit
    variables = []
    for name, unit in units.items():
        if name in file.parameters:
            with _at("parameters", name):
                raise ValueError("is also a variable. Rename one of them")
        table = file.variables.get(name, _UNDECLARED)
        variables.append(
            Variable(
                name, unit or None, *table.bounds, table.guess, table.constant, table.description
            )
        )
    return tuple(variables)


def _sensor(file: PlantFile, tag: str, number: int, variable: Variable) -> Sensor:
    table = file.sensors[tag]
    scale, offset = 1.0, 0.0
    if table.unit and variable.unit:
        try:
            scale, offset = conversion(table.unit, variable.unit)
        except DimensionError as error:
            raise ValueError(f"{error}. Correct its unit or that of {variable.name}") from None
    size, relative = table.error
    floor = (table.min_sigma or 0.0) * scale
    if relative and not floor:
        # A sigma of zero would give a closed valve's reading infinite weight.
        floor = size * (1e-3 * abs((variable.guess or offset) - offset) or 1e-6 * scale)
    stale_after = table.stale_after or file.scan.stale_after
    usual = _STALE_AFTER_BY_EXCEPTION if table.by_exception else _STALE_AFTER
    sigma = floor if relative else max(size * scale, floor)
    noise, noise_share = None, 0.0
    if table.noise and table.noise[1]:
        noise_share = table.noise[0]
        noise = sigma * (noise_share / size if relative else 1e-3)
    elif table.noise:
        noise = table.noise[0] * scale
    low, high = table.range or (-math.inf, math.inf)
    return Sensor(
        tag=tag,
        variable=number,
        sigma=sigma,
        share=size if relative else 0.0,
        scale=scale,
        offset=offset,
        stale_after=stale_after or max(usual, STALE_INTERVALS * (file.scan.period or 0.0)),
        by_exception=table.by_exception,
        stale_adapts=stale_after is None,
        noise=noise,
        noise_share=noise_share,
        lag=table.lag,
        low=low,
        high=high,
        description=table.description,
        lab=table.lab,
    )


def _check_window(file: PlantFile, rows: Rows) -> None:
    if rows.size > MAX_DYNAMIC:
        with _at("equations", rows.differential[0].name):
            raise ValueError(
                f"a plant with der() may have {MAX_DYNAMIC} variables and inequalities, and this"
                f" one has {rows.size:,}. Give the part with der() a plant file of its own"
            )
    longest = min(MAX_WINDOW, 10 * MAX_DYNAMIC**2 // rows.size**2)
    if not 2 <= file.estimator.horizon <= longest:
        with _at("estimator", "horizon"):
            raise ValueError(f"must be from 2 to {longest} in a plant of this size with der()")


def _check_no_constants(variables: Sequence[Variable]) -> None:
    for variable in variables:
        if variable.constant:
            with _at("variables", variable.name, "constant"):
                raise ValueError(
                    "is only for a plant with der(). Remove it to have the value estimated at each"
                    " scan, or put a known value under [parameters]"
                )


def _check_estimator(file: PlantFile) -> None:
    estimator = file.estimator
    samples = estimator.horizon * len(file.sensors)
    if estimator.false_alarms >= samples:
        with _at("estimator", "false_alarms"):
            raise ValueError(f"must be below the {samples} samples of a full horizon")


def _correlations(file: PlantFile) -> tuple[Correlation, ...]:
    tags = {tag: i for i, tag in enumerate(file.sensors)}
    pairs: Pairs = {}
    for number, table in enumerate(file.correlations):
        with _at("correlations", number):
            add_pairs(pairs, table, tags)
    with _at("correlations"):
        return check_pairs(pairs, list(tags))


def _rootless(
    written: Rows, variables: Sequence[Variable], sensors: Sequence[Sensor]
) -> tuple[Balances, Dynamics | None] | None:
    rows, roots = copy(written), Roots(written.size, [variable.lower for variable in variables])
    rows.differential = roots.take_from(written.differential)
    rows.algebraic = roots.take_from(written.algebraic) + roots.rows
    rows.size += len(roots.rows)
    if not roots.rows:
        return None
    balances = _balances(rows, variables, len(roots.rows))
    return balances, _dynamics(rows, balances, variables, sensors)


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
