from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from benchmarks import meters
from benchmarks.diagnosis import PATHS, Run, smn
from rdr_sim.scoring import reconcile_blocks
from rdr_sim.simulation import simulate_blocks
from rdr_stream import Reading, Reconciler
from rdr_stream.plant.load import compile_plant
from tests.support.streams import T0, TRUE, push_all, scan, scans, splitter, values

STEP = {"kind": "step", "share": 0.2, "start": 50}


def test_on_steady_data_the_values_are_the_published_methods():
    ours, plain = (Run.of(0, replace(smn(), diagnosis=on), scans=100) for on in (True, False))
    assert np.median(np.abs(ours.errors(0) - plain.errors(0))) < 0.005  # Sigmas.
    assert all(result.steady for result in ours.results)


def test_after_a_step_the_sigma_is_that_of_the_samples_since():
    run = Run.of(0, scans=70, moves=[STEP])
    sigmas = np.array([result.variables["F8"].sigma for result in run.results])
    assert sigmas[50:60] / sigmas[49] == pytest.approx(np.sqrt(10 / np.arange(1, 11)), rel=0.05)
    assert [run.results[k].steady for k in (49, 50, 55, 69)] == [True, False, False, True]


def test_a_move_on_one_path_costs_the_rest_no_accuracy():
    rest = [i for i in range(28) if f"F{i + 1}" not in PATHS[1]]
    moved, still = (
        np.mean([Run.of(s, scans=60, moves=moves).errors(50)[:, rest] ** 2 for s in range(10)])
        for moves in ([STEP | {"path": PATHS[1]}], [])
    )
    assert moved < 1.25 * still


def test_a_pump_that_stops_and_starts_is_followed_at_once():
    run = Run.of(0, scans=90, moves=[{"kind": "stop", "path": ["F17"], "start": 50, "end": 70}])
    assert np.abs(run.errors(50)).max() < 3.5
    assert run.false_flags(50, 90) <= 1


def test_two_meters_of_one_node_that_move_together_are_the_plant():
    last = push_all(Reconciler(splitter()), scans(range(20)) + scan(20, A=120.0, C=60.0))[-1]
    assert values(last) == pytest.approx({"A": 120, "B": 60, "C": 60})
    assert last.outliers == []


def test_two_spikes_that_do_not_balance_are_outliers():
    last = push_all(Reconciler(splitter()), scans(range(20)) + scan(20, A=1100.0, C=640.0))[-1]
    assert values(last) == pytest.approx(TRUE)
    assert [outlier.tag for outlier in last.outliers] == ["A", "C"]


def test_one_number_for_all_tags_is_no_move():
    run = Run.of(0, scans=20)
    rows = [truth.measured.tolist() for truth in run.truths] + [[777.0] * 28]
    readings = [
        Reading(f"F{i + 1}", T0 + k, value)
        for k, row in enumerate(rows)
        for i, value in enumerate(row)
    ]
    last = push_all(Reconciler(smn()), readings)[-1]
    assert len(last.outliers) == 28
    assert list(values(last).values()) == pytest.approx(run.truths[0].values, rel=0.03)


def test_a_sensor_in_no_balance_rejects_four_spikes_and_follows_the_fifth():
    plant = splitter(sensors={"D": {"sigma": 1}})
    results = push_all(Reconciler(plant), scans(range(20), D=5.0) + scans(range(20, 25), D=25.0))
    assert [values(result)["D"] for result in results[20:]] == pytest.approx([5, 5, 5, 5, 25])


def test_intervals_reach_a_lone_move_until_it_is_believed():
    plant = splitter(
        sensors={"D": {"sigma": 1}}, variables={"E": {}}, equations={"triple": "E = 3 * D"}
    )
    readings = scans(range(20), D=5.0) + scans(range(20, 23), D=25.0) + scans([23], D=5.0)
    results = push_all(Reconciler(plant), readings)[20:]
    for name, jump in (("A", 0), ("D", 20), ("E", 60)):
        *waiting, back = (result.variables[name].sigma for result in results)
        assert back < 3.1
        assert waiting == pytest.approx([np.hypot(back, jump / 1.96)] * 3, rel=0.01)


@pytest.mark.parametrize("sigmas_a_scan", [0.05, 0.08])
def test_a_ramp_too_slow_to_follow_is_not_steady_and_widens_the_intervals(sigmas_a_scan):
    run = Run.of(0, scans=300, moves=[{"kind": "ramp", "share": 0.025 * sigmas_a_scan}])
    assert 90 < run.coverage(100) < 99
    assert not any(result.steady for result in run.results[100:])


def test_repeated_spikes_that_the_balances_contradict_widen_nothing():
    results = push_all(Reconciler(splitter()), scans(range(20)) + scans(range(20, 23), A=130.0))
    assert results[-1].variables["A"].sigma < 1.3 * results[19].variables["A"].sigma


@pytest.mark.parametrize("seed", [131, 179])
def test_a_path_is_followed_though_a_coarse_meter_on_it_hides_the_step(seed):
    run = Run.of(seed, scans=53, moves=[STEP | {"path": PATHS[2]}])
    assert np.abs(run.errors(51)).max() < 3.5


@pytest.mark.parametrize("stride", [0.3, 1, 4, 20])
def test_a_node_that_wanders_is_followed_and_seldom_flagged(stride):
    rng, sigmas = np.random.default_rng(0), {"A": 2, "B": 1, "C": 3, "D": 1.5}
    plant = compile_plant(
        {
            "name": "header",
            "sensors": {tag: {"sigma": sigma} for tag, sigma in sigmas.items()},
            "nodes": {"header": {"in": ["A", "B"], "out": ["C", "D"]}},
        }
    )
    sigma = np.array(list(sigmas.values()))
    free = 5000 + np.cumsum(rng.normal(0, stride * sigma[:3], (1500, 3)), axis=0)
    truth = np.c_[free, free @ [1, 1, -1]]
    rows = rng.normal(truth, sigma).tolist()
    readings = [
        r for k, row in enumerate(rows) for r in scan(k, **dict(zip("ABCD", row, strict=True)))
    ]
    results = push_all(Reconciler(plant), readings)
    errors = ([list(values(result).values()) for result in results] - truth) / sigma
    assert np.sqrt(np.mean(errors**2)) < 1.1
    assert np.mean([bool(result.outliers) for result in results]) < 0.025
    assert not any(result.faults for result in results)


def chain():
    nodes = {a + b: {"in": [a], "out": [b]} for a, b in pairwise("ABCD")}
    sensors = {tag: {"sigma": 1} for tag in "ABCD"}
    return compile_plant({"name": "chain", "sensors": sensors, "nodes": nodes})


def test_tags_that_report_in_turn_are_followed_by_their_second_turn():
    rows = [TRUE] * 20 + [{"A": 130.0, "B": 60.0, "C": 70.0}] * 2
    readings = [
        Reading(tag, T0 + k + turn / 4, value)
        for k, row in enumerate(rows)
        for turn, (tag, value) in enumerate(row.items())
    ]
    last = push_all(Reconciler(splitter()), readings)[-1]
    assert values(last) == pytest.approx(rows[-1], abs=1)


def test_a_move_is_followed_across_a_missing_sample():
    before = scans(range(20), A=50.0, B=50.0, C=50.0, D=50.0)
    last = push_all(Reconciler(chain()), before + scan(20, A=None, B=0.0, C=None, D=0.0))[-1]
    assert list(values(last).values()) == pytest.approx([0] * 4, abs=0.5)


def test_amid_outliers_a_balanced_move_is_covered_at_once_and_followed_from_its_second_scan():
    spiky = [r for k in range(60) for r in scan(k, B=60.0 + (-1) ** k * 20 * (k % 3 == 0))]
    results = push_all(Reconciler(splitter()), spiky + scans([60, 61], A=1100.0, C=1040.0))
    first, second = (result.variables["C"] for result in results[60:])
    assert abs(first.value - 1040) < 2 * first.sigma
    assert second.value == pytest.approx(1040, abs=1)


def test_intervals_allow_for_the_lag_that_meters_on_one_flow_share():
    rng = np.random.default_rng(0)
    truth = 100 + 15 * np.sin(2 * np.pi * np.arange(500) / 24) + rng.normal(0, 1.5, 500)
    rows = rng.normal(truth[:, None], 1, (500, 4)).tolist()
    readings = [
        r for k, row in enumerate(rows) for r in scan(k, **dict(zip("ABCD", row, strict=True)))
    ]
    flows = [result.variables["A"] for result in push_all(Reconciler(chain()), readings)]
    held = [abs(flow.value - x) < 1.96 * flow.sigma for flow, x in zip(flows, truth, strict=True)]
    assert 0.88 < np.mean(held[50:]) < 0.99


def test_spikes_that_passed_for_a_move_are_dropped_at_once_though_a_neighbour_spikes():
    readings = scans(range(20)) + scan(20, A=120.0, C=60.0) + scan(21, B=90.0)
    fooled, last = push_all(Reconciler(splitter()), readings)[20:]
    assert values(fooled)["A"] == pytest.approx(120)
    assert values(last) == pytest.approx(TRUE, abs=0.5)
    assert [outlier.tag for outlier in last.outliers] == ["B"]


def test_six_spikes_in_a_row_are_no_bias():
    readings = scans(range(40)) + scans(range(40, 46), A=130.0) + scans(range(46, 60))
    assert not any(result.faults for result in push_all(Reconciler(splitter()), readings))


@pytest.mark.parametrize(
    ("move", "scans"),
    [(STEP | {"share": 0.1, "start": 52}, 58), ({"kind": "wander", "share": 0.1}, 300)],
)
def test_slow_tags_go_with_the_plant_and_a_small_one_takes_no_large_ones_move(move, scans):
    """F1 and F2 are a hundredth of the flows that they meet. Least squares holds the last value."""
    slow, errors = ("F1", "F2", "F3", "F4", "F7", "F10", "F13", "F16", "F19", "F22", "F25"), []
    scenario = {"scans": scans, "moves": [move], "meters": meters.STANDING}
    scenario["sensors"] = {tag: {"every": 5} for tag in slow}
    ours = meters.smn("1.02%")
    for plant in (ours, replace(ours, method="ls", horizon=1, diagnosis=False)):
        squares = [
            (results.values / truths.values - 1)[truths.scans >= 50] ** 2
            for seed in range(6)
            for results, truths in reconcile_blocks(plant, simulate_blocks(ours, scenario, seed))
        ]
        errors.append(np.sqrt(np.vstack(squares).mean()))
    assert errors[0] < 1.03 * errors[1]
