"""An acceptance test on one row of data, as VDI 2048 asks: each meter's correction and local test.

A correction v is the least-squares value less the reading, and its variance is the reading's less
the value's. The meter passes if |v| is at most 1.96 times the root of that variance, or of a tenth
of the reading's if that is larger.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rdr_stream.engine.classical import Classical, variance_of
from rdr_stream.engine.estimator import Estimates
from rdr_stream.engine.result import Result
from rdr_stream.estimation.chi_squared import chi_squared_limit
from rdr_stream.formats.files.tally import counted, printable
from rdr_stream.formats.survey_text import table
from rdr_stream.plant.fields import SIGMAS_AT_95
from rdr_stream.plant.model import Plant

_HEADER = "Sensor", "Unit", "Measured", "±", "Reconciled", "±", "Correction", "Local test"
_LEAST_VARIANCE = 0.1


def acceptance_lines(plant: Plant, result: Result) -> list[str]:
    """Return the table for a plant's only result, or nothing where it would mean nothing."""
    reports = [result.sensors[sensor.tag] for sensor in plant.sensors]
    readings = np.array([None if r.state == "off" else r.measured for r in reports], float)
    if plant.dynamics or result.reason or np.isnan(readings).all():
        return []
    solver = Classical(plant)
    found = solver.solve(readings, np.array([e.sigma == 0 for e in result.variables.values()]))
    if found.failures:
        return []
    measures = [sensor.variable for sensor in plant.sensors]
    columns = (
        readings,
        solver.sigmas(readings),
        found.values[0, measures],
        found.sigmas[0, measures],
    )
    lines = [
        "Acceptance test by least squares (VDI 2048), with ± at 95%:",
        *table(_HEADER, _rows(plant, np.array(columns).T.tolist())),
    ]
    if dof := found.dof.item():
        statistic, limit = found.statistic.item(), chi_squared_limit(dof)
        verdict = "passed" if statistic <= limit else "FAILED"
        lines.append(
            f"Global test: {statistic:.3g} against a limit of {limit:.3g}, with"
            f" {counted(dof, 'degree')} of freedom: {verdict}."
        )
    if plant.kpis:
        lines += _kpi_lines(plant, result, found)
    if plant.method != "ls":
        lines.append(f'The results are by {plant.method}. For these values, set method = "ls".')
    return lines


def _rows(plant: Plant, columns: list[list[float]]) -> Iterator[Sequence[str]]:
    for sensor, (reading, stated, value, sigma) in zip(plant.sensors, columns, strict=True):
        unit = plant.variables[sensor.variable].unit or ""
        if math.isnan(reading):
            yield sensor.tag, unit, "none", "", *_with_interval(value, sigma, sigma), "", ""
            continue
        variance = stated**2 - sigma**2
        test = abs(value - reading) / math.sqrt(max(variance, _LEAST_VARIANCE * stated**2))
        verdict = f"{test:.2f} {'passed' if test <= SIGMAS_AT_95 else 'FAILED'}"
        yield (
            sensor.tag,
            unit,
            *_with_interval(reading, stated, stated),
            *_with_interval(value, sigma, stated),
            f"{value - reading:+z.{_decimals(stated)}f}",
            verdict if variance > 1e-9 * stated**2 else "not checked",
        )


def _kpi_lines(plant: Plant, result: Result, found: Estimates) -> Iterator[str]:
    from rdr_stream.plant.formulas import Formulas

    formulas = Formulas([kpi.expression for kpi in plant.kpis], len(plant.variables), plant.traced)
    values, gradients = formulas.evaluate(found.values)
    for kpi, value, gradient in zip(plant.kpis, values[0], gradients[0], strict=True):
        if reason := result.kpis[kpi.name].reason:
            yield printable(f"{kpi.name} has no value: {reason}.")
        else:
            sigma = math.sqrt(variance_of(gradient, found))
            shown = " ± ".join(_with_interval(value, sigma, sigma))
            yield printable(f"{kpi.name} = {shown} {kpi.unit or ''}".rstrip())


def _decimals(sigma: float) -> int:
    """Enough for three digits of its interval."""
    return max(0, 2 - math.floor(math.log10(SIGMAS_AT_95 * sigma))) if sigma > 0 else 3


def _with_interval(value: float, sigma: float, scale: float) -> tuple[str, str]:
    if math.isnan(value):
        return "none", ""
    return f"{value:z.{_decimals(scale)}f}", f"{SIGMAS_AT_95 * sigma:.{_decimals(scale)}f}"
