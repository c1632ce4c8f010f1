"""What a plant's meters can tell of each KPI, and which one meter would tell most more.

One more reading of a variable v, with variance r, takes cov(KPI, v)² / (var(v) + r) off the KPI's
variance. Halving a sensor's sigma is worth such a reading with a third of its variance. All the
covariances come from one more solve: they are how far each variable moves when the readings move
by their own covariance with the KPI.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.engine.classical import Classical, variance_of
from rdr_stream.estimation.starts import starting_point
from rdr_stream.plant.expression import symbols
from rdr_stream.plant.formulas import Formulas
from rdr_stream.plant.guesses import with_invented_guesses
from rdr_stream.plant.model import Plant

_NUDGE = 0.05
_USUAL_SHARE = 0.01


class Change(NamedTuple):
    sensor: int | None
    """The sensor whose sigma is halved, or None for a new one."""
    variable: int
    meter_sigma: float
    kpi_sigma: float


class Advice(NamedTuple):
    """For one KPI, at the guesses, from one reading of each sensor. NaN if it has no value."""

    value: float
    sigma: float
    shares: Floats
    best: Change | None
    missing: list[int]
    """The variables in it that the sensors do not fix."""


def advise(plant: Plant) -> list[Advice]:
    typical = with_invented_guesses(plant, 0)
    solver, measures = Classical(typical), [sensor.variable for sensor in plant.sensors]
    stopped = np.array([bool(v.zero_when) and v.guess == 0 for v in plant.variables])
    passed_over = np.where(stopped[measures], np.nan, 0.0)
    readings = starting_point(typical)[measures] + passed_over
    found = solver.solve(readings, stopped)
    if not found.failures:
        readings = found.values[0, measures] + passed_over
        found = solver.solve(readings, stopped)
    x, variances = found.values[0], found.sigmas[0] ** 2
    sigmas = np.nan_to_num(solver.sigmas(readings))
    expressions = [kpi.expression for kpi in plant.kpis]
    values, gradients = Formulas(expressions, len(x), plant.traced).evaluate(found.values)
    meters = list(_meters(plant, x, sigmas))
    advice = []
    for expression, value, gradient in zip(expressions, values[0], gradients[0], strict=True):
        missing = sorted({each.index for each in symbols(expression) if np.isnan(x[each.index])})
        used, variance = gradient != 0, variance_of(gradient, found)
        if missing or not (math.isfinite(value) and 0 < variance < math.inf):
            exact = value if not missing and variance == 0 else math.nan
            advice.append(Advice(exact, 0.0, 0 * sigmas, None, missing))
            continue
        effects, sigma = gradient[used] @ found.effects[0][used], math.sqrt(variance)
        nudged = readings + _NUDGE / sigma * sigmas * _correlated(plant, effects)
        covariances = (solver.solve(nudged, stopped).values[0] - x) * sigma / _NUDGE
        best, least = None, variance * (1 - 1e-3)
        for sensor, v, meter_sigma, added in meters:
            if (left := variance - covariances[v] ** 2 / (variances[v] + added)) < least:
                best, least = Change(sensor, v, meter_sigma, math.sqrt(max(left, 0))), left
        advice.append(Advice(value, sigma, effects**2 / (effects**2).sum(), best, []))
    return advice


def _correlated(plant: Plant, effects: Floats) -> Floats:
    mixed = effects.copy()
    for pair in plant.correlations:
        mixed[pair.first] += pair.r * effects[pair.second]
        mixed[pair.second] += pair.r * effects[pair.first]
    return mixed


def _meters(
    plant: Plant, x: Floats, sigmas: Floats
) -> Iterator[tuple[int | None, int, float, float]]:
    """Yield each change's sensor, variable, new sigma, and the variance of the reading it adds.

    A new meter is taken to be as good as the median of those in its unit: by its share of the
    value if the variable is a flow, and otherwise by its sigma.
    """
    flows = {v for node in plant.nodes + plant.tanks for v in node.inflows + node.outflows}
    alike: dict[tuple[str | None, bool], list[float]] = defaultdict(list)
    for i, sensor in enumerate(plant.sensors):
        v = sensor.variable
        if sigmas[i] > 0:
            yield i, v, sigmas[i] / 2, sigmas[i] ** 2 / 3
            if x[v]:
                size = sigmas[i] / abs(x[v]) if v in flows else sigmas[i]
                alike[plant.variables[v].unit, v in flows].append(size)
    usual = {kind: float(np.median(sizes)) for kind, sizes in alike.items()}
    for v in sorted(set(range(len(x))) - {sensor.variable for sensor in plant.sensors}):
        kind = plant.variables[v].unit, v in flows
        if v in flows:
            sigma = usual.get(kind, _USUAL_SHARE) * abs(x[v])
        elif kind in usual:
            sigma = usual[kind]
        else:
            continue  # Nothing like it is measured, so it may well be that nothing can be.
        if sigma > 0:
            yield None, v, sigma, sigma**2
