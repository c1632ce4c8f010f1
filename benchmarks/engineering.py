"""The example plants: thermal power, recovery from late assays, and a tank farm's daily sheets.

For speed, a whole scan of the steam cycle (readings in, a result with its KPI out) stands beside
SLSQP's minimisation alone. SLSQP has the same property library, works in sigmas, differentiates by
differences, and starts from the last scan's answer or from the readings, whichever is quicker.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import minimize

from benchmarks import engineering_cases as cases
from benchmarks.harness import Figure, best_times, show
from rdr_stream import Reconciler
from rdr_stream.arrays import Floats

_SCANS = 200


def slsqp(readings: Floats, start: Floats) -> Floats:
    """Return the steam cycle's least-squares state for readings in the variables' units."""
    plant, truth = cases.example("steam-cycle"), cases.train_truth()
    measured = [sensor.variable for sensor in plant.sensors]
    origin, unit = truth.copy(), 0.01 * truth
    origin[measured] = readings
    unit[measured] = cases.stated_sigmas(plant, origin)
    weights = np.isin(np.arange(len(truth)), measured) * 1.0
    found = minimize(
        lambda z: (weights @ z**2 / 2, weights * z),
        (start - origin) / unit,
        jac=True,
        method="SLSQP",
        constraints={"type": "eq", "fun": lambda z: cases.train_balances(origin + unit * z)},
        tol=1e-6,
    )
    return origin + unit * found.x


def _speed() -> Figure:
    plant, readings = cases.example("steam-cycle"), cases.train_readings(0, 7 * _SCANS)
    count, reconciler = len(plant.sensors), Reconciler(plant)
    scales = [sensor.scale for sensor in plant.sensors]
    rows = np.array([r.value for r in readings[: count * 40]]).reshape(-1, count) * scales
    rounds = iter(range(0, len(readings), count * _SCANS))

    def ours() -> None:
        first = next(rounds)
        for reading in readings[first : first + count * _SCANS]:
            reconciler.push(reading)

    def peer(warm: bool) -> None:
        x = cases.train_truth().copy()
        for row in rows:
            if not warm:
                x[[sensor.variable for sensor in plant.sensors]] = row
            x = slsqp(row, x)

    ours()
    own, *peers = best_times(ours, partial(peer, True), partial(peer, False))
    own, other = own / _SCANS, min(peers) / len(rows)
    detail = f"{own * 1e3:.2f} ms against {other * 1e3:.2f} ms"
    return Figure("Steam cycle, a scan against SLSQP", other / own, at_least=10, detail=detail)


def power_coverage(plants: int) -> float:
    plant, truth = cases.example("steam-cycle"), cases.thermal_power(cases.train_truth())
    runs = (cases.in_one_block(plant, cases.train_readings(seed, 60)) for seed in range(plants))
    powers = [results[-1].kpis["power"] for results in runs]
    return float(np.mean([abs(kpi.value - truth) <= 1.96 * kpi.sigma for kpi in powers]))


def recovery_errors(seeds: int, days: int, regime: str) -> tuple[float, float, float]:
    """Return the RMS error of our recovery and of the formula's, and how often intervals hold."""
    rows = []
    for seed in range(seeds):
        case = cases.flotation(seed, days, regime)
        kpis = [
            r.kpis["recovery"]
            for r in cases.in_one_block(cases.example("flotation"), case.readings)
        ]
        found = np.array([(kpi.value, kpi.sigma) for kpi in kpis], float).T
        rows.append(
            np.array([found[0] - case.recovery, case.formula - case.recovery, found[1]])[:, 26:]
        )
    ours, formula, sigmas = np.hstack(rows)
    held = np.mean(np.abs(ours) <= 1.96 * sigmas)
    return float(np.mean(ours**2) ** 0.5), float(np.mean(formula**2) ** 0.5), float(held)


def farm_errors(seeds: int, days: int, leak: float = 0.0) -> tuple[float, float, float, list[set]]:
    """Return the RMS error of our daily totals and of the counters', how often intervals hold, and
    the faults that each run raised."""
    rows, faults = [], []
    for seed in range(seeds):
        case = cases.tank_farm(seed, days, leak)
        results = cases.in_one_block(cases.example("tank-farm"), case.readings)
        sheets = [sheet for result in results for sheet in result.totals]
        for name, true in case.true.items():
            found = np.array([(s.variables[name].value, s.variables[name].sigma) for s in sheets]).T
            rows.append([found[0] - true, case.counted[name] - true, found[1]])
        starts = [e.fault for result in results for e in result.events if e.event == "start"]
        faults.append([(fault.kind, *fault.suspects) for fault in starts])
    ours, counters, sigmas = np.hstack(rows)
    held = np.mean(np.abs(ours) <= 1.96 * sigmas)
    return float(np.mean(ours**2) ** 0.5), float(np.mean(counters**2) ** 0.5), float(held), faults


def run() -> Iterator[Figure]:
    yield _speed()
    yield Figure("Thermal power's interval holds", 100 * power_coverage(100), "of 100", at_least=90)
    for label in cases.REGIMES:
        ours, formula, held = recovery_errors(8, 6, label)
        detail = f"{ours:.2f} against {formula:.2f} points; intervals hold {held:.0%}"
        name = f"Flotation, {label}: recovery's error over the formula's"
        yield Figure(name, ours / formula, at_most=1, detail=detail)
    for leak in (0.0, 0.4):
        ours, counters, held, faults = farm_errors(16 if leak else 6, 3, leak)
        label = "with a leak of 1%" if leak else "sound"
        detail = f"{ours:.2f} against {counters:.2f} m3; intervals hold {held:.0%}"
        name = f"Tank farm, {label}: daily totals' error over the counters'"
        yield Figure(name, ours / counters, at_most=1, detail=detail)
        right = sum(raised == ([("leak", "day_tank")] if leak else []) for raised in faults)
        name = f"Tank farm, {label}: runs with {'one fault, at its tank' if leak else 'no fault'}"
        yield Figure(name, right, f"of {len(faults)}", at_least=0.9 * len(faults))


if __name__ == "__main__":
    show(run())
