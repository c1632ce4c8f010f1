"""The three examples against truths and solvers that owe nothing to the product."""

from dataclasses import replace

import numpy as np
from pytest import approx
from scipy.linalg import null_space
from scipy.optimize import approx_fprime

from benchmarks import engineering as figures
from benchmarks import engineering_cases as cases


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
