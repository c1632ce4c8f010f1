"""Meters with real habits: what is learned of them, and what they must not be accused of."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import meters
from rdr_stream import Reading, Reconciler
from rdr_stream.plant.load import compile_plant
from tests.support.streams import T0, push_all


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("study", "seeds"),
    [(meters.healthy, 8), (meters.calibration, 2), (meters.small_sigmas, 4), (meters.shifts, 2)],
)
def test_the_figures_are_met(study, seeds):
    figures = list(study(seeds))
    assert figures
    assert [str(figure) for figure in figures if not figure.met] == []


@pytest.mark.parametrize("seed", [29, 99, 191])
def test_where_all_sigmas_are_too_small_no_small_stream_takes_the_blame(seed):
    """With these errors one node is far worse than the rest, and a tiny stream could explain it."""
    plant, rng = meters.smn("0.2%"), np.random.default_rng(seed)
    truth = np.array([variable.guess for variable in plant.variables])
    rows = truth * (1 + rng.normal(0, 0.01, 28) + rng.normal(0, 0.002, (70, 28)))
    readings = [
        Reading(sensor.tag, T0 + k, value)
        for k, row in enumerate(rows.tolist())
        for sensor, value in zip(plant.sensors, row, strict=True)
    ]
    last = push_all(Reconciler(plant), readings)[-1]
    ours = np.array([estimate.value for estimate in last.variables.values()])
    assert np.linalg.norm(ours / truth - 1) < np.linalg.norm(rows[-1] / truth - 1)


def twins(**more):
    """A and B measure one flow. C is alone."""
    sensors = {tag: {"sigma": 1} | more.get(tag, {}) for tag in "ABC"}
    nodes = {"pipe": {"in": ["A"], "out": ["B"]}}
    return Reconciler(compile_plant({"name": "twins", "sensors": sensors, "nodes": nodes}))


def feed(reconciler, times=None, **columns):
    count = len(next(iter(columns.values())))
    rows = {tag: np.full(count, 100.0) for tag in "ABC"} | columns
    times = np.arange(count) if times is None else times
    readings = [
        Reading(tag, T0 + float(time), float(rows[tag][k]))
        for k, time in enumerate(times)
        for tag in rows
    ]
    return push_all(reconciler, readings)


def column(results, name, part="value"):
    return np.array([getattr(result.variables[name], part) for result in results])


def noise(size, count, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def walk(step, count):
    return 100 + np.cumsum(noise(step, count, seed=9))


def test_only_the_noise_averages_away():
    last = feed(twins(), A=100.5 + noise(0.2, 300), B=99.5 + noise(0.2, 300, 1))[-1]
    assert last.variables["A"].sigma == pytest.approx(np.sqrt((0.96 + 0.04 / 10) / 2), rel=0.02)
    a = last.sensors["A"]
    assert (a.offset, a.offset_sigma) == pytest.approx((0.5, np.sqrt(0.96 / 2)), rel=0.05)
    assert (a.widening, last.global_test.statistic) == pytest.approx((1, 0.5), abs=0.15)


def test_a_noise_that_is_given_is_not_learned():
    last = feed(twins(C={"noise": 0.6}), C=100 + noise(0.1, 100))[-1]
    assert last.variables["C"].sigma == pytest.approx(np.sqrt(0.64 + 0.36 / 9.5), rel=0.01)


def test_noise_above_the_sigma_widens_it_by_as_much():
    results = feed(twins(), A=100 + noise(5, 600), B=100 + noise(5, 600, 1))
    assert results[-1].sensors["A"].widening == pytest.approx(5, rel=0.15)
    assert not any(result.faults for result in results)
    assert np.mean([bool(result.outliers) for result in results[300:]]) < 0.02


def test_a_lag_is_learned_and_is_no_bias():
    truth = 100 + 20 * np.sin(np.arange(1500) / 40) + 10 * np.sin(np.arange(1500) / 17)
    slow = 100 + lfilter([0.2], [1, -0.8], truth - 100)  # It trails a ramp by 4 samples.
    reconciler = twins()
    results = feed(reconciler, A=truth + noise(0.2, 1500), B=slow + noise(0.2, 1500, 1))
    assert reconciler.habits().lag[:2] == pytest.approx([0, 4], abs=0.8)
    assert not any(result.faults for result in results)
    ours, mean = column(results, "A") - truth, (slow - truth) / 2
    assert ours[500:].std() < mean[500:].std() / 2


def test_a_lag_that_is_given_is_made_good_on_a_lone_meter():
    truth = 100 + 0.5 * np.arange(200)
    results = feed(twins(C={"lag": "4s"}), C=truth - 2 + noise(0.1, 200))
    assert np.mean((column(results, "C") - truth)[100:]) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("gap", [1, 3, 7, 70])
def test_after_a_step_or_a_gap_a_lone_interval_covers_the_readings(gap):
    readings = np.r_[np.full(60, 162.0), np.full(20, 200.0)] + noise(0.3, 80)
    results = feed(twins(), np.r_[:60, 59 + gap : 79 + gap], C=readings)[60:]
    assert (np.abs(column(results, "C") - 200) < 2.1 * column(results, "C", "sigma")).all()
    assert column(results, "C")[4:] == pytest.approx(200, abs=1)


def test_where_the_past_says_nothing_a_lone_meter_is_its_reading():
    readings = walk(30, 300)
    assert column(feed(twins(), C=readings), "C") == pytest.approx(readings)


def test_spikes_that_decay_are_kept_out_and_raise_no_fault():
    spikes = lfilter([1], [1, -0.5], 200.0 * (np.arange(1000) % 90 == 60))
    spiky = 100 + spikes + noise(0.1, 1000)
    results = feed(twins(), A=100 + noise(0.1, 1000, 1), B=spiky, C=spiky)
    assert not any(result.faults for result in results)
    assert np.abs(np.r_[column(results, "B"), column(results, "C")] - 100).max() < 1.5


def held(readings, deadband):
    for k in range(1, len(readings)):
        readings[k] = readings[k if abs(readings[k] - readings[k - 1]) > deadband else k - 1]
    return readings


RESTING = {
    "rests near zero": np.r_[30 + noise(0.3, 100), np.full(100, 0.4)],
    "is coarse": np.round(np.r_[walk(0.3, 100), np.full(100, 100.0)] + noise(0.05, 200)),
    "has a deadband": held(np.r_[walk(0.4, 100), 100 + noise(0.1, 100)], 0.5),
}


@pytest.mark.parametrize("habit", RESTING)
def test_a_meter_is_not_frozen_because_it(habit):
    assert not any(result.faults for result in feed(twins(), C=RESTING[habit]))


def test_a_coarse_meter_is_frozen_once_the_balances_accuse_it():
    truth = 100 + 0.3 * np.arange(260)
    stuck = np.round(np.minimum(truth, truth[200]))
    (fault,) = feed(twins(), A=truth + noise(0.2, 260), B=stuck)[-1].faults
    assert (fault.kind, fault.suspects) == ("frozen", ["B"])


def test_a_lone_meter_that_freezes_is_named():
    readings = walk(2, 100)
    readings[80:] = readings[79]
    assert [fault.kind for fault in feed(twins(), C=readings)[-1].faults] == ["frozen"]


def test_twins_that_differ_within_reason_give_their_mean_and_not_either_ones_side():
    truth = walk(1, 200)
    apart = 1.8 * (np.arange(200) >= 195)
    reconciler = twins(B={"sigma": 1.01})
    last = feed(reconciler, A=truth + apart + noise(0.1, 200), B=truth - apart + noise(0.1, 200, 1))
    assert column(last, "A")[196:] == pytest.approx(truth[196:], abs=0.25)


def test_rounding_that_the_sigma_leaves_out_is_in_the_interval():
    truth = walk(0.5, 2000)
    results = feed(twins(C={"sigma": 0.3}), C=np.round(truth))[100:]
    errors = column(results, "C") - truth[100:]
    assert np.mean(np.abs(errors) < 1.96 * column(results, "C", "sigma")) > 0.95
    assert np.median(column(results, "C", "sigma")) > np.hypot(0.3, 12**-0.5) * 0.95


def test_a_polled_tag_that_once_missed_a_turn_still_goes_out_of_date_on_a_ramp():
    sensors = {tag: {"sigma": 1} for tag in "ABC"}
    scan = {"period": "1s", "stale_after": "30s"}
    nodes = {"pipe": {"in": ["A"], "out": ["B"]}}
    plant = compile_plant({"name": "ramp", "scan": scan, "sensors": sensors, "nodes": nodes})
    rows = np.c_[100 + noise(1, 70), 100 + noise(1, 70, 1), 3 * np.arange(70) + noise(0.2, 70, 2)]
    readings = [
        Reading(tag, T0 + k, value)
        for k, row in enumerate(rows.tolist())
        for tag, value in zip("ABC", row, strict=True)
        if tag != "C" or (k < 60 and k != 20)
    ]
    late = push_all(Reconciler(plant), readings)[68].variables["C"]
    assert abs(late.value - 3 * 68) < 3 * late.sigma
