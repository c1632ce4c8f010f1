"""A plant's survey in plain text, as `rdr-stream check` prints it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import get_args

import numpy as np
from rich.cells import cell_len

from rdr_stream.engine.result import VariableClass
from rdr_stream.engine.surveys.outcome import Survey
from rdr_stream.estimation.interface import UNOBSERVABLE
from rdr_stream.formats.files.tally import counted, listed, printable
from rdr_stream.plant.expression import steam_calls, symbols
from rdr_stream.plant.model import Plant, Sensor, Variable

_CLASSES: tuple[str, ...] = get_args(VariableClass)
_LEGEND = (
    "Redundancy: the share of a sensor's error variance that the other sensors remove.",
    "Smallest bias: the least lasting offset that diagnosis finds 95% of the time.",
)
_DYNAMIC_LEGEND = (
    "Redundancy: the share of a new offset's square that the balances show within 32 scans.",
    "Smallest bias: the least new offset that diagnosis finds by then, 95% of the time.",
)


def survey_lines(plant: Plant, survey: Survey) -> Iterator[str]:
    yield _heading(plant)
    tally = Counter(_CLASSES[code] for code in survey.classes)
    yield f"Variables: {', '.join(f'{tally[name]} {name}' for name in _CLASSES if tally[name])}."
    if plant.dynamics:
        for role, members in (("States", plant.dynamics.states), ("Inputs", plant.dynamics.inputs)):
            names = ", ".join(plant.variables[v].name for v in members)
            yield f"{role}: {printable(names) or 'none'}."
    yield ""
    yield from table(("Variable", "Unit", "Class", "Sensors"), _variable_rows(plant, survey))
    yield ""
    header = "Sensor", "Variable", "Sigma", "Redundancy", "Smallest bias"
    yield from table(header, _sensor_rows(plant, survey))
    yield ""
    yield from _DYNAMIC_LEGEND if plant.dynamics else _LEGEND
    yield ""
    yield from _alike(plant, survey)


def warnings(plant: Plant, survey: Survey) -> Iterator[str]:
    variables = plant.variables
    if idle := [variables[v].name for v in _in_no_balance(plant)]:
        yield f"no balance holds {listed(idle)}. If that is not meant, check the spelling."
    if unfloored := [s.tag for s in plant.sensors if _needs_floor(s, variables[s.variable])]:
        yield (
            f"the relative sigma of {listed(unfloored)} has no floor, so a reading near zero will "
            "count as all but exact, and outweigh the other meters. Add min_sigma."
        )
    if sideless := _unguessed_states(plant):
        yield (
            f"without a guess for {listed(sideless)}, a reading on the wrong side of saturation "
            "will be believed. Give typical values under [variables]."
        )
    if survey.failure:
        yield (
            f"no solution was found from the guesses: {survey.failure}. The tables may be wrong. "
            "Check the balances and bounds, and give each variable a guess."
        )
        return
    if lost := [
        v.name for v, c in zip(variables, survey.classes, strict=True) if c == UNOBSERVABLE
    ]:
        yield f"null will be published for {listed(lost)}. Add a sensor or a balance."
    if not survey.redundancy.any():
        yield "no sensor is checked by another, so no bias can be found. Add a sensor or a balance."
    if plant.dynamics and plant.period is None:
        yield "the figures are for a scan a second. For true figures, set scan.period."
    if loose := [v.name for v in variables if v.constant and np.isinf([v.lower, v.upper]).any()]:
        yield (
            f"a constant can explain a fault away until it is learnt. Give {listed(loose)} "
            "a min and a max."
        )
    scaled = range(len(variables))
    needy = (
        [s.variable for s in plant.sensors if s.share]
        if plant.linear and not plant.kpis
        else scaled
    )
    if bare := [variables[v].name for v in dict.fromkeys(needy) if variables[v].guess is None]:
        yield (
            f"the figures depend on the plant's state, and there is no guess for {listed(bare)}. "
            "For true figures, give typical values under [variables]."
        )


def _needs_floor(sensor: Sensor, variable: Variable) -> bool:
    """A lab does not report a closed valve, and a sensor's range may keep it from zero."""
    return not (sensor.floored or sensor.lab or sensor.low > 0 or variable.lower > sensor.offset)


def _unguessed_states(plant: Plant) -> list[str]:
    expressions = [each.expression for each in plant.steam] + [k.expression for k in plant.kpis]
    calls = [c for one in expressions for c in steam_calls(one) if c.name.endswith("_pT")]
    inside = [plant.variables[each.index] for call in calls for each in symbols(call)]
    return list(dict.fromkeys(variable.name for variable in inside if variable.guess is None))


def _in_no_balance(plant: Plant) -> list[int]:
    """Leave out those with several sensors, which check each other."""
    entries = np.diff(plant.balances.indptr)
    if plant.dynamics:
        entries += np.diff(plant.dynamics.residual.jac_sparsity(0, 0).colind())
        entries[list(plant.dynamics.states)] += 1
    entries[list(plant.traced)] += 1
    sensors = Counter(sensor.variable for sensor in plant.sensors)
    return [v for v in range(len(plant.variables)) if not entries[v] and sensors[v] < 2]


def _heading(plant: Plant) -> str:
    form = "linear" if plant.linear else "nonlinear"
    balances = len(plant.balances.names) + (len(plant.dynamics.names) if plant.dynamics else 0)
    return (
        f"{printable(plant.name)}: a {form} {'dynamic' if plant.dynamics else 'steady-state'} "
        f"plant with {counted(len(plant.sensors), 'sensor')} and {counted(balances, 'balance')}. "
        f"Method {plant.method}, horizon {plant.horizon}."
    )


def _variable_rows(plant: Plant, survey: Survey) -> Iterator[Sequence[str]]:
    tags = defaultdict(list)
    for sensor in plant.sensors:
        tags[sensor.variable].append(sensor.tag)
    for v, variable in enumerate(plant.variables):
        yield variable.name, variable.unit or "", _CLASSES[survey.classes[v]], ", ".join(tags[v])


def _sensor_rows(plant: Plant, survey: Survey) -> Iterator[Sequence[str]]:
    for i, sensor in enumerate(plant.sensors):
        variable = plant.variables[sensor.variable]
        # Without a guess, a relative sigma has no size in the variable's unit.
        unsized = sensor.share and variable.guess is None
        per_sigma, unit = (
            (100 * sensor.share, "%") if unsized else (survey.sigma[i], f" {variable.unit or ''}")
        )
        sigmas = survey.smallest_bias[i] / survey.sigma[i]
        bias = f"{figure(sigmas * per_sigma)}{unit.rstrip()} ({figure(sigmas)} sigma)"
        share = survey.redundancy[i]
        yield (
            sensor.tag,
            variable.name,
            f"{figure(per_sigma)}{unit}",
            "none" if share < 1e-12 else "under 0.1%" if share < 1e-3 else f"{share:.1%}",
            bias if math.isfinite(sigmas) else "cannot be found",
        )


def figure(number: float, digits: int = 3) -> str:
    return f"{float(f'{number:.{digits}g}'):g}"


def _alike(plant: Plant, survey: Survey) -> Iterator[str]:
    places = [node.name for node in plant.nodes] + list(
        plant.dynamics.names if plant.dynamics else ()
    )
    causes = [sensor.tag for sensor in plant.sensors] + [f"a leak at {name}" for name in places]
    groups = defaultdict(list)
    for cause, label in zip(causes, survey.groups.tolist(), strict=True):
        if label >= 0:
            groups[label].append(cause)
    if alike := [group for group in groups.values() if len(group) > 1]:
        yield "Faults that cannot be told apart, one group a line:"
        yield from (f"  {printable(', '.join(group))}" for group in alike)
    elif groups:
        yield "Every fault that can be found can be told from the others."


def table(header: Sequence[str], rows: Iterator[Sequence[str]]) -> Iterator[str]:
    # rich's own tables cut long tags to fit the terminal, and take seconds on a large plant.
    cells = [header, *([printable(cell) for cell in row] for row in rows)]
    widths = [max(cell_len(row[k]) for row in cells) for k in range(len(header))]
    for row in cells:
        padded = (c + " " * (width - cell_len(c)) for c, width in zip(row, widths, strict=True))
        yield "  ".join(padded).rstrip()
