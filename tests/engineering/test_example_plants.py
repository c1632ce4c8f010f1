"""The three examples against truths and solvers that owe nothing to the product."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import null_space
from scipy.optimize import approx_fprime

from benchmarks import engineering as figures
from benchmarks import engineering_cases as cases
from rdr_stream import Reconciler
from tests.support.engineering import sheets


def test_thermal_power_agrees_with_an_independent_propagation():
    plant = replace(cases.example("steam-cycle"), method="ls", horizon=1, diagnosis=False)
    readings = cases.train_readings(3, 1)
    (result,) = cases.reconcile(plant, readings)
    measured = [sensor.variable for sensor in plant.sensors]
    levels = cases.train_truth().copy()
    levels[measured] = [r.value * s.scale for r, s in zip(readings, plant.sensors, strict=True)]
    x, sigmas = figures.slsqp(levels[measured], levels), cases.stated_sigmas(plant, levels)
    free = null_space(approx_fprime(x, cases.train_balances, 1e-6))
    gains = free @ np.linalg.pinv(free[measured] / sigmas[:, None])
    effects = approx_fprime(x, cases.thermal_power, 1e-6) @ gains
    power = result.kpis["power"]
    assert power.value == approx(cases.thermal_power(x), abs=0.01 * power.sigma)
    assert power.sigma == approx(np.linalg.norm(effects), rel=1e-3)
    shares = zip(plant.sensors, effects**2 / (effects**2).sum(), strict=True)
    assert power.shares == approx({s.tag: share for s, share in shares if share > 0.005}, abs=1e-3)


def test_thermal_powers_interval_holds_with_standing_errors():
    assert figures.power_coverage(20) >= 0.9


@pytest.mark.parametrize(("seed", "leak"), [(0, 0), (0, 0.4), (4, 0.4)])
def test_a_tank_farms_sheets_close_and_a_leak_is_one_fault_at_its_tank(seed, leak):
    """With these seeds the rack's meters take longest to clear the rack."""
    case = cases.tank_farm(seed, 2, leak)
    results = cases.in_one_block(cases.example("tank-farm"), case.readings)
    events = [(e.event, e.fault.kind, e.fault.suspects) for r in results for e in r.events]
    assert events == [("start", "leak", ["day_tank"])] * bool(leak)
    days = sheets(results)
    for day, sheet in enumerate(days):
        flow = {name: total.value for name, total in sheet.variables.items()}
        gain = {name: stock.closing - stock.opening for name, stock in sheet.stocks.items()}
        loss = sheet.nodes["day_tank"].loss
        assert flow["receipt"] - flow["transfer"] == approx(gain["V1"], abs=1e-6)
        assert flow["transfer"] - flow["dispatch"] == approx(gain["V2"] + loss, abs=1e-6)
        assert loss == (approx(24 * leak, abs=5) if leak and day else 0)
        for name, true in case.true.items():
            assert flow[name] == approx(true[day], abs=3 * sheet.variables[name].sigma)
    assert days[1].stocks["V1"].opening == days[0].stocks["V1"].closing


@pytest.mark.parametrize("name", ["flotation", "tank-farm"])
def test_results_are_the_same_through_restores_and_in_blocks(name):
    """Some snapshots fall with an assay on its way, and one with a counter's reset in doubt."""
    plant = cases.example(name)
    readings = (
        cases.flotation(1, 1).readings if name == "flotation" else cases.tank_farm(1, 1).readings
    )
    whole = cases.reconcile(plant, readings)
    assert sheets(whole)
    reconciler, results = Reconciler(plant), []
    for k, reading in enumerate(readings):
        if k % 203 == 190:
            snapshot, reconciler = reconciler.snapshot(), Reconciler(plant)
            reconciler.restore(snapshot)
        results += reconciler.push(reading)
    assert results + reconciler.flush() == whole
    assert cases.in_one_block(plant, readings) == whole
