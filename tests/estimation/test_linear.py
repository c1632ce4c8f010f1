"""Linear plants against dense algebra and SciPy."""

import numpy as np
import pytest

from rdr_stream.estimation.interface import NONREDUNDANT, OBSERVABLE, REDUNDANT, UNOBSERVABLE
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.load import compile_plant
from tests.support.reference_solvers import by_scipy, classical, imbalance
from tests.support.windows import noisy_window, random_network, window_of


def small(sensors, variables=None, method="ls", **tables):
    sensors = {tag: {"sigma": sigma} for tag, sigma in sensors.items()}
    parts = {"sensors": sensors, "variables": variables or {}, "estimator": {"method": method}}
    return compile_plant({"name": "small"} | parts | tables)


def assert_classical(solver, plant, window):
    found, expected = solver.solve(window), classical(plant, window)
    assert found.failure is None
    assert found.classes.tolist() == expected.classes.tolist()
    assert (found.dof, found.statistic) == (
        expected.dof,
        pytest.approx(expected.statistic, abs=1e-5),
    )
    known = expected.classes != UNOBSERVABLE
    # A value that the equations alone fix has no sigma to measure an error by.
    unit = expected.sigmas[known] + 1e-4 * window.sigma.max()
    assert (np.abs(found.values - expected.values)[known] <= 1e-5 * unit).all()
    assert (np.abs(found.sigmas - expected.sigmas)[known] <= 1e-3 * unit).all()
    return found


@pytest.mark.parametrize("seed", range(40))
def test_least_squares_as_sensors_drop_out_and_nodes_open(seed):
    rng = np.random.default_rng(seed)
    table, truth = random_network(rng, rng.integers(3, 25), [0, 0.2, 0.5, 0.8][seed % 4], seed % 7)
    tags = list(table["sensors"])
    if seed % 3 == 0:
        for spare, tag in enumerate(rng.choice(tags, 3).tolist()):
            sigma = 2 * table["sensors"][tag]["sigma"]
            table["sensors"][f"spare{spare}"] = {"variable": tag, "sigma": sigma}
    if seed % 2 == 0 and len(tags) > 3:
        last = list(table["sensors"])[-1]
        table["correlations"] = [
            {"sensors": tags[:3], "r": 0.4},
            {"sensors": [tags[0], last], "r": -0.3},
        ]
    if seed % 5 == 0:
        sides = [
            [f for node in table["nodes"].values() for f in node[side]] for side in ("in", "out")
        ]
        table["equations"] = {
            "overall": " = ".join(" + ".join(side) for side in sides),
            "ratio": f"F0 = {truth[0] / truth[2]} * F2",
        }
    plant = compile_plant(table | {"estimator": {"method": "ls"}})
    solver = SteadySolver(plant)
    for lost, opened in ((0, ()), (0.15, ()), (0.4, (0,)), (0, (1,)), (0, ())):
        silent = np.flatnonzero(rng.random(len(plant.sensors)) < lost)
        window = noisy_window(plant, truth, rng, 0, 1, silent=silent, open_nodes=opened)
        assert_classical(solver, plant, window)


@pytest.mark.parametrize("method", ["sim", "som"])
def test_sim_and_som_agree_with_scipy_under_active_bounds(method):
    on_bounds = past_hubers_corner = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        table, truth = random_network(rng, rng.integers(3, 10), [0, 0.2, 0.5][seed % 3], 1, True)
        plant = compile_plant(table | {"estimator": {"method": method}})
        window = noisy_window(plant, truth, rng)
        window = window_of(plant, window.samples + 4 * window.sigma[:, None] * bias(window, seed))
        found, expected = SteadySolver(plant).solve(window), by_scipy(plant, window, truth)
        measured = [sensor.variable for sensor in plant.sensors]
        assert found.failure is None
        assert np.max(np.abs(found.values - expected)[measured] / window.sigma) < 1e-4, seed
        known = found.classes == OBSERVABLE
        assert (np.abs(found.values - expected)[known] < 1e-3 * window.sigma.max()).all()
        assert imbalance(plant, found.values) < 1e-9, seed
        lower, upper = plant.balances.lower, plant.balances.upper
        assert ((lower <= found.values) & (found.values <= upper)).all()
        on_bounds += ((found.values == lower) | (found.values == upper))[measured].any()
        residuals = (window.location - found.values[measured]) / window.sigma
        past_hubers_corner += np.abs(residuals).max() > 1.345
    assert on_bounds >= 20 and past_hubers_corner >= 10


def bias(window, seed):
    """Mark the first sensor on every other seed."""
    return (np.arange(len(window.sigma)) < seed % 2)[:, None]


def test_unobservable_recycles_on_bounds_stay_of_the_plants_size():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        table, truth = random_network(rng, 20, 0.6, 1, True)
        plant = compile_plant(table)
        window = noisy_window(plant, truth, rng)
        window.location[:2] += 30 * window.sigma[:2]
        found = SteadySolver(plant).solve(window)
        assert found.failure is None
        assert found.values.max() < 100 * truth.max()


def test_a_chain_of_unmeasured_streams_is_observable_in_any_order():
    nodes = [{"in": [f"F{i}"], "out": [f"F{i + 1}"]} for i in range(6)]
    for seed in range(10):
        shuffled = {f"N{i}": nodes[i] for i in np.random.default_rng(seed).permutation(6)}
        plant = small({"F6": 2.0}, {f"F{i}": {} for i in range(7)}, nodes=shuffled)
        found = SteadySolver(plant).solve(window_of(plant, [50.0]))
        assert found.classes.tolist() == [OBSERVABLE] * 6 + [NONREDUNDANT]
        assert found.values == pytest.approx(50) and found.sigmas == pytest.approx(2)


@pytest.mark.parametrize("unmeasured", [0, 2, 70])
def test_a_header_with_seventy_branches(unmeasured):
    branches = [f"B{i}" for i in range(70)]
    nodes = {"header": {"in": ["F"], "out": branches}}
    nodes |= {f"user{b}": {"in": [b], "out": [f"{b}out"]} for b in branches}
    sensors = {"F": 1.0} | {f"{b}out": 0.1 for b in branches}
    sensors |= dict.fromkeys(branches[unmeasured:], 0.2)
    plant = small(sensors, {b: {} for b in branches}, nodes=nodes)
    rng, solver = np.random.default_rng(0), SteadySolver(plant)
    truth = [140.0 if variable.name == "F" else 2.0 for variable in plant.variables]
    for silent, opened in (((), ()), ((1, 2), ()), ((), (0,))):
        window = noisy_window(plant, truth, rng, 0, 1, silent=silent, open_nodes=opened)
        assert_classical(solver, plant, window)


def test_a_variable_in_a_hundred_balances():
    equations = {f"user{i}": f"U{i} = {i + 1} * S" for i in range(100)}
    plant = small({f"U{i}": 1.0 for i in range(100)}, {"S": {}}, equations=equations)
    window = noisy_window(plant, [3.0, *range(3, 301, 3)], np.random.default_rng(0), 0, 1)
    assert assert_classical(SteadySolver(plant), plant, window).dof == 99


def test_a_closed_valve_beside_flows_with_sigmas_a_million_times_its_own():
    nodes = {"a": {"in": ["F1", "V"], "out": ["F2"]}, "b": {"in": ["F2"], "out": ["F1", "W"]}}
    plant = small({"F1": 100.0, "F2": 100.0, "V": 1e-4, "W": 1e-4}, nodes=nodes)
    found = SteadySolver(plant).solve(window_of(plant, [5000, 5100, 3e-4, -1e-4]))
    assert found.values == pytest.approx([5050, 5050, 1e-4, 1e-4], rel=1e-6)
    assert found.sigmas == pytest.approx(np.array([100, 100, 1e-4, 1e-4]) / 2**0.5, rel=1e-3)
    assert found.classes.tolist() == [REDUNDANT] * 4 and found.statistic == pytest.approx(8.5)


def test_a_stopped_plant_reads_exactly_zero():
    variables = {name: {"min": 0.0} for name in ("F1", "F2", "F3")}
    nodes = {"split": {"in": ["F1"], "out": ["F2", "F3"]}}
    plant = small({"F1": 1.0, "F2": 1.0}, variables, "sim", nodes=nodes)
    found = SteadySolver(plant).solve(window_of(plant, [-0.4, 0.1]))
    assert found.failure is None and found.values.tolist() == [0, 0, 0]


@pytest.mark.parametrize("method", ["ls", "sim", "som"])
def test_the_global_test_fails_where_only_a_negative_flow_would_fit(method):
    nodes = {"split": {"in": ["A"], "out": ["B", "C"]}}
    plant = small({"A": 1.0, "B": 1.0}, {"C": {"min": 0.0}}, method, nodes=nodes)
    solver = SteadySolver(plant)
    found = solver.solve(window_of(plant, [60, 80]))
    assert (found.statistic, found.dof) == (pytest.approx(20**2 / 2), 1)
    found = solver.solve(window_of(plant, [80, 60]))
    assert (found.statistic, found.dof) == (0, 0)


def test_closed_valves_keep_the_global_test_at_its_level():
    variables = {name: {"min": 0.0} for name in "ABCD"}
    nodes = {"split": {"in": ["A"], "out": ["B", "C", "D"]}}
    correlations = [{"sensors": ["A", "C"], "r": 0.5}]
    sigmas = {"A": 1.0, "B": 1.0, "C": 0.5, "D": 2.0}
    plant = small(sigmas, variables, nodes=nodes, correlations=correlations)
    solver, rng, failed = SteadySolver(plant), np.random.default_rng(0), []
    for errors in rng.normal(size=(2000, 4)):
        errors[2] = 0.5 * errors[0] + 0.75**0.5 * errors[2]
        found = solver.solve(window_of(plant, [50, 50, 0, 0] + errors * list(sigmas.values())))
        failed.append(found.statistic > [3.841, 5.991, 7.815][found.dof - 1])
    assert np.mean(failed) == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("spike", [1e3, 1e9, 1e15, -1e22, 1e29])
def test_hubers_loss_bears_a_reading_of_any_size(spike):
    nodes = {f"N{i}": {"in": [f"F{i}"], "out": [f"F{i + 1}"]} for i in range(3)}
    plant = small({f"F{i}": 1.0 for i in range(4)}, method="sim", nodes=nodes)
    found = SteadySolver(plant).solve(window_of(plant, [spike, 100, 100, 100]))
    assert found.values == pytest.approx(100 + np.sign(spike) * 1.345 / 3, abs=1e-4)


def test_an_inequality_binds_only_when_it_is_passed():
    plant = small({"A": 1.0, "B": 1.0}, equations={"capacity": "A + B <= 10"})
    solver = SteadySolver(plant)
    assert solver.solve(window_of(plant, [7, 5])).values == pytest.approx([6, 4])
    assert solver.solve(window_of(plant, [3, 5])).values == pytest.approx([3, 5])


@pytest.mark.parametrize(
    ("variables", "second", "reason"),
    [
        ({}, "2 * A + 2 * B = 21", "contradicts the other balances"),
        ({"A": {"max": 4.0}, "B": {"max": 4.0}}, "A = B", 'balance "total" contradicts the bounds'),
    ],
)
def test_balances_that_cannot_hold_give_a_reason(variables, second, reason):
    plant = small({"A": 1.0, "B": 1.0}, variables, equations={"total": "A + B = 10", "two": second})
    found = SteadySolver(plant).solve(window_of(plant, [5, 5]))
    assert reason in found.failure and np.isfinite(found.values).all()


def test_a_rejected_sensor_does_not_carry_its_variable_past_its_good_samples():
    # B has five good samples and five at +10 sigma, so Step 1 leaves it between, with no weight.
    nodes = {"join": {"in": ["A", "B"], "out": ["C"]}}
    plant = small({"A": 3.0, "B": 0.02, "C": 3.0}, method="som", nodes=nodes)
    samples = [[100.0] * 10, [1.0] * 5 + [1.2] * 5, [99.0] * 10]
    assert SteadySolver(plant).solve(window_of(plant, samples)).values[1] == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize("method", ["sim", "som", "welsch"])
def test_no_result_depends_on_what_was_solved_before(method):
    rng = np.random.default_rng(3)
    table, truth = random_network(rng, 12, 0.2, 1, True)
    plant = compile_plant(table | {"estimator": {"method": method}})
    solver = SteadySolver(plant)
    for scan in range(20):
        window = noisy_window(plant, truth, rng, silent=[scan % 3] * (scan % 4 == 0))
        assert np.array_equal(*(np.r_[s.values, s.sigmas, s.statistic] for s in (
            solver.solve(window), SteadySolver(plant).solve(window)
        )))  # fmt: skip
