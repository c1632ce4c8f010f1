"""What a result says, against closed forms."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream import Reading, Reconciler
from rdr_stream.engine.reading import Readings
from tests.support.streams import T0, TRUE, push_all, scan, scans, splitter, values

CLASSICAL = {"method": "ls", "horizon": 1}


@pytest.mark.parametrize("diagnosis", [True, False])
def test_classical_reconciliation_shares_out_the_imbalance(diagnosis):
    plant = splitter(estimator=CLASSICAL, diagnosis={"enabled": diagnosis})
    result = push_all(Reconciler(plant), scan(0) + scan(1, A=103.0))[-1]
    assert values(result) == pytest.approx({"A": 102, "B": 61, "C": 41})
    assert result.variables["A"].sigma == pytest.approx(math.sqrt(2 / 3))
    test = result.global_test
    assert (test.statistic, test.dof, test.passed) == (pytest.approx(3), 1, True)
    assert test.limit == pytest.approx(3.8415, abs=1e-4)


def test_a_spike_is_flagged_and_changes_no_value():
    result = push_all(Reconciler(splitter()), scans(range(12)) + scan(12, B=85.0))[-1]
    assert values(result) == pytest.approx(TRUE)
    assert [(o.tag, o.value, o.residual) for o in result.outliers] == [("B", 85, pytest.approx(25))]
    assert result.sensors["B"].state == "outlier"
    assert json.loads(result.to_json()) == result.to_dict()


def test_a_silent_sensor_is_replaced_by_the_balance_until_it_returns():
    plant = splitter(scan={"stale_after": "5s"})
    readings = (
        scans(range(12))
        + scans(range(12, 40), A=110.0, B=70.0, C=None)
        + scans(range(40, 43), A=110.0, B=70.0)
    )
    results = push_all(Reconciler(plant), readings)
    silent = results[35]
    assert (silent.status, silent.sensors["C"].state) == ("degraded", "stale")
    assert silent.variables["C"].class_ == "observable"
    assert values(silent) == pytest.approx({"A": 110, "B": 70, "C": 40}, abs=0.1)
    assert silent.variables["C"].sigma == pytest.approx(
        math.hypot(silent.variables["A"].sigma, silent.variables["B"].sigma)
    )
    assert (results[-1].status, results[-1].variables["C"].class_) == ("ok", "redundant")


def test_with_too_many_silent_the_unobservable_are_null_and_the_rest_stay_right():
    plant = find_plant("smn")
    plant = replace(plant, sensors=tuple(replace(s, stale_after=5.0) for s in plant.sensors))
    # These form a circuit, round which any flow could pass unseen. F14 is in none.
    circuit = ["F6", "F2", "F3", "F13"]
    faults = [{"kind": "dead", "sensor": tag, "start": 20} for tag in [*circuit, "F14"]]
    simulated = list(simulate(plant, {"scans": 40, "faults": faults}))
    result = push_all(Reconciler(plant), [r for s in simulated for r in s.readings])[-1]
    assert {name for name, v in values(result).items() if v is None} == {"F2", "F3", "F13"}
    for estimate, true in zip(result.variables.values(), simulated[-1].truth.values, strict=True):
        if estimate.class_ != "unobservable":
            assert abs(estimate.value - true) < 4 * estimate.sigma


def test_a_bad_reading_takes_its_sensor_out_and_an_uncertain_one_is_passed_over():
    readings = scans(range(12))
    readings += [*scan(12, C=None), Reading("C", T0 + 12, 77.0, "uncertain")]
    readings += [*scan(13, C=None), Reading("C", T0 + 13, 77.0, "bad"), *scan(14)]
    results = push_all(Reconciler(splitter()), readings)[-3:]
    assert [(r.sensors["C"].state, r.sensors["C"].measured) for r in results] == [
        ("ok", 40), ("bad", None), ("ok", 40),
    ]  # fmt: skip
    assert all(values(result) == pytest.approx(TRUE) for result in results)


def test_a_sensor_that_was_bad_for_long_comes_back_without_its_old_samples():
    bad = [r for k in range(12, 30) for r in [*scan(k), Reading("D", T0 + k, 0.0, "bad")]]
    readings = scans(range(12), D=5.0) + bad + scan(30, D=25.0)
    last = push_all(Reconciler(splitter(sensors={"D": {"sigma": 1}})), readings)[-1]
    assert (last.variables["D"].value, last.variables["D"].sigma) == pytest.approx((25, 1))


def test_a_held_value_does_not_shrink_the_uncertainty():
    plant = splitter(scan={"period": "1s"}, sensors={"D": {"sigma": 2, "by_exception": True}})
    readings = [Reading("D", T0, 5.0), *scans(range(30))]
    results = push_all(Reconciler(plant), readings)
    assert {(r.variables["D"].value, r.variables["D"].sigma) for r in results} == {(5, 2)}


def test_a_relative_sigma_follows_the_level_and_not_a_spike():
    plant = splitter(sensors={"A": {"sigma": "2%"}})
    result = push_all(Reconciler(plant), scans(range(12)) + scan(12, A=1000.0))[-1]
    assert result.outliers[0].residual == pytest.approx(900 / 2)


ODD_TAGS = {tag: {"sigma": 1} for tag in ['null,"]', "<b>Ü\\"]}


def test_a_block_gives_the_text_of_its_results_whatever_the_names_and_numbers():
    reconciler = Reconciler(splitter(sensors=ODD_TAGS, kpis={"share": {"equation": "B / A"}}))
    rows = np.tile([100.0, 60.0, 40.0, -1.5e-7, 1e22], (900, 1))
    rows[:, :3] += np.random.default_rng(1).normal(size=(900, 3))
    rows[40:, 1] += 9
    rows[500], rows[700, 0] = math.nan, 150
    tags, times = np.tile(np.arange(5), 900), np.repeat(T0 + np.arange(900) / 4, 5)
    results = reconciler.push_block(Readings(tags, times, rows.ravel(), np.zeros(4500, np.int8)))
    assert results[499].faults and results[500].status == "stale" and results[700].outliers
    assert results.json_lines() == b"".join(result.to_json() + b"\n" for result in results)


def test_a_result_shows_as_a_table_in_which_names_stay_text():
    plant = splitter(estimator=CLASSICAL, diagnosis={"enabled": False}, sensors=ODD_TAGS)
    (result,) = push_all(Reconciler(plant), scan(0, A=103.0))
    page = result._repr_html_()
    assert "<td>A</td><td>102.00</td><td>0.82</td><td>redundant</td>" in page
    assert "<td>&lt;b&gt;Ü\\</td><td></td><td></td><td>unobservable</td>" in page
    assert "Global test passed: 3.0, limit 3.8" in page
