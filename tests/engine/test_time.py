"""Scans, and readings that come late, twice, seldom or from a wrong clock."""

import math
import random

import numpy as np
import pytest

from rdr_stream import InputError, Reading, Reconciler
from rdr_stream.times import parse_time
from tests.support.streams import (
    T0,
    TRUE,
    push,
    push_all,
    refused,
    scan,
    scans,
    seconds,
    splitter,
    values,
)

PERIODIC = {"period": "1s", "grace": "2s"}
YEAR = 365 * 86400


def test_without_a_period_the_last_sensor_closes_the_scan():
    reconciler = Reconciler(splitter())
    assert [len(reconciler.push(reading)) for reading in scans(range(2))] == [0, 0, 1, 0, 0, 1]


def test_the_plant_warms_up_for_one_horizon():
    results = push_all(Reconciler(splitter(estimator={"horizon": 4})), scans(range(6)))
    assert [result.status for result in results] == ["warming_up"] * 3 + ["ok"] * 3
    assert [result.seq for result in results] == list(range(6))
    assert values(results[0]) == pytest.approx(TRUE)


def test_a_scan_waits_out_its_grace_and_then_a_straggler_is_late():
    reconciler = Reconciler(splitter(scan=PERIODIC))
    assert push(reconciler, scans(range(3), C=None)) == []
    assert reconciler.push(Reading("C", T0 + 0.5, 40.0)) == []
    (first,) = push(reconciler, scan(3, C=None))
    assert first.sensors["C"].measured == 40.0
    assert reconciler.push(Reading("C", T0 + 0.7, 99.0)) == []
    assert refused(reconciler) == {"late": 1}
    assert all(result.sensors["C"].measured == 40.0 for result in reconciler.flush())


@pytest.mark.parametrize("timing", [{}, PERIODIC])
def test_redelivered_readings_count_once(timing):
    plant, noise = splitter(scan=timing), random.Random(1)
    readings = [r for k in range(20) for r in scan(k, A=100 + noise.gauss(0, 1))]
    again = Reconciler(plant)
    twice = readings[:31] + readings[10:31] + readings[31:]
    assert push_all(again, twice) == push_all(Reconciler(plant), readings)
    assert refused(again) == {"duplicate": 21}


def test_the_order_of_readings_within_the_grace_changes_nothing():
    plant, noise = splitter(scan=PERIODIC), random.Random(2)
    readings = [
        Reading(tag, T0 + k / 2, level + noise.gauss(0, 1))
        for k in range(80)
        for tag, level in TRUE.items()
    ]
    delayed = sorted(readings, key=lambda reading: reading.time + noise.uniform(0, 1.9))
    assert delayed != readings
    assert push_all(Reconciler(plant), delayed) == push_all(Reconciler(plant), readings)


def test_every_sample_of_a_scan_gets_a_verdict():
    readings = [Reading(tag, T0 + k, level) for k in range(30) for tag, level in TRUE.items()]
    readings[3 * 22], readings[3 * 26] = Reading("A", T0 + 22, 130.0), Reading("A", T0 + 26, 80.0)
    results = push_all(Reconciler(splitter(scan={"period": "10s"})), readings)
    found = [(parse_time(o.time) - T0, o.residual) for r in results for o in r.outliers]
    assert found == [(22, pytest.approx(30)), (26, pytest.approx(-20))]


@pytest.mark.parametrize("timing", [{}, PERIODIC])
@pytest.mark.parametrize("at", [0, 10, 20])
def test_one_reading_from_the_far_future_harms_nothing(timing, at):
    plant = splitter(scan=timing)
    reconciler = Reconciler(plant)
    readings = [*scans(range(at)), Reading("B", T0 + 30 * YEAR, 60.0), *scans(range(at, 20))]
    assert push_all(reconciler, readings) == push_all(Reconciler(plant), scans(range(20)))
    assert refused(reconciler) == {"future": 1}


@pytest.mark.parametrize("timing", [{}, PERIODIC])
@pytest.mark.parametrize("skew", [3600, -3600])
def test_one_clock_that_is_always_wrong_costs_the_others_no_sample(timing, skew):
    readings = [
        reading
        for k in range(60)
        for reading in [*scan(k, A=100.0 + k % 2, C=None), Reading("C", T0 + k + skew, 40.0)]
    ]
    others = []
    reconciler = Reconciler(splitter(scan=timing), lambda reading, _: others.append(reading.tag))
    results = push_all(reconciler, readings)
    assert set(others) == {"C"}
    assert seconds(results)[-60:] == list(range(60))
    assert [r.sensors["A"].measured for r in results[-60:]] == [100 + k % 2 for k in range(60)]


@pytest.mark.parametrize("timing", [{}, PERIODIC])
def test_after_a_gap_of_a_year_the_horizons_start_afresh(timing):
    later = range(YEAR, YEAR + 12)
    readings = scans(range(12)) + scans(later, A=101.0, B=61.0)
    results = push_all(Reconciler(splitter(scan=timing)), readings)
    assert seconds(results) == [*range(12), *later]
    assert results[12].status == "warming_up"
    assert values(results[12]) == pytest.approx({"A": 101, "B": 61, "C": 40})
    assert results[-1].status == "ok"


@pytest.mark.parametrize("interval", [3600, 86400, 31 * 86400])
def test_seldom_samples_fill_their_horizons_without_any_setting(interval):
    results = push_all(Reconciler(splitter()), scans(range(0, 20 * interval, interval)))
    assert [result.status for result in results] == ["warming_up"] * 9 + ["ok"] * 11


def test_an_hourly_tag_among_quick_ones_stays_live_once_its_rate_is_known():
    readings = [r for k in range(240) for r in scan(60 * k, C=None if k % 60 else 40.0)]
    results = push_all(Reconciler(splitter(scan={"period": "1m"})), readings)
    assert {result.sensors["C"].state for result in results[60:]} == {"ok"}


def test_a_stated_stale_after_is_kept_to():
    readings = [r for k in range(240) for r in scan(60 * k, C=None if k % 60 else 40.0)]
    results = push_all(Reconciler(splitter(scan={"period": "1m", "stale_after": "5m"})), readings)
    assert [result.sensors["C"].state for result in results[124:128]] == ["ok"] * 2 + ["stale"] * 2


def test_silence_closes_open_scans_and_then_says_stale_once():
    reconciler = Reconciler(splitter(scan=PERIODIC | {"stale_after": "30s"}))
    assert seconds(push(reconciler, scans(range(5)))) == [0, 1]
    assert reconciler.silence(1) == []
    assert seconds(reconciler.silence(10)) == [2, 3, 4]
    (stale,) = reconciler.silence(31)
    assert (stale.status, stale.seq) == ("stale", 5)
    assert values(stale) == dict.fromkeys(TRUE)
    assert reconciler.silence(100) == []
    assert [result.seq for result in push_all(reconciler, scans(range(110, 112)))] == [6, 7]


@pytest.mark.parametrize(
    ("reading", "outcome"),
    [
        (Reading("A", T0 + 5, math.nan), "invalid"),
        (Reading("A", T0 + 5, -math.inf), "invalid"),
        (Reading("A", T0 + 5, 1e300), "invalid"),
        (Reading("A", T0 + 5, "many"), "invalid"),
        (Reading("A", math.nan, 1.0), "invalid"),
        (Reading("A", -5.0, 1.0), "invalid"),
        (Reading("Z", T0 + 5, 1.0), "unknown_tag"),
    ],
)
def test_an_unusable_reading_is_counted_and_spoils_nothing(reading, outcome):
    reconciler = Reconciler(splitter())
    results = push_all(reconciler, [*scans(range(5)), reading, *scans(range(5, 9))])
    assert results == push_all(Reconciler(splitter()), scans(range(9)))
    assert refused(reconciler) == {outcome: 1}


@pytest.mark.parametrize(
    "time",
    ["2027-01-15T09:00+01:00", 1000 * T0, np.int64(T0), np.datetime64("2027-01-15T08:00", "ns")],
)
def test_a_mapping_is_a_reading_too(time):
    fields = [{"tag": t, "time": time, "value": np.float32(v)} for t, v in TRUE.items()]
    assert push_all(Reconciler(splitter()), fields) == push_all(Reconciler(splitter()), scan(0))
    with pytest.raises(InputError, match="no 'time'"):
        Reconciler(splitter()).push({"tag": "A", "value": 1})


@pytest.mark.parametrize("timing", [{}, PERIODIC])
def test_a_tag_that_runs_a_little_ahead_makes_no_other_late(timing):
    reconciler = Reconciler(splitter(scan=timing))
    for minute in range(20):
        push(reconciler, scan(60 * minute + 30, B=None, C=None) + scan(60 * minute, A=None))
    assert refused(reconciler) == {}


@pytest.mark.parametrize(
    "ending",
    [
        [Reading(tag, T0 + 3600 + 600 * k, TRUE[tag]) for k, tag in enumerate(TRUE)],
        [Reading("A", T0 + 86400 * day, 100.0) for day in (3, 4)],
    ],
)
def test_the_last_readings_of_sparse_data_are_not_lost(ending):
    reconciler = Reconciler(splitter(scan=PERIODIC))
    results = push_all(reconciler, scans(range(3)) + ending)
    assert refused(reconciler) == {}
    assert seconds(results)[-1] == ending[-1].time - T0
