"""Wrong clocks never stall a plant, and one that is steadily off is named as that."""

import random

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


def causes(reconciler):
    return {(trouble.tag, trouble.cause): trouble for trouble in reconciler.troubles()}


@TIMINGS
@pytest.mark.parametrize("ahead", [10, 60, 3600, 86400, 400 * 86400])
def test_one_scan_stamped_ahead_on_every_tag_is_refused_and_results_go_on(timing, ahead):
    reconciler = Reconciler(splitter(scan=timing))
    readings = scans(range(50)) + scan(50 + ahead, A=130.0) + scans(range(51, 120))
    results = push(reconciler, readings)
    assert seconds(results)[:116] == [*range(50), *range(51, 117)]
    assert {result.sensors["A"].measured for result in results} == {100}
    assert refused(reconciler) == {"future": 3}
    assert set(causes(reconciler)) == {(tag, "future") for tag in TRUE}


@TIMINGS
@pytest.mark.parametrize("start", [0, 1, 50])
@pytest.mark.parametrize("lasting", [1, 2, 5, 40])
def test_when_every_clock_is_ahead_for_a_while_results_follow_it_back(timing, start, lasting):
    end = start + lasting
    stamps = [*range(start), *range(3600 + start, 3600 + end), *range(end, end + 60)]
    results = push(Reconciler(splitter(scan=timing)), scans(stamps))
    assert seconds(results)[-50:] == sorted(seconds(results)[-50:])
    assert set(range(end + 5, end + 57)) <= set(seconds(results))
    assert (results[-1].status, values(results[-1])) == ("ok", pytest.approx(TRUE))
    assert [result.seq for result in results] == list(range(len(results)))


def corrected(ahead, lasting, wrong, after):
    """The `wrong` tags start ahead, and are put right after `lasting` seconds."""
    return [
        Reading(tag, T0 + k + ahead * (tag in wrong and k < lasting), value)
        for k in range(lasting + after)
        for tag, value in TRUE.items()
    ]


def assert_follows(results, since, until):
    wanted = [*range(since, until)]
    assert seconds(results)[-len(wanted) :] == wanted
    assert {sensor.state for sensor in results[-1].sensors.values()} == {"ok"}
    assert (results[-1].status, values(results[-1])) == ("ok", pytest.approx(TRUE))


@TIMINGS
@pytest.mark.parametrize("wrong", ["ABC", "AB"])
@pytest.mark.parametrize("ahead", [600, 3600, 400 * 86_400])
def test_clocks_that_were_long_ahead_are_followed_back_when_the_caller_says(timing, wrong, ahead):
    reconciler, readings = Reconciler(splitter(scan=timing)), corrected(ahead, 1000, wrong, 100)
    before = seconds(push(reconciler, readings[:-150]))
    assert before == sorted(before) and before[-1] > ahead + 990
    reconciler.doubt_time()
    restored = Reconciler(splitter(scan=timing))
    restored.restore(reconciler.snapshot())
    assert_follows(push_all(restored, readings[-150:]), 1055, 1100)


@TIMINGS
def test_history_from_before_the_start_is_late(timing):
    reconciler = Reconciler(splitter(scan=timing))
    results = push_all(reconciler, scans([*range(600), *range(-3600, -3000), *range(600, 620)]))
    assert seconds(results) == [*range(620)]
    assert refused(reconciler) == {"late": 3 * 600}


def test_a_lone_sensor_survives_its_own_wrong_stamp():
    plant = splitter(scan={"period": "1s"})
    stamps = [*range(400), 4000, *range(401, 420)]
    reconciler = Reconciler(plant)
    assert seconds(push(reconciler, scans(stamps, B=None, C=None)))[-1] == 416
    assert refused(reconciler) == {"future": 1}


@TIMINGS
def test_a_backlog_of_every_tag_is_late_and_does_not_turn_the_clock_back(timing):
    reconciler = Reconciler(splitter(scan=timing))
    stamps = [*range(60), *range(480, 490), *range(60, 480), *range(490, 500)]
    assert seconds(push_all(reconciler, scans(stamps))) == [*range(60), *range(480, 500)]
    assert refused(reconciler) == {"late": 3 * 420}


@TIMINGS
def test_clocks_that_all_fall_back_to_long_ago_are_not_followed(timing):
    stamps = [*range(400), *range(-(10**9), 20 - 10**9), *range(420, 440)]
    results = push_all(Reconciler(splitter(scan=timing)), scans(stamps))
    assert seconds(results) == [*range(400), *range(420, 440)]


def test_a_backlog_is_counted_with_its_span():
    readings = []
    for k in range(500):
        if k == 480:
            readings += scans(range(60, 480), B=None, C=None)
        readings += scan(k, A=None if 60 <= k < 480 else 100.0)
    reconciler = Reconciler(splitter(scan={"period": "1s"}))
    assert push(reconciler, readings)[-1].sensors["A"].state == "ok"
    assert reconciler.troubles() == [("A", "late", 417, T0 + 60, T0 + 476, None)]
    push(reconciler, scans(range(500, 790)))
    assert reconciler.troubles() == []


def ramp(skew, since, order):
    noise = random.Random(1)
    for k in range(200):
        levels = {"A": 100 + 0.4 * k, "B": 60 + 0.4 * k, "C": 40}
        for tag in order:
            time = T0 + k + (skew if tag == "A" and k >= since else 0)
            yield Reading(tag, time, levels[tag] + noise.gauss(0, 0.3))


@TIMINGS
@pytest.mark.parametrize("order", ["ABC", "BCA"])
@pytest.mark.parametrize(
    ("skew", "since"), [(20, 0), (20, 50), (3600, 50), (-20, 50), (-3600, 0), (-3600, 50)]
)
def test_a_clock_that_is_steadily_off_is_named_and_is_no_bias(timing, order, skew, since):
    reconciler = Reconciler(splitter(scan=timing))
    results = push_all(reconciler, ramp(skew, since, order))
    assert not any(result.faults for result in results)
    assert seconds(results)[-200:] == list(range(200))
    assert results[-1].sensors["A"].state == "stale"
    assert values(results[-1])["A"] == pytest.approx(179.6, abs=3)
    (trouble,) = reconciler.troubles()
    assert (trouble.tag, trouble.cause) == ("A", "clock_ahead" if skew > 0 else "clock_behind")
    assert trouble.seconds == pytest.approx(skew, abs=0 if since or skew > 0 else 1)


@TIMINGS
@pytest.mark.parametrize("skew", [20, -20])
def test_a_clock_that_is_put_right_is_used_again(timing, skew):
    readings = [
        reading
        for k in range(120)
        for reading in [Reading("A", T0 + k + skew * (20 <= k < 70), 100.0), *scan(k, A=None)]
    ]
    results = push_all(Reconciler(splitter(scan=timing)), readings)
    assert results[60].sensors["A"].state == "stale"
    assert {result.sensors["A"].state for result in results[72:]} == {"ok"}


def test_after_a_gap_a_silence_stands_in_for_the_sequel():
    reconciler = Reconciler(splitter())
    push(reconciler, scans(range(0, 600, 60)))
    assert push(reconciler, scan(7200)) == reconciler.silence(100) == []
    assert seconds(reconciler.silence(600))[0] == 7200
