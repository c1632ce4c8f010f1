"""Seeded runs of the CSTR's scenario, and the estimator's errors on them."""

from dataclasses import replace
from functools import cache

import numpy as np

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.scoring import reconcile
from rdr_sim.simulation import observe, true_states

NAMES, SIGMA, SEEDS = ("A", "T", "A0", "T0"), 0.05, 12
STEP = 30
"""The scan at which the feed steps."""
CSTR = find_plant("cstr")


@cache
def runs():
    scenario = load_scenario("cstr")
    states = list(true_states(CSTR, scenario, 0))
    return [list(observe(CSTR, scenario, states, seed)) for seed in range(SEEDS)]


def estimates(scans, method, diagnosis=False):
    pairs = reconcile(replace(CSTR, method=method, diagnosis=diagnosis), scans)
    return np.array(
        [[result.variables[name].value for name in NAMES] for result, _ in pairs], float
    )


@cache
def errors(method, diagnosis=False):
    """Return the estimates' and the readings' errors, by seed, scan and variable."""
    truth = np.array([[scan.truth.values for scan in scans] for scans in runs()])
    measured = np.array([[scan.truth.measured for scan in scans] for scans in runs()])
    found = np.array([estimates(scans, method, diagnosis) for scans in runs()])
    return found - truth, measured - truth


def mean_ter(method, diagnosis=False, without=()):
    """Return the total error reduction from the fifth scan on, `without` these scans."""
    counted = (np.delete(each, [*range(4), *without], axis=1) for each in errors(method, diagnosis))
    after, before = (np.linalg.norm(each, axis=1) for each in counted)
    return (1 - after / before).mean(axis=0)
