"""The reactor of Prata, Pinto and Lima (2008): agreement with IPOPT, and the error reduction."""

from functools import cache

import casadi
import numpy as np
import pytest
from scipy.optimize import brentq

from rdr_stream.estimation.losses import METHODS
from tests.support.cstr import SIGMA, STEP, errors, estimates, mean_ter, runs
from tests.support.reference_solvers import RHO


def test_welsch_reaches_the_error_reduction_of_the_published_method():
    assert (mean_ter("welsch")[:2] >= [0.80, 0.63]).all()


@pytest.mark.parametrize("method", ["welsch", "sim", "som"])
def test_robust_methods_beat_least_squares_on_both_states(method):
    assert (mean_ter(method)[:2] > mean_ter("ls")[:2]).all()


def test_diagnosis_follows_the_feed_step_and_keeps_the_states_better():
    feed = np.abs(errors("sim", True)[0][:, 32:45, 2])
    assert (feed.max(axis=1) <= 0.15).mean() >= 0.9
    assert (mean_ter("sim", True)[:2] > mean_ter("sim")[:2]).all()
    assert mean_ter("sim", True, without=[STEP])[2] > 0.5


def test_the_feed_steps_first_scan_is_that_of_a_spike_so_only_believing_spikes_follows_it():
    # Nothing else has moved by then, and so no estimator can tell the two apart in that scan.
    before, at = (np.array(scan.truth.values) for scan in runs()[0][STEP - 1 : STEP + 1])
    assert at - before == pytest.approx([0, 0, 20 * SIGMA, 0], abs=1e-3 * SIGMA)
    # An estimator that is perfect elsewhere must still follow over a quarter of it at once.
    raw = np.linalg.norm(errors("ls", True)[1][:, 4:, 2], axis=1)
    assert 1 - raw.mean() / (20 * SIGMA) > 1 / 4
    assert mean_ter("ls", True)[2] > 0


@cache
def trajectory():
    """The window's five scans from its first, by fine Runge-Kutta steps."""
    start = casadi.MX.sym("start", 4)
    x = casadi.SX.sym("x", 4)
    burnt = 7.86e12 * casadi.exp(-140.9 / x[1]) * x[0]
    mass, heat = 0.01 * (x[2] - x[0]) - burnt, 0.01 * (x[3] - x[1]) + 0.27 * burnt
    rates = casadi.vertcat(mass, heat - 0.005 * (x[1] - 3.4), 0, 0)
    step = casadi.simpleRK(casadi.Function("f", [x, casadi.SX(0, 1)], [rates]), 15)
    scans = [start]
    for _ in range(4):
        scans.append(step(scans[-1], [], 2.5))
    return casadi.Function("trajectory", [start], [casadi.horzcat(*scans).T]).expand()


@cache
def ipopt(loss, pooled=False):
    start, readings = casadi.MX.sym("start", 4), casadi.MX.sym("readings", 5, 4)
    weights = casadi.MX.sym("weights", 5, 4)
    r = (readings - trajectory()(start)) / SIGMA
    objective = casadi.sum1(casadi.sum2(RHO[loss](r, casadi)))
    if pooled:
        total = casadi.sum1(weights)
        location = casadi.sum1(weights * r) / total
        scatter = casadi.sum1(weights * (r - casadi.repmat(location, 5, 1)) ** 2) / 2
        objective = casadi.sum2(total * RHO[loss](location, casadi) + scatter)
    problem = {"x": start, "p": casadi.veccat(readings, weights), "f": objective}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-7}}
    return casadi.nlpsol("reference", "ipopt", problem, options)


def step_one_weights(residuals):
    def weights(location):
        return np.maximum(1 - ((residuals - location) / 4.68) ** 2, 0) ** 2

    centre = np.median(residuals)
    return weights(brentq(lambda m: weights(m) @ (residuals - m), centre - 2, centre + 2))


def reference(readings, method):
    def minimise(loss, start, weights=None):
        solver = ipopt(loss, weights is not None)
        known = casadi.veccat(readings, np.ones((5, 4)) if weights is None else weights)
        found = solver(x0=start, p=known)["x"]
        assert solver.stats()["success"]
        return found

    x = minimise("huber", np.median(readings, axis=0))
    if method in ("sim", "som"):
        residuals = (readings - trajectory()(x).full()) / SIGMA
        x = minimise("huber", x, np.column_stack([step_one_weights(r) for r in residuals.T]))
    if method != "sim":
        x = minimise("biweight" if method == "som" else method, x)
    return trajectory()(x).full()[-1]


@pytest.mark.parametrize("method", METHODS)
def test_each_method_agrees_with_ipopt_from_the_same_start(method):
    # The windows hold no outlier, one on T, one on A, and one on the feed while the tank heats up.
    for seed, last in enumerate((10, 17, 26, 47)):
        scans = runs()[seed][last - 7 : last + 1]
        readings = np.array([scan.truth.measured for scan in scans[-5:]])
        apart = estimates(scans, method)[-1] - reference(readings, method)
        assert np.abs(apart).max() < 2e-3 * SIGMA
