"""The habits of healthy meters, against closed forms."""

import numpy as np
import pytest
from pytest import approx

from rdr_sim.scenario import load_scenario
from rdr_sim.simulation import observe_blocks, true_states
from rdr_stream.plant.load import compile_plant


def meters_on_one_flow(count, **sensor):
    sensors = {f"m{n}": {"variable": "a"} | (sensor or {"sigma": 1.0}) for n in range(count)}
    table = {"variables": {"a": {"guess": 100}, "b": {}}, "sensors": sensors}
    return compile_plant(table | {"name": "p", "nodes": {"pipe": {"in": ["a"], "out": ["b"]}}})


def run(plant, scans, most_scans=1000, **scenario):
    """Return the true flow, as a column, and the samples, the outliers and the standing errors."""
    story = load_scenario(scenario | {"scans": scans})
    blocks = list(observe_blocks(plant, story, true_states(plant, story, 1), 1, 0.0, most_scans))
    values, *rest = (
        np.vstack([getattr(block, name) for block in blocks])
        for name in ("values", "measured", "outliers", "offsets")
    )
    return values[:, :1], *rest


def correlation_in_time(series):
    return np.mean(series[1:] * series[:-1]) / np.mean(series**2)


@pytest.mark.parametrize(
    ("sensor", "meters"),
    [
        ({"sigma": 1.0}, {"noise": "0.2 sigma"}),
        ({"sigma": 1.0, "noise": 0.2}, {}),
        ({"sigma": "1%"}, {"gain": "0.9798 sigma"}),
        ({"sigma": 0.2}, {"zero": 0.9798, "noise": "0.2%"}),
    ],
)
def test_noise_and_standing_error_make_up_the_whole(sensor, meters):
    flow, measured, _, offsets = run(meters_on_one_flow(400, **sensor), 100, meters=meters)
    assert (measured - flow - offsets).std() == approx(0.2, rel=0.02)
    assert offsets.std() == approx(0.98, rel=0.1)
    assert np.ptp(offsets, axis=0).max() == 0


def test_a_gain_error_follows_the_load_and_a_zero_error_does_not():
    habits = {"m0": {"gain": "1%"}, "m1": {"zero": 1}}
    step = {"kind": "step", "share": 1, "start": 1}
    flow, measured, *_ = run(
        meters_on_one_flow(2), 2, meters={"noise": 0}, sensors=habits, moves=[step]
    )
    before, after = measured - flow
    assert after / before == approx([2, 1])


def test_noise_and_standing_errors_keep_their_size_whatever_their_memory():
    meters = {"noise": 0.3, "noise_memory": 0.8, "zero": 2, "standing_memory": 0.95}
    flow, measured, _, offsets = run(meters_on_one_flow(50), 2000, 64, meters=meters)
    noise = measured - flow - offsets
    assert (noise.std(), offsets.std()) == approx((0.3, 2), rel=0.04)
    assert correlation_in_time(noise) == approx(0.8, abs=0.01)
    assert correlation_in_time(offsets) == approx(0.95, abs=0.01)


def test_a_lagging_meter_trails_a_ramp_by_its_lag():
    plant = meters_on_one_flow(40, sigma=1.0, lag="3s")
    ramp = {"kind": "ramp", "variables": ["a"], "size": 0.5}
    exact = {"noise": 0, "zero": 0}
    flow, measured, *_ = run(plant, 200, meters=exact, moves=[ramp])
    assert flow[-1] - measured[-1] == approx(1.5)
    flow, measured, *_ = run(plant, 200, meters=exact | {"lag": [0, "4s"]}, moves=[ramp])
    lags = (flow[-1] - measured[-1]) / 0.5
    assert 0 < lags.min() < 0.5 and 3.5 < lags.max() < 4


def test_spikes_go_one_way_and_die_away():
    meters = {"noise": 0, "zero": 0, "spikes": {"rate": 0.002, "size": "-20 sigma", "scans": 7}}
    flow, measured, outliers, _ = run(meters_on_one_flow(20), 3000, meters=meters)
    errors = measured - flow
    starts = np.argwhere(np.diff(errors[:-8], axis=0) < -10)
    assert errors.max() <= 0 and len(starts) == approx(120, rel=0.3)
    assert np.median([errors[row + 8, meter] for row, meter in starts]) == approx(-1, rel=1e-3)
    assert outliers[errors < -1.001].all() and not outliers[errors > -0.999].any()


def test_a_historian_holds_or_joins_the_reports():
    plant = meters_on_one_flow(3)
    raw = run(plant, 101)[1]
    habits = {
        "m0": {"deadband": "1 sigma", "fill": "hold"},
        "m1": {"every": 5, "fill": "line"},
        "m2": {"resolution": "2%"},
    }
    held, joined, coarse = run(plant, 101, 7, sensors=habits)[1].T
    moved = np.flatnonzero(np.diff(held)) + 1
    assert 20 < len(moved) < 80 and np.abs(np.diff(held))[moved - 1].min() > 1
    assert (held[moved] == raw[moved, 0]).all() and np.abs(held - raw[:, 0]).max() <= 1
    assert joined == approx(np.interp(range(101), range(0, 101, 5), raw[::5, 1]))
    assert coarse == approx(2 * np.round(raw[:, 2] / 2))


def test_flows_wander_and_keep_their_balance():
    wander = {"kind": "wander", "variables": ["a"], "share": 0.05, "memory": 0.7}
    shares = np.log(run(meters_on_one_flow(1), 2000, moves=[wander])[0] / 100)
    assert shares.std() == approx(0.05, rel=0.1)
    assert correlation_in_time(shares) == approx(0.7, abs=0.05)


def test_the_numbers_do_not_depend_on_how_the_blocks_fall():
    meters = {"gain": "1%", "noise": 0.3, "noise_memory": 0.5, "standing_memory": 0.9}
    meters |= {"lag": [0, 4], "spikes": {"rate": 0.05, "size": 5}}
    scenario = {
        "meters": meters | {"deadband": 0.5, "every": 6, "fill": "line"},
        "noise": {"k": 10, "cap": 1},
        "moves": [{"kind": "wander", "share": 0.05}],
        "faults": [{"kind": "dead", "sensor": "m1", "start": 20, "end": 45}],
    }
    whole, pieces = (run(meters_on_one_flow(6), 150, size, **scenario) for size in (1000, 1))
    for one, other in zip(whole, pieces, strict=True):
        np.testing.assert_array_equal(one, other)
    assert np.flatnonzero(np.isnan(whole[1]).any(axis=1)).tolist() == list(range(20, 45))
