"""Values, sigmas and classes on dynamic plants, against closed forms and integrated truths."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from rdr_stream import Reading, Reconciler
from tests.support.dynamic_plants import (
    GRAVITY,
    HEADER,
    HEATER,
    LEVEL,
    TANK,
    Rig,
    fill_and_drain,
    offset,
    sensors,
    silent,
    still,
    train,
    waves,
)
from tests.support.streams import T0, push_all

OFF = {"enabled": False}
CLASSICAL = TANK.but(diagnosis=OFF, estimator={"method": "ls", "horizon": 6}, inputs=still)
TIMES = [0, 1, 1.5, 4, 4.2, 6, 9, 9.5]


def classes(result):
    return {name: estimate.class_ for name, estimate in result.variables.items()}


def tank_regression(readings, r=0.0):
    """Whiten the last six scans as a regression on the newest V, Fin and Fout."""
    kept = [reading for reading in readings if reading.time >= T0 + TIMES[-6]]
    rows = {"V": lambda t: [1, t, -t], "Fin": lambda t: [0, 1, 0], "Fout": lambda t: [0, 0, 1]}
    design = np.array([rows[tag](time - T0 - TIMES[-1]) for tag, time, *_ in map(_fields, kept)])
    sigma = np.array([0.5 if reading.tag == "V" else 0.2 for reading in kept])
    linked = [[a.time == b.time and {a.tag, b.tag} == {"Fin", "Fout"} for a in kept] for b in kept]
    root = np.linalg.cholesky((np.eye(len(kept)) + r * np.array(linked)) * np.outer(sigma, sigma))
    return np.linalg.solve(root, design), np.linalg.solve(root, [each.value for each in kept])


def _fields(reading):
    return reading.tag, reading.time


@pytest.mark.parametrize("r", [0.0, 0.6])
def test_least_squares_on_uneven_times_with_missing_samples_is_the_regression(r):
    rig = CLASSICAL.but(correlations=[{"sensors": ["Fin", "Fout"], "r": r}])
    readings, _ = rig.readings(
        TIMES, spoil=lambda k, tag, y: None if (k, tag) in {(4, "V"), (6, "Fin")} else y
    )
    result = push_all(Reconciler(rig.plant()), readings)[-1]
    design, data = tank_regression(readings, r)
    values, (squares,), *_ = np.linalg.lstsq(design, data, rcond=None)
    found = list(result.variables.values())
    assert [each.value for each in found] == pytest.approx(values, abs=1e-6)
    covariance = np.linalg.inv(design.T @ design)
    assert [each.sigma for each in found] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)
    assert result.global_test.statistic == pytest.approx(squares, rel=1e-5)
    assert result.global_test.dof == len(data) - 3


def test_an_active_inequality_gives_the_constrained_minimum():
    rig = CLASSICAL.but(equations={"tank": "der(V) = Fin - Fout", "cap": "Fin + Fout <= 19"})
    readings, _ = rig.readings(TIMES)
    found = [
        each.value for each in push_all(Reconciler(rig.plant()), readings)[-1].variables.values()
    ]
    design, data = tank_regression(readings)
    best = minimize(
        lambda x: np.sum((design @ x - data) ** 2),
        [500, 9, 9],
        constraints={"type": "ineq", "fun": lambda x: 19 - x[1] - x[2]},
        tol=1e-12,
    )
    assert found == pytest.approx(best.x, abs=1e-4)
    assert found[1] + found[2] == pytest.approx(19, abs=1e-6)


@pytest.mark.parametrize("diagnosis", [True, False])
def test_a_meter_that_reads_below_its_bound_is_published_at_the_bound(diagnosis):
    rig = TANK.but(
        variables={"Fin": {"min": 0}},
        inputs=lambda _: {"Fin": 0.0, "Fout": 1.0},
        diagnosis={"enabled": diagnosis},
    )
    inflow = rig.run(15, spoil=offset("Fin", -1.5, 0)).errors("Fin")
    assert (inflow >= 0).all() and inflow[5:].max() < 0.2


@pytest.mark.parametrize("diagnosis", [True, False])
def test_intervals_and_the_global_test_are_calibrated_on_a_still_tank(diagnosis):
    run = TANK.but(inputs=still, diagnosis={"enabled": diagnosis}).run(600)
    assert 0.92 <= np.mean([run.coverage(name, 10) for name in ("V", "Fin", "Fout")]) <= 0.985
    assert np.mean([result.global_test.passed for result in run.results]) >= 0.92
    assert sum(len(result.outliers) for result in run.results) <= 9  # Three are expected.
    assert run.rms("Fin", 10) < 0.2 / math.sqrt(10)
    assert [result.status for result in run.results[8:11]] == ["warming_up", "ok", "ok"]
    assert run.results[-1].steady is (True if diagnosis else None)


def test_waving_flows_are_followed_at_uneven_times():
    times = np.cumsum(np.random.default_rng(1).exponential(1, 250) + 0.01).round(3).tolist()
    run = TANK.but(inputs=waves, held=False).run(times)
    assert not run.faulty()
    assert not any(result.steady for result in run.results[20:])
    for name, sigma in (("V", 0.5), ("Fin", 0.2), ("Fout", 0.2)):
        assert run.rms(name, 20) < 0.9 * sigma
        assert run.coverage(name, 20) > 0.88


def test_flows_that_jump_at_every_scan_are_believed():
    flows = 50 + 6 * np.random.default_rng(2).normal(size=100)
    run = TANK.but(inputs=lambda time: {"Fin": flows[int(time)], "Fout": 50.0}).run(100)
    assert run.rms("Fin", 10) < 0.25
    assert sum(len(result.outliers) for result in run.results[10:]) <= 2
    assert not run.faulty()


@pytest.mark.parametrize("size", [5, 1e4, 1e25])
@pytest.mark.parametrize("tag", ["V", "Fin"])
def test_a_spike_is_flagged_and_moves_nothing(tag, size):
    run = TANK.run(30, spoil=offset(tag, size, 20, 21))
    assert [outlier.tag for outlier in run.results[20].outliers] == [tag]
    assert np.abs(run.errors("V")[10:]).max() < 1
    assert np.abs(run.errors("Fin")[10:]).max() < 0.2


def test_one_number_on_every_tag_is_no_move():
    run = TANK.run(30, spoil=lambda k, _, y: -9999.0 if 20 <= k < 23 else y)
    assert np.nanmax(np.abs(run.errors("Fin")[10:])) < 0.3  # The engine gives no data for them.
    assert not run.faulty()


def test_flows_in_series_may_all_step_to_the_same_number():
    flows = ("F0", "F1", "F2")
    rig = train(2).but(inputs=lambda time: dict.fromkeys(flows, 10.0 + 5 * (time >= 15)), held=True)
    assert np.abs(rig.run(18, noise=0).errors("F1")[16:]).max() < 0.1


def test_a_step_is_followed_from_its_second_sample():
    run = TANK.run(80)
    assert np.abs(run.errors("Fin")[61:]).max() < 0.4
    assert sum(len(result.outliers) for result in run.results[55:]) <= 2


def test_the_first_scan_of_a_step_has_a_sigma_that_allows_for_it():
    run = TANK.run(62)
    assert [outlier.tag for outlier in run.results[60].outliers] == ["Fin"]
    assert 3.8 < run.errors("Fin")[60] < 1.96 * run.sigmas("Fin")[60] < 6
    assert run.sigmas("Fout")[60] < 0.1 and run.sigmas("Fin")[61] < 0.2


@pytest.mark.parametrize(("rig", "tag"), [(TANK, "V"), (HEADER, "Fin")])
def test_a_spike_that_other_sensors_contradict_widens_no_sigma(rig, tag):
    run = rig.run(21, spoil=offset(tag, 8, 20))
    assert run.sigmas(tag)[20] < 1.5 * run.sigmas(tag)[19]


def test_an_unmeasured_outflow_is_known_from_the_second_scan_at_any_pace():
    table = {
        "variables": {"h1": {}, "h2": {}, "Fout": {"min": 0}},
        "sensors": sensors(h1=0.003, h2=0.003, Fin=1.5, F=1.0),
        "equations": {
            "1": "80 * der(h1) = (Fin - F) / 3600",
            "2": "50 * der(h2) = (F - Fout) / 3600",
        },
    }
    flows, rates = {"Fin": 120.0, "F": 80.0, "Fout": 60.0}, [40 / 3600 / 80, 20 / 3600 / 50]
    rig = Rig(table, {"h1": 5.0, "h2": 6.0}, lambda **_: (rates, {}), lambda _: flows)
    for period in range(20, 100, 7):
        run = rig.but(period=period).run(4)
        assert (np.abs(run.errors("Fout")) < 4 * run.sigmas("Fout"))[1:].all()


def test_an_unmeasured_outflow_is_read_from_the_level():
    run = TANK.but(
        sensors=sensors(V=0.5, Fin=0.2),
        variables={"Fout": {}},
        inputs=lambda time: {"Fin": 10.0, "Fout": 12.0 if time < 40 else 8.0},
    ).run(80)
    assert classes(run.results[0])["Fout"] == "unobservable"
    assert classes(run.results[-1]) == {
        "Fout": "observable",
        "V": "redundant",
        "Fin": "nonredundant",
    }
    assert max(run.rms("Fout", 10, 40), run.rms("Fout", 48)) < 0.25


def test_a_volume_that_nothing_measures_is_null():
    run = TANK.but(sensors=sensors(Fin=0.2, Fout=0.2), variables={"V": {"guess": 500}}).run(45)
    assert all(result.variables["V"].value is None for result in run.results)
    assert run.rms("Fin", 25) < 0.12  # By then its past has earned some weight.


def test_a_silent_level_is_carried_on_by_the_flows_with_a_growing_sigma():
    run = TANK.but(scan={"stale_after": "5s"}).run(110, spoil=silent("V", 30, 100))
    assert classes(run.results[90])["V"] == "observable"
    assert run.results[90].status == "degraded"
    # The two meters' errors add up as a random walk.
    assert run.sigmas("V")[55] == pytest.approx(math.sqrt(26 * 0.08 + 0.1), rel=0.2)
    assert (np.abs(run.errors("V")) < 3.5 * run.sigmas("V"))[61:].all()
    assert not run.faulty()


@pytest.mark.parametrize("guess", [{}, {"guess": 20}, {"guess": 2000}])
def test_a_tanks_area_is_learnt_whatever_the_guess(guess):
    run = LEVEL.but(variables={"area": {"constant": True} | guess}).run(55)
    assert abs(run.errors("area")[-1]) < 3 * run.sigmas("area")[-1] < 0.1 * 35
    assert not run.faulty()


def test_a_still_tank_says_nothing_about_its_area():
    run = LEVEL.but(inputs=lambda time: still(time) if time < 120 else fill_and_drain(time)).run(
        160
    )
    assert np.isnan(run.errors("area")[:120]).all()
    assert abs(run.errors("area")[-1]) < 3 * run.sigmas("area")[-1] < 0.15 * 35


def test_unmeasured_level_flow_and_valve_size_of_gravity_tanks():
    run = GRAVITY.run(140)
    assert run.rms("h1", 110) < 0.03
    assert abs(run.errors("cv")[-1]) < 0.01
    values = {name: each.value for name, each in run.results[-1].variables.items()}
    assert values["Fout"] == pytest.approx(values["cv"] * math.sqrt(values["h2"]), rel=1e-8)
    assert not run.faulty()


def test_tanks_may_run_dry_and_fill_again():
    run = GRAVITY.but(inputs=lambda time: {"Fin": 3.0 * (not 20 <= time < 80)}).run(110)
    assert not any(result.status == "failed" or result.faults for result in run.results)
    assert min(result.variables["h2"].value for result in run.results) >= 0
    assert run.rms("h2", 10) < 0.02


def test_a_vessel_may_blow_down_to_no_pressure_drop_and_keeps_its_valve_size():
    def physics(P, feed):
        vent = 0.003 * math.sqrt(max(P - 1e5, 0))
        return [4305 * (feed - vent)], {"vent": vent, "k": 0.003}

    table = {
        "variables": {"k": {"constant": True}},
        "sensors": sensors(P=2000, feed=0.03, vent=0.03),
        "equations": {"gas": "der(P) = 4305 * (feed - vent)", "valve": "vent = k * sqrt(P - 1e5)"},
    }
    rig = Rig(table, {"P": 3e5}, physics, lambda t: {"feed": 2.0 * (not 50 <= t < 350)}, 5.0, True)
    run = rig.run(85)
    assert not any(result.status == "failed" or result.faults for result in run.results)
    assert run.rms("P", 72) < 2000
    assert (np.abs(run.errors("k")) < 4 * run.sigmas("k"))[10:].all()
    assert run.sigmas("k")[10:].max() < 1e-4


def test_an_area_that_is_first_thought_too_small_leaves_no_false_fault():
    table = {
        "variables": {"h": {"min": 0}} | {name: {"constant": True, "min": 0} for name in "Ak"},
        "sensors": sensors(h=0.01, Fin=0.5),
        "equations": {"tank": "3600 * A * der(h) = Fin - k * sqrt(h)"},
    }

    def physics(h, Fin):
        return [(Fin - 20 * math.sqrt(h)) / 3600 / 4], {"A": 4.0, "k": 20.0}

    rig = Rig(table, {"h": 1.0}, physics, lambda _: {"Fin": 30.0}, 60.0)
    run = rig.run(45, spoil=offset("h", 0.03, 2, 3))
    assert not run.faulty()
    assert abs(run.errors("A")[-1]) < 3 * run.sigmas("A")[-1]


def test_a_stiff_plant_in_si_units():
    run = HEATER.run(130)
    assert run.rms("T", 20) < 0.05
    assert run.rms("Tw", 104) < 0.15
    assert not run.faulty()


def test_a_stable_state_that_nothing_measures_becomes_known():
    table = {
        "variables": {"T": {}},
        "sensors": sensors(u=0.1),
        "equations": {"lag": "5 * der(T) = u - T"},
    }
    run = Rig(table, {"T": 300.0}, lambda T, u: ([(u - T) / 5], {}), lambda _: {"u": 350.0}).run(90)
    assert np.isnan(run.errors("T")[:5]).all()
    assert abs(run.errors("T")[-1]) < 0.1


def test_dependent_balances_change_nothing():
    tanks = train(2)
    overall = tanks.but(equations=tanks.table["equations"] | {"all": "der(V0 + V1) = F0 - F2"})
    plain, both = (rig.but(diagnosis=OFF).run(15) for rig in (tanks, overall))
    assert both.errors("F1") == pytest.approx(plain.errors("F1"), abs=1e-6)
    assert both.results[-1].global_test.dof == plain.results[-1].global_test.dof


def test_a_named_rate_and_a_node_are_closed_at_the_scan():
    rig = HEADER.but(
        variables={"v": {}}, equations={"tank": "der(V) = Fin - Fout", "rate": "v = der(V)"}
    )
    values = {name: each.value for name, each in rig.run(15).results[-1].variables.items()}
    assert values["v"] == pytest.approx(values["Fin"] - values["Fout"], abs=1e-8)
    assert values["Fin"] == pytest.approx(values["a"] + values["b"], rel=1e-9)


@pytest.mark.parametrize("scan", [{}, {"period": "5s"}])
@pytest.mark.parametrize("diagnosis", [True, False])
def test_each_sample_counts_at_its_own_time(scan, diagnosis):
    readings = [
        Reading(tag, T0 + k + late, value + 2 * (k + late) * (tag == "V"))
        for k in range(60)
        for tag, late, value in (("V", 0, 500.0), ("Fin", 0.003, 12.0), ("Fout", 0.4, 10.0))
    ]
    plant = TANK.but(scan=scan, diagnosis={"enabled": diagnosis}).plant()
    results = push_all(Reconciler(plant), readings)
    assert results[-1].variables["V"].value == pytest.approx(500 + 2 * 59.4, abs=0.01)
    assert not any(result.outliers or result.faults for result in results)


def test_a_flow_that_reports_by_exception_is_believed_at_once():
    rig = TANK.but(sensors=sensors(V=0.5, Fout=0.2) | {"Fin": {"sigma": 0.2, "by_exception": True}})
    run = rig.run(90, spoil=lambda k, tag, y: None if tag == "Fin" and k % 60 else y)
    assert np.abs(run.errors("Fin")).max() < 0.6
    assert not run.faulty()


def test_after_a_long_gap_the_plant_starts_afresh_and_keeps_its_constants():
    readings, _ = LEVEL.readings(40)
    year = [Reading(each.tag, each.time + 3e7, each.value) for each in readings]
    results = push_all(Reconciler(LEVEL.plant()), readings + year)
    assert [result.status for result in results[39:41]] == ["ok", "warming_up"]
    assert results[40].variables["area"].value == pytest.approx(35, rel=0.1)
    assert not any(result.faults for result in results)


def test_a_pump_may_stop_under_relative_sigmas():
    rig = TANK.but(
        sensors=sensors(V=0.5, Fin="2%", Fout="2%"),
        inputs=lambda time: {"Fin": 20.0 * (not 20 <= time < 50), "Fout": 10.0},
    )
    run = rig.run(75)
    assert np.abs(run.errors("Fin")[22:50]).max() < 0.01
    assert run.rms("Fin", 52) < 0.3
    assert not run.faulty()


@pytest.mark.parametrize("diagnosis", [True, False])
def test_a_scan_without_a_solution_fails_with_its_reason_and_the_next_recovers(diagnosis):
    rig = GRAVITY.but(
        variables={"h1": {}, "h2": {}, "F12": {}, "cv": {"constant": True, "guess": 1}},
        equations=GRAVITY.table["equations"] | {"valve": "Fout = cv * exp(log(h2) / 2)"},
        diagnosis={"enabled": diagnosis},
    )
    run = rig.run(25, spoil=offset("h2", -10, 0, 3))
    assert [result.status for result in run.results[:4]] == ["failed"] * 3 + ["warming_up"]
    assert run.results[0].reason == 'equation "valve" has no value at these readings'
    assert run.rms("h2", 15) < 0.03


@pytest.mark.parametrize("diagnosis", [True, False])
def test_a_start_on_absurd_readings_is_recovered_from(diagnosis):
    run = TANK.but(diagnosis={"enabled": diagnosis}).run(45, spoil=offset("V", 1e25, 0, 25))
    assert run.rms("V", 30) < 0.5
    assert not run.results[-1].faults


def test_contradictions_are_named():
    equations = {"tank": "der(V) = Fin - Fout", "one": "Fin = Fout", "two": "Fin = Fout + 1"}
    reasons = {result.reason for result in TANK.but(equations=equations).run(3).results}
    assert reasons == {'balance "two" contradicts the other balances'}
    bounds = {"Fin": {"min": 20}, "Fout": {"max": 5}, "V": {"min": 499, "max": 501}}
    reason = TANK.but(variables=bounds, diagnosis=OFF).run(2).results[1].reason
    assert reason.startswith("the balances contradict the bounds of")
    equations = {"tank": "der(V) = Fin - Fout", "pipe": "Fin = Fout"}
    reason = TANK.but(variables=bounds, equations=equations).run(2).results[1].reason
    assert reason.startswith("the balances contradict the bounds of")
