"""The filter against a textbook one, and what it makes of real meters."""

from dataclasses import replace

import numpy as np
import pytest

from rdr_stream import Reading, Reconciler
from rdr_stream.estimation.dynamic.filter.kalman import Filter
from rdr_stream.estimation.dynamic.filter.rows import Step
from rdr_stream.estimation.dynamic.filter.signatures import Signatures
from tests.support.dynamic_plants import GRAVITY, TANK, Run, sensors, still, train, waves
from tests.support.streams import T0, push_all

SIGMA, WALK, SPANS = np.array([0.5, 0.2, 0.2]), np.array([0.7, 0.3]), [1, 0.4, 2, 1, 1.5, 1, 3, 1]
START = np.array([500.0, 12.0, 10.0])


def filtered(readings):
    """Run the tank's filter, and return it with its innovations and its signatures' marks."""
    tank, zeros, none = Filter(TANK.plant()), np.zeros(3), np.zeros(0, int)
    tank.gauge.scale = SIGMA
    tank.know(np.arange(3), START, np.ones(3))
    bank, innovations, marks = Signatures(tank), [], []
    step = Step(
        0, np.arange(3), zeros, SIGMA, zeros, SIGMA, zeros, zeros, WALK, 0 * WALK, WALK < 0, none
    )
    for span, time, values in zip(SPANS, np.cumsum(SPANS), readings, strict=True):
        outcome = tank.advance(step := replace(step, span=span, values=values))
        innovations.append(outcome.update.innovations)
        marks.append(bank.take(step, outcome, time))
    return tank, np.array(innovations), np.array(marks)


def tank_readings():
    truth = START + np.outer(np.cumsum(SPANS), [2, 0, 0])
    return truth + SIGMA * np.random.default_rng(0).normal(size=truth.shape)


def test_the_filter_is_the_textbook_one_with_standing_errors_in_its_state():
    mean, covariance = np.r_[START, 0, 0, 0], np.eye(6)
    reads = np.hstack([np.eye(3), np.diag(SIGMA)])
    for span, values in zip(SPANS, tank_readings(), strict=True):
        moves, walks = np.eye(6), np.zeros((6, 2))
        moves[0, 1:3], walks[0], walks[1:3] = [span, -span], WALK * [span, -span] / 2, np.diag(WALK)
        mean, covariance = moves @ mean, moves @ covariance @ moves.T + walks @ walks.T
        gain = (
            covariance @ reads.T @ np.linalg.inv(reads @ covariance @ reads.T + np.diag(SIGMA**2))
        )
        mean, covariance = (
            mean + gain @ (values - reads @ mean),
            covariance - gain @ reads @ covariance,
        )
    found = filtered(tank_readings())[0].belief
    assert found.mean == pytest.approx(mean, abs=1e-5)
    assert found.root @ found.root.T == pytest.approx(covariance, abs=1e-5)


@pytest.mark.parametrize("sensor", range(3))
def test_a_signature_is_what_the_change_does_to_the_innovations(sensor):
    _, plain, marks = filtered(tank_readings())
    biased = filtered(tank_readings() + 0.1 * (np.arange(3) == sensor))[1]
    assert marks[:, :, 0, sensor] == pytest.approx((biased - plain) / 0.1, abs=1e-4)


def with_standing_errors(rig, scans, seed):
    """Each meter's error is as large as its sigma, and nearly all of it stands."""
    rng = np.random.default_rng(seed)
    errors = {
        tag: each["sigma"] * 0.98 * rng.normal() for tag, each in rig.table["sensors"].items()
    }
    return rig.run(scans, seed, lambda _, tag, y: y + errors[tag], noise=0.2), errors


@pytest.mark.parametrize("rig", [train(3), GRAVITY], ids=["train", "gravity"])
def test_standing_errors_raise_no_fault_and_stay_within_the_intervals(rig):
    held, squares, passed = [], [], []
    for seed in range(6):
        run, errors = with_standing_errors(rig, 70, seed)
        assert not run.faulty()
        for tag, error in errors.items():
            found = np.mean((run.errors(tag) / run.sigmas(tag))[30:] ** 2)
            held.append((found, (error / rig.table["sensors"][tag]["sigma"]) ** 2))
        squares += [(run.rms(tag, 30) ** 2, error**2) for tag, error in errors.items()]
        passed += [result.global_test.passed for result in run.results[30:]]
    # Our errors are to our sigmas as the few that were drawn are to theirs.
    found, drawn = np.mean(held, axis=0)
    assert 0.5 < found / drawn < 1.5 and np.mean(passed) >= 0.9
    ours, raw = np.mean(squares, axis=0)
    assert ours < raw


def test_the_offsets_that_the_balance_shows_are_published():
    rig = TANK.but(inputs=still)
    run = rig.run(80, spoil=lambda _, tag, y: y + 0.3 * (tag == "Fin"), noise=0.2)
    inflow, outflow = (run.results[-1].sensors[tag] for tag in ("Fin", "Fout"))
    assert (inflow.offset, outflow.offset) == pytest.approx((0.15, -0.15), abs=0.04)
    assert inflow.offset_sigma == pytest.approx(0.2 / 2**0.5, rel=0.1)


def test_a_stated_lag_is_taken_out():
    table = sensors(V=0.5, Fout=0.2) | {"Fin": {"sigma": 0.2, "lag": "3s"}}
    rig, times = TANK.but(inputs=waves, held=False, sensors=table), np.arange(120)
    behind = 10 + 3 * np.sin(times / 10 - np.arctan(0.3)) / np.hypot(1, 0.3)
    lag = behind - [waves(time)["Fin"] for time in times]
    run = rig.run(120, spoil=lambda k, tag, y: y + lag[k] * (tag == "Fin"), noise=0.3)
    assert not run.faulty()
    assert run.rms("Fin", 40) < lag.std() / 2 and run.coverage("V", 40) > 0.9


def test_a_counter_that_is_read_seldom_counts_for_the_whole_of_its_interval():
    units = {name: {"unit": "m3/s"} for name in ("Fin", "Fout")}
    counter = {
        "variable": "Fin",
        "unit": "m3",
        "sigma": "0.2%",
        "min_sigma": 0.01,
        "totaliser": True,
    }
    rig = TANK.but(variables=units, inputs=waves, held=False)
    readings, truths = rig.readings(150)
    readings = [reading for reading in readings if reading.tag != "Fin"]
    readings += [
        Reading("FQ", T0 + t, 10 * t + 30 - 30 * np.cos(t / 10)) for t in range(0, 150, 10)
    ]
    plant = rig.but(
        sensors=sensors(V=0.5, Fout=0.2) | {"FQ": counter}, scan={"period": "1s"}
    ).plant()
    run = Run(push_all(Reconciler(plant), sorted(readings, key=lambda each: each.time)), truths)
    assert not run.faulty()
    assert run.rms("V", 30) < 0.5 and run.coverage("V", 30) > 0.9


@pytest.mark.parametrize("diagnosis", [True, False])
def test_a_stopped_pumps_flow_is_zero_from_the_first_scan(diagnosis):
    running = lambda time: not 20 <= time < 40  # noqa: E731
    rig = TANK.but(
        signals={"pump": {}},
        variables={"Fin": {"zero_when": "not pump"}},
        inputs=lambda time: {"Fin": 12.0 * running(time), "Fout": 10.0},
        diagnosis={"enabled": diagnosis},
    )
    readings, truths = rig.readings(
        60, spoil=lambda k, tag, y: y if running(k) or tag != "Fin" else 4
    )
    readings = [Reading("pump", T0 + k, 1.0 * running(k)) for k in range(60)] + readings
    run = Run(
        push_all(Reconciler(rig.plant()), sorted(readings, key=lambda each: each.time)), truths
    )
    assert not run.faulty()
    assert np.abs(run.errors("Fin")[20:40]).max() < 1e-4
    assert np.abs(run.errors("Fin")).max() < 0.6 and np.abs(run.errors("V")).max() < 1.5


def test_a_late_assay_counts_and_an_overtaken_one_does_not():
    table = sensors(V=0.5, Fin=0.2, Fout=0.2) | {
        "lab": {"variable": "c", "sigma": 0.1, "lab": True}
    }
    rig = TANK.but(inputs=still, variables={"c": {}})
    plant, (readings, _) = rig.but(sensors=table).plant(), rig.readings(40)
    readings.insert(90, Reading("lab", T0 + 2, 9.0))
    readings.insert(60, Reading("lab", T0 + 5, 3.0))
    found = [result.variables["c"].value for result in push_all(Reconciler(plant), readings)]
    assert found[15] is None and [found[22], found[-1]] == pytest.approx([3, 3], abs=1e-3)


@pytest.mark.parametrize("diagnosis", [True, False])
def test_a_kpi_has_the_sigma_of_the_full_covariance(diagnosis):
    rig = TANK.but(
        inputs=still,
        variables={"net": {}},
        equations={"tank": "der(V) = net", "net": "net = Fin - Fout"},
        kpis={"gain": {"equation": "Fin - Fout"}},
        diagnosis={"enabled": diagnosis},
    )
    result = rig.run(20).results[-1]
    assert result.kpis["gain"].sigma == pytest.approx(result.variables["net"].sigma, rel=1e-4)
    shares = result.kpis["gain"].shares
    assert shares["Fin"] == pytest.approx(shares["Fout"], rel=0.1)
