"""A plant file to a checked, compiled plant."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

from rdr_stream.collector import collector_paused
from rdr_stream.errors import InputError
from rdr_stream.plant.correlations import Pairs, add_pairs, check_pairs
from rdr_stream.plant.equations import Rows
from rdr_stream.plant.expression import symbols
from rdr_stream.plant.model import Correlation, Kpi, Node, Plant, Sensor, Variable
from rdr_stream.plant.nodes import add_components, add_node, implied_shares
from rdr_stream.plant.periods import Period
from rdr_stream.plant.schema import PlantFile, VariableTable
from rdr_stream.plant.scope import Scope
from rdr_stream.plant.sensors import make_sensor, make_signal, measured_unit
from rdr_stream.plant.signals import Signal, parse_condition
from rdr_stream.plant.slips import slips
from rdr_stream.plant.system import build_system, solvable_system, steam_equations
from rdr_stream.tomlfile import place, read_toml, validate

MAX_WINDOW = 200
"""The longest horizon of a dynamic plant."""
WHOLE_WINDOW = 300
"""The most variables and inequalities that a moving window takes in one piece."""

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
    except RecursionError:
        raise InputError(f"{place(*keys)}: is nested too deeply. Simplify it.") from None


def _compile(file: PlantFile) -> Plant:
    for keys, cause in slips(file):
        with _at(*keys):
            raise ValueError(cause)
    signals = _signals(file)
    variables = _variables(file)
    sensors = _sensors(file, variables)
    scope, rows = Scope(file, variables), Rows(variables)
    for name, points in file.tables.items():
        with _at("tables", name):
            scope.add_table(name, points)
    kpis = _kpis(file, scope)
    nodes = _nodes(file, scope, rows)
    for name, text in file.equations.items():
        with _at("equations", name):
            rows.add_equation(name, scope.relations(text))
    _check_estimator(file)
    if rows.differential:
        _check_window(file, rows)
    else:
        _check_no_constants(variables)
    balances, dynamics = build_system(rows, variables, sensors)
    plant = Plant(
        name=file.name,
        variables=variables,
        sensors=sensors,
        nodes=tuple(node for node in nodes if node.stock is None),
        correlations=_correlations(file),
        balances=balances,
        dynamics=dynamics,
        period=file.scan.period,
        grace=file.scan.grace,
        method=file.estimator.method,
        horizon=file.estimator.horizon,
        cutoff=file.estimator.cutoff,
        false_alarms=file.estimator.false_alarms,
        diagnosis=file.diagnosis.enabled,
        tanks=tuple(node for node in nodes if node.stock is not None),
        signals=signals,
        kpis=kpis,
        traced=tuple(sorted({each.index for kpi in kpis for each in symbols(kpi.expression)})),
        periods=tuple(Period.of(name, table) for name, table in file.periods.items()),
        steam=steam_equations(rows),
    )
    return replace(plant, solvable=solvable_system(plant, rows))


def _signals(file: PlantFile) -> tuple[Signal, ...]:
    signals, taken = [], set(file.sensors)
    for name in file.signals:
        signals.append(signal := make_signal(file, name))
        if signal.tag in taken:
            with _at("signals", name):
                raise ValueError(f'the tag "{signal.tag}" stands twice. Give each tag one use')
        taken.add(signal.tag)
    return tuple(signals)


def _variables(file: PlantFile) -> tuple[Variable, ...]:
    """List the declared variables, then those that only a sensor names, and then nodes' shares."""
    units = {name: table.unit for name, table in file.variables.items()}
    for tag, sensor in sorted(file.sensors.items(), key=lambda pair: pair[1].totaliser):
        name = sensor.variable or tag
        units[name] = units.get(name) or measured_unit(sensor)
    shares = implied_shares(file, units)
    variables = []
    for name in dict.fromkeys(
        [*file.variables, *(each.variable or tag for tag, each in file.sensors.items()), *shares]
    ):
        if name in file.parameters:
            with _at("parameters", name):
                raise ValueError("is also a variable. Rename one of them")
        table = file.variables.get(name, _UNDECLARED)
        lower, upper = table.bounds
        if name in shares and table.min is None:
            lower = min(0.0, upper)
        unit, zero_when = units.get(name) or shares.get(name) or None, None
        if table.zero_when is not None:
            with _at("variables", name, "zero_when"):
                zero_when = parse_condition(table.zero_when, list(file.signals))
                if not lower <= 0 <= upper:
                    raise ValueError("min and max do not allow zero. Widen them")
        variables.append(
            Variable(
                name, unit, lower, upper, table.guess, table.constant, table.description, zero_when
            )
        )
    return tuple(variables)


def _sensors(file: PlantFile, variables: Sequence[Variable]) -> tuple[Sensor, ...]:
    index = {variable.name: i for i, variable in enumerate(variables)}
    sensors = []
    for tag, table in file.sensors.items():
        with _at("sensors", tag):
            number = index[table.variable or tag]
            sensor = make_sensor(file, tag, number, variables[number])
        if table.out_when is not None:
            with _at("sensors", tag, "out_when"):
                sensor = replace(sensor, out_when=parse_condition(table.out_when, [*file.signals]))
        sensors.append(sensor)
    return tuple(sensors)


def _kpis(file: PlantFile, scope: Scope) -> tuple[Kpi, ...]:
    kpis = []
    for name, table in file.kpis.items():
        with _at("kpis", name):
            expression = scope.add_kpi(name, table.equation)
        kpis.append(Kpi(name, expression, table.unit or None, table.description))
    return tuple(kpis)


def _nodes(file: PlantFile, scope: Scope, rows: Rows) -> list[Node]:
    """The nodes' own rows come first, and then those of their components."""
    nodes = []
    for name, table in file.nodes.items():
        with _at("nodes", name):
            nodes.append(add_node(rows, scope, name, table))
    for name, table in file.nodes.items():
        with _at("nodes", name, "components"):
            add_components(rows, scope, name, table)
    return nodes


def _check_window(file: PlantFile, rows: Rows) -> None:
    # A window's matrices are dense, so a plant too large for one is cut into small parts.
    whole = not file.diagnosis.enabled and rows.size <= WHOLE_WINDOW
    longest = min(MAX_WINDOW, 10 * WHOLE_WINDOW**2 // rows.size**2) if whole else MAX_WINDOW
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
