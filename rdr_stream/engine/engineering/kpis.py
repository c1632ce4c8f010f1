"""KPIs from the reconciled values, with their uncertainty from the full covariance.

With g the gradient and C the covariance of the variables that it reads, a KPI's variance is
g' C g. A sensor's share is the square of what one sigma of its error does to the KPI, over the
sum of all such squares. KPIs take no part in the solve, so one without a value spoils nothing.
"""

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.engine.engineering.steam import give_reason
from rdr_stream.engine.estimator import Estimates
from rdr_stream.engine.results import KpiColumns, Results
from rdr_stream.jit import kernel
from rdr_stream.plant.expression import symbols
from rdr_stream.plant.formulas import Formulas, SteamCheck
from rdr_stream.plant.model import Plant

MAX_SHARES = 10
LEAST_SHARE = 0.005


class Kpis:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        expressions = [kpi.expression for kpi in plant.kpis]
        self._formulas = Formulas(expressions, len(plant.variables), plant.traced)
        self._check = SteamCheck(expressions, len(plant.variables))
        self._names = [kpi.name for kpi in plant.kpis]
        self._reads = [sorted({each.index for each in symbols(one)}) for one in expressions]

    def add(self, results: Results, found: Estimates) -> None:
        values, gradients = self._formulas.evaluate(results.values)
        shape = (*values.shape, MAX_SHARES)
        sigmas, sensors, shares = np.empty_like(values), np.full(shape, -1), np.zeros(shape)
        _propagate(gradients, found.covariance, found.effects, sigmas, sensors, shares)
        reasons = self._reasons(results, ~np.isfinite(values + sigmas))
        for at in reasons:
            values[at], sigmas[at], sensors[at] = np.nan, np.nan, -1
        results.kpis = KpiColumns(self._names, values, sigmas, sensors, shares, reasons)

    def _reasons(self, results: Results, undefined: np.ndarray) -> dict[tuple[int, int], str]:
        reasons = self._check.troubles(results.values, results.sigmas)
        for (s, k), why in reasons.items():
            give_reason(results, s, f'KPI "{self._names[k]}": {why}')
        unknown = np.isnan(results.values)
        for k, reads in enumerate(self._reads if unknown.any() else ()):
            for s in np.flatnonzero(unknown[:, reads].any(axis=1)).tolist():
                name = self._plant.variables[reads[unknown[s, reads].argmax()]].name
                reasons.setdefault((s, k), f"{name} has no value")
        for s, k in np.argwhere(undefined).tolist():
            reasons.setdefault((s, k), "it is undefined at these values")
        return reasons


@kernel
def _propagate(
    gradients: Floats, covariance: Floats, effects: Floats, sigmas: Floats, sensors: Ints,
    shares: Floats,
) -> None:  # fmt: skip
    moves = np.empty(effects.shape[2])
    for s in range(len(gradients)):
        for k in range(gradients.shape[1]):
            g, variance = gradients[s, k], 0.0
            moves[:] = 0.0
            for a in range(len(g)):
                if g[a] != 0:
                    for b in range(len(g)):
                        if g[b] != 0:
                            variance += g[a] * covariance[s, a, b] * g[b]
                    for i in range(len(moves)):
                        moves[i] += g[a] * effects[s, a, i]
            sigmas[s, k] = 0.0 if variance < 0 else np.sqrt(variance)
            total = 0.0
            for i in range(len(moves)):
                moves[i] *= moves[i]
                total += moves[i]
            for place in range(sensors.shape[2]):
                i = int(np.argmax(moves))
                if not moves[i] > LEAST_SHARE * total * (place > 0):
                    break
                sensors[s, k, place], shares[s, k, place], moves[i] = i, moves[i] / total, 0.0
