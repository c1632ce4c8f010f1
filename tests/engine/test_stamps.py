"""Stamps that are not sample times, values that are none, and lab results."""

import math

import pytest

from rdr_stream import Reading, Reconciler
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

TIMINGS = pytest.mark.parametrize("timing", [{}, {"period": "1s"}], ids=["stamps", "period"])
BY_EXCEPTION = {"A": {"sigma": 1, "by_exception": True, "stale_after": "1m"}}
OUT_WHEN_OFF = {"C": {"sigma": 1, "out_when": "not on"}}
LAB = {"D": {"sigma": 0.1, "lab": True}}


def causes(reconciler):
    return {trouble.tag: trouble.cause for trouble in reconciler.troubles()}


def with_extra(count, extra, **changes):
    """Scans, each after the readings that `extra` lists for its second."""
    return [r for k in range(count) for r in [*extra.get(k, ()), *scan(k, **changes)]]


def states(results, tag="A"):
    return [result.sensors[tag].state for result in results]


@TIMINGS
@pytest.mark.parametrize("stuck", [50, -T0, 10**6])
def test_a_sensor_whose_stamp_sticks_goes_out_until_it_moves_again(timing, stuck):
    extra = {
        k: [Reading("A", T0 + (stuck if 50 <= k < 150 else k), 100 + k / 1000)] for k in range(200)
    }
    reconciler = Reconciler(splitter(scan=timing))
    results = push_all(reconciler, with_extra(200, extra, A=None))
    assert set(states(results[56:147])) == {"stale"}
    assert set(states(results[:47] + results[152:])) == {"ok"}
    assert (reconciler.counts["invalid"], reconciler.counts["duplicate"]) == (99, 0)
    assert ("A", "stuck_stamp") in [trouble[:2] for trouble in reconciler.troubles()]


def test_values_under_too_coarse_a_stamp_are_named_but_leave_the_sensor_in():
    extra = {k: [Reading("A", T0 + k, 100 + j / 10) for j in range(4)] for k in range(30)}
    reconciler = Reconciler(splitter(scan={"period": "1s"}))
    assert set(states(push_all(reconciler, with_extra(30, extra, A=None)))) == {"ok"}
    assert (refused(reconciler), causes(reconciler)) == ({"invalid": 90}, {"A": "stuck_stamp"})


@TIMINGS
@pytest.mark.parametrize("first", [0, 1, 10])
def test_a_current_value_under_the_time_of_its_last_change_holds(timing, first):
    extra = {k: [Reading("A", T0 - 7200, 100.0)] for k in range(first, 200, 30)}
    reconciler = Reconciler(splitter(scan=timing, sensors=BY_EXCEPTION))
    results = push_all(reconciler, with_extra(300, extra, A=None))
    assert seconds(results) == list(range(300))
    assert set(states(results[first:235])) == {"ok"}
    assert set(states(results[255:])) == {"stale"}
    assert refused(reconciler) == {}


@TIMINGS
def test_a_tag_by_exception_is_followed_under_a_stuck_stamp_and_through_an_outage(timing):
    old = T0 - 7200
    extra = {
        5: [Reading("A", old, 100.0)],
        15: [Reading("A", old, 101.0)],
        25: [Reading("A", T0 + 25, math.nan, "stale")],
        35: [Reading("A", old, 101.0)],
        45: [Reading("A", old - 60, 7.0)],
    }
    reconciler = Reconciler(splitter(scan=timing, sensors=BY_EXCEPTION))
    results = push_all(reconciler, with_extra(60, extra, A=None))
    assert [r.sensors["A"].measured for r in results[10::10]] == [100, 101, None, 101, 101]
    assert refused(reconciler) == {"bad_quality": 1, "late": 1}


def test_of_a_backlog_by_exception_the_last_change_holds_and_the_rest_are_late():
    extra = {0: [Reading("A", T0, 100.0)], 40: [Reading("A", T0 + k, 90.0 + k) for k in (5, 8, 11)]}
    reconciler = Reconciler(splitter(scan={"period": "1s"}, sensors=BY_EXCEPTION))
    assert push_all(reconciler, with_extra(50, extra, A=None))[-1].sensors["A"].measured == 101
    assert reconciler.troubles() == [("A", "late", 2, T0 + 5, T0 + 8, None)]
    assert reconciler.counts["accepted"] == 102


@TIMINGS
@pytest.mark.parametrize("stamp", [0, 20])
@pytest.mark.parametrize("value", [math.nan, math.inf, 3.4e38, None, "I/O Timeout"])
def test_no_number_takes_a_sensor_out_at_once_also_by_exception(timing, stamp, value):
    extra = {0: [Reading("A", T0, 100.0)], 20: [Reading("A", T0 + stamp, value)]}
    reconciler = Reconciler(splitter(scan=timing, sensors=BY_EXCEPTION))
    results = push_all(reconciler, with_extra(30, extra, A=None))
    assert (set(states(results[:17])), set(states(results[20:]))) == ({"ok"}, {"bad"})
    assert (refused(reconciler), causes(reconciler)) == ({"invalid": 1}, {"A": "not_a_number"})


@pytest.mark.parametrize(
    ("limits", "value", "cause"),
    [
        ({"range": [0, 400]}, 65535.0, "out_of_range"),
        ({"range": [0, 400]}, -0.5, "out_of_range"),
        *(({}, value, "sentinel") for value in (65535.0, 32767.0, -32768.0, -9999.0)),
    ],
)
def test_a_value_out_of_range_or_a_sentinel_is_bad_at_once(limits, value, cause):
    reconciler = Reconciler(splitter(sensors={tag: {"sigma": 1} | limits for tag in TRUE}))
    readings = scans(range(20)) + scans(range(20, 23), **dict.fromkeys(TRUE, value)) + scan(23)
    results = push_all(reconciler, readings)
    assert states(results[19:], "B") == ["ok", "bad", "bad", "bad", "ok"]
    assert values(results[20]) == dict.fromkeys(TRUE)
    assert (refused(reconciler), causes(reconciler)) == (
        {"bad_quality": 9},
        dict.fromkeys(TRUE, cause),
    )


@pytest.mark.parametrize(("limits", "level"), [({}, 32700.0), ({"range": [0, 40000]}, 5.0)])
def test_a_sentinels_value_is_a_value_near_the_level_or_within_a_range(limits, level):
    reconciler = Reconciler(splitter(sensors={"D": {"sigma": 1} | limits}))
    results = push_all(reconciler, scans(range(3), D=level) + scan(3, D=32767.0))
    assert (results[-1].sensors["D"].measured, refused(reconciler)) == (32767, {})


@TIMINGS
def test_late_lab_results_join_the_next_scan_once_and_hold(timing):
    first, second = Reading("D", T0 - 4 * 3600, 2.0), Reading("D", T0 + 100, 2.1)
    extra = {20: [first], 700: [second], 720: [first, second], 740: [Reading("D", T0 + 50, 9.0)]}
    plant = splitter(scan=timing, sensors=LAB)
    reconciler, results = Reconciler(plant), []
    readings = with_extra(760, extra)
    for start in range(0, len(readings), 2140):
        results += push(reconciler, readings[start : start + 2140])
        reconciler.restore(reconciler.snapshot())
    assert seconds(results) == list(range(len(results)))
    assert {r.sensors["D"].measured for r in results[20:690]} == {2.0}
    assert {r.sensors["D"].measured for r in results[700:]} == {2.1}
    assert refused(reconciler) == {"duplicate": 2}


def test_a_lab_result_is_not_awaited_moves_no_clock_and_is_not_lost_at_the_end():
    reconciler = Reconciler(splitter(sensors=LAB))
    assert seconds(push(reconciler, scans(range(3)))) == [0, 1, 2]
    assert reconciler.push(Reading("D", T0 + 4.5, 2.0)) == []
    results = push(reconciler, scans(range(3, 6)))
    assert [result.sensors["D"].measured for result in results] == [None, None, 2.0]
    assert reconciler.push(Reading("D", T0 + 4.5, 2.2)) == []
    (last,) = reconciler.flush()
    assert (last.sensors["D"].measured, refused(reconciler)) == (2.2, {})


def test_where_all_sensors_are_labs_they_make_the_scans_and_are_still_never_late():
    reconciler = Reconciler(splitter(sensors={tag: {"sigma": 1, "lab": True} for tag in TRUE}))
    hours = [3600 * k for k in range(4)]
    results = push_all(reconciler, scans(hours, C=None) + scan(0, A=None, B=None))
    assert seconds(results) == hours
    assert (results[-1].sensors["C"].measured, refused(reconciler)) == (40, {})


def test_a_lab_result_dated_years_ahead_makes_no_scan():
    reconciler = Reconciler(splitter(sensors=LAB))
    assert seconds(push_all(reconciler, [*scan(0), Reading("D", T0 + 1e8, 2.0)])) == [0]
    assert refused(reconciler) == {"future": 1}


@pytest.mark.parametrize("word", [False, "Stopped", 0])
def test_a_signal_counts_from_the_scan_that_shares_its_stamp(word):
    plant = splitter(signals={"on": {"tag": "P.RUN"}}, sensors=OUT_WHEN_OFF)
    readings = [*scan(0), Reading("P.RUN", T0, 1.0), *scans(range(1, 5))]
    readings += [*scan(5, C=4.0), Reading("P.RUN", T0 + 5, word)]
    results = push_all(Reconciler(plant), readings)
    assert states(results, "C") == ["ok"] * 5 + ["off"]
