"""Nonlinear plants against IPOPT, and through what a running plant does to them."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rdr_sim.benchmarks import find_plant
from rdr_stream import Reading, Reconciler
from rdr_stream.estimation.interface import REDUNDANT, UNOBSERVABLE
from rdr_stream.estimation.losses import METHODS
from rdr_stream.estimation.nonlinear import sqp
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.load import compile_plant
from tests.support.process_plants import PROCESSES, blender, exchanger, flotation, steam
from tests.support.reference_solvers import Ipopt, classical, imbalance, objective, stages
from tests.support.windows import guesses, noisy_window, window_of

each_process = pytest.mark.parametrize("name", PROCESSES)


def apart(plant, window, first, second):
    measured = [sensor.variable for sensor in plant.sensors]
    return np.max(np.abs(first - second)[measured] / window.sigma)


def numbers(plant, *tags):
    return [[sensor.tag for sensor in plant.sensors].index(tag) for tag in tags]


def assert_near_truth(found, truth):
    known = found.classes != UNOBSERVABLE
    assert found.failure is None
    assert (np.abs(found.values - truth) <= 5 * found.sigmas + 1e-9)[known].all()


@pytest.mark.parametrize("name", ["smn", "hen", "pai-fisher"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_agrees_with_ipopt_from_the_same_start(name, method):
    plant = replace(find_plant(name), method=method)
    truth, rng = guesses(plant), np.random.default_rng(0)
    solver, peer = SteadySolver(plant), Ipopt(plant, truth)
    for _ in range(4):
        window = noisy_window(plant, truth, rng)
        ours = solver.solve(window).values
        assert apart(plant, window, ours, peer.solve(window, truth)) < 1e-4
        assert imbalance(plant, ours) < 1e-9


@each_process
def test_a_plant_without_guesses_agrees_with_ipopt_started_at_the_truth(name):
    process, rng = PROCESSES[name](), np.random.default_rng(1)
    plant, truth = process.plant(), process.truth()
    assert imbalance(plant, truth) < 1e-12
    warm, peer = SteadySolver(plant), Ipopt(plant, truth, left_out=process.implied)
    for scan in range(6):
        window = noisy_window(plant, truth, rng)
        found = (warm if scan % 2 else SteadySolver(plant)).solve(window)
        assert apart(plant, window, found.values, peer.solve(window, truth)) < 1e-4
        assert imbalance(plant, found.values) < 1e-9


@each_process
def test_classes_and_sigmas_as_each_sensor_drops_out(name):
    process, rng = PROCESSES[name](), np.random.default_rng(2)
    plant, truth = process.plant("ls"), process.truth()
    solver = SteadySolver(plant)
    for silent in [(), *((s,) for s in range(len(plant.sensors))), ()]:
        window = noisy_window(plant, truth, rng, 0, silent=silent)
        window.location[:] = window.samples.mean(axis=1)
        found, expected = solver.solve(window), classical(plant, window, truth)
        assert_near_truth(found, truth)
        assert found.classes.tolist() == expected.classes.tolist()
        binding = (found.values == plant.balances.lower).sum()  # A trace component may read zero.
        assert expected.dof <= found.dof <= expected.dof + binding
        if UNOBSERVABLE not in found.classes:
            expected = classical(plant, window, found.values)
            assert found.sigmas == pytest.approx(expected.sigmas, rel=1e-4)
            assert binding or found.statistic == pytest.approx(expected.statistic, abs=1e-3)


@each_process
def test_turndown_shutdown_and_restart(name):
    process, rng = PROCESSES[name](), np.random.default_rng(3)
    plant = process.plant()
    solver = SteadySolver(plant)
    for load in (1, 0.5, 0.05, 0, 0, 0, 1, 2, 0, 0.5):
        truth = process.truth(load)
        window = noisy_window(plant, truth, rng)
        found = solver.solve(window)
        assert found.failure is None
        assert apart(plant, window, found.values, truth) < 2
        if load >= 0.5:
            assert_near_truth(found, truth)


@pytest.mark.parametrize("name", ["flotation", "blender"])
def test_a_stop_and_a_restart_are_no_faults(name):
    process, rng = PROCESSES[name](), np.random.default_rng(0)
    plant, results = process.plant(), []
    reconciler = Reconciler(plant)
    for scan in range(120):
        truth = process.truth(0 if 40 <= scan < 80 else 1)
        values = noisy_window(plant, truth, rng, 0, 1).location.tolist()
        for sensor, value in zip(plant.sensors, values, strict=True):
            results += reconciler.push(Reading(sensor.tag, 1e9 + scan, value))
    assert not any(result.faults or result.status == "failed" for result in results)
    stopped, running = results[78].variables["F1"], results[-1].variables["F1"]
    assert abs(stopped.value) < 4 * stopped.sigma and stopped.sigma > 0.01
    assert abs(running.value - truth[0]) < 4 * running.sigma


def test_what_no_flow_carries_is_unobservable():
    process = blender(closed=(1, 2))
    plant, truth = process.plant(), process.truth()
    readings = truth[[sensor.variable for sensor in plant.sensors]]
    readings[numbers(plant, "F1", "F2")] = -0.1
    found = SteadySolver(plant).solve(window_of(plant, readings))
    names = np.array([variable.name for variable in plant.variables])
    assert names[found.classes == UNOBSERVABLE].tolist() == ["T4", "s4"]
    assert found.values[np.isin(names, ["F1", "F2", "F4"])].tolist() == [0, 0, 0]


def test_a_gross_bias_does_not_stop_the_flows():
    process, rng = flotation(), np.random.default_rng(4)
    plant, truth = process.plant(), process.truth()
    solver, peer = SteadySolver(plant), Ipopt(plant, truth)
    for sensor in range(1, len(plant.sensors), 2):
        window = noisy_window(plant, truth, rng)
        window.location[sensor] += 20 * window.sigma[sensor]
        ours, theirs = solver.solve(window).values, peer.solve(window, truth)
        first = stages("sim")[0]
        assert (
            objective(plant, window, first, ours) < objective(plant, window, first, theirs) + 1e-4
        )


@pytest.mark.parametrize("warm", [False, True])
def test_without_its_one_flow_meter_a_circuit_has_grades_but_no_flows(warm):
    process, rng = flotation(), np.random.default_rng(5)
    plant, truth = process.plant(), process.truth()
    solver = SteadySolver(plant)
    for silent in [()] * warm + [numbers(plant, "F1")] * 5:
        found = solver.solve(noisy_window(plant, truth, rng, silent=silent))
    assert found.classes.tolist() == [UNOBSERVABLE] * 8 + [REDUNDANT] * 16
    assert_near_truth(found, truth)
    found = solver.solve(noisy_window(plant, truth, rng))
    assert UNOBSERVABLE not in found.classes
    assert_near_truth(found, truth)


@pytest.mark.parametrize("units", [(1e-5, 3.6, 1e-3), (1e-6, 3600, 1e-9), (1e3, 1e-6, 1e3)])
def test_the_answer_does_not_depend_on_units(units):
    answers = []
    for process in (steam(), steam(*units)):
        plant, truth = process.plant("som"), process.truth()
        found = SteadySolver(plant).solve(noisy_window(plant, truth, np.random.default_rng(6)))
        answers.append(np.r_[found.values / truth, found.sigmas / truth, found.classes, found.dof])
    assert answers[0] == pytest.approx(answers[1], rel=1e-6)


def test_ipopt_takes_over_when_the_fast_solver_gives_up(monkeypatch):
    correlations = [{"sensors": ["T1", "T2"], "r": 0.5}]
    for plant in (exchanger().plant("som"), exchanger().plant("ls", correlations=correlations)):
        window = noisy_window(plant, exchanger().truth(), np.random.default_rng(7))
        expected = SteadySolver(plant).solve(window).values
        with monkeypatch.context() as patch:
            patch.setattr(sqp, "_MAX_ITERATIONS", 0)
            found = SteadySolver(plant).solve(window)
        assert found.failure is None and apart(plant, window, found.values, expected) < 1e-3


def test_an_equation_with_no_solution_fails_by_name():
    sensors = {"x": {"sigma": 1.0}, "y": {"sigma": 1.0}}
    plant = compile_plant({"name": "p", "sensors": sensors, "equations": {"odd": "x^2 + y^2 = -1"}})
    assert '"odd"' in SteadySolver(plant).solve(window_of(plant, [3, 4])).failure


def test_a_scan_with_no_solution_is_published_as_failed_and_the_next_recovers():
    plant = exchanger().plant("ls", diagnosis={"enabled": False})
    reconciler, good = Reconciler(replace(plant, horizon=1)), exchanger().state(1.0)
    results = []
    for scan, readings in enumerate([good, good | {"Fh": 1e29, "T1": -1e29}, good]):
        for sensor in plant.sensors:
            results += reconciler.push(Reading(sensor.tag, 1e9 + scan, readings[sensor.tag]))
    results += reconciler.flush()
    assert [result.status for result in results] == ["ok", "failed", "ok"]
    assert results[1].reason
    assert results[2].variables["UA"].value == pytest.approx(good["UA"])


@pytest.mark.parametrize(
    ("make", "method"), [(flotation, "sim"), (steam, "som"), (blender, "welsch")]
)
def test_a_restored_solver_goes_on_bit_for_bit(make, method):
    process, rng = make(), np.random.default_rng(8)
    plant = process.plant(method)
    solver = SteadySolver(plant)
    for scan, load in enumerate([1, 1, 1, 1, 1, 0, 0, 1, 1, 1, 0.5, 0.5, 0.5]):
        window = noisy_window(plant, process.truth(load), rng, silent=[0] * (scan in (8, 9)))
        if scan in (2, 3, 4):
            window.location[2] += 15 * window.sigma[2]
            window.samples[2] += 15 * window.sigma[2]
        restored = SteadySolver(plant)
        restored.restore(json.loads(json.dumps(solver.state())))
        seen = []
        for each in (solver, restored):
            projector = each.projector()
            projector.weigh(window.sigma**2, window.open_nodes)
            found = each.solve(window)
            seen.append(np.r_[found.values, found.sigmas, found.statistic, projector.information])
        assert np.array_equal(*seen), scan


def test_a_state_from_before_an_edit_is_taken_as_far_as_it_applies():
    rng, old, new = np.random.default_rng(9), SteadySolver(blender().plant()), steam()
    old.solve(noisy_window(blender().plant(), blender().truth(), rng))
    solver = SteadySolver(new.plant())
    solver.restore(old.state())
    assert_near_truth(solver.solve(noisy_window(new.plant(), new.truth(), rng)), new.truth())
