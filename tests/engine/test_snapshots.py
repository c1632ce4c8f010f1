import random
import struct
from dataclasses import replace
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream import InputError, Reading, Reconciler
from tests.support.streams import TRUE, push, push_all, scan, scans, seconds, splitter, values

STEP = {"kind": "step", "share": 0.1, "start": 45}
STORIES = {
    "smn": [
        {"kind": "bias", "sensor": "F8", "sigmas": 6, "start": 12, "end": 60},
        {"kind": "leak", "node": "node6", "share": 0.1, "start": 30},
        {"kind": "frozen", "sensor": "F21", "start": 20, "end": 70},
        {"kind": "dead", "sensor": "F12", "start": 25, "end": 50},
    ],
    "hen": [
        {"kind": "bias", "sensor": "TA8", "sigmas": 8, "start": 12, "end": 60},
        {"kind": "bad", "sensor": "FA3", "start": 25, "end": 50},
    ],
    "pai-fisher": [{"kind": "drift", "sensor": "x2", "sigmas": 0.4, "start": 12}],
}


@cache
def story(name, period, diagnosis):
    """An eventful run over an untidy bus: readings repeat, straggle and come from the future."""
    plant = find_plant(name)
    sensors = tuple(replace(sensor, stale_after=8.0) for sensor in plant.sensors)
    plant = replace(plant, period=None, sensors=sensors, diagnosis=diagnosis)
    moves = [STEP] if plant.nodes else []
    scenario = {"scans": 90, "noise": {"k": 10}, "faults": STORIES[name], "moves": moves}
    chance, readings = random.Random(3), []
    for simulated in simulate(plant, scenario):
        for reading in simulated.readings:
            readings.insert(len(readings) - chance.choice([0] * 50 + [3, 200]), reading)
            if chance.random() < 0.01:
                readings += [reading, Reading(reading.tag, reading.time + 1e7, 1.0)]
    plant = replace(plant, period=period)
    results = push_all(Reconciler(plant), readings)
    assert any(result.faults for result in results) == diagnosis
    return plant, readings, [result.to_json() for result in results]


@settings(max_examples=6)
@given(data=st.data())
@pytest.mark.parametrize(
    ("name", "period", "diagnosis"),
    [
        ("smn", None, True),
        ("smn", 2.0, True),
        ("smn", 1.0, False),
        ("hen", 1.0, True),
        ("pai-fisher", None, True),
    ],
)
def test_a_snapshot_at_any_point_changes_no_later_result(name, period, diagnosis, data):
    plant, readings, expected = story(name, period, diagnosis)
    cuts = sorted(
        data.draw(st.lists(st.integers(0, len(readings)), min_size=6, max_size=6, unique=True))
    )
    reconciler, results = Reconciler(plant), []
    for start, end in zip([0, *cuts], [*cuts, None], strict=True):
        results += push(reconciler, readings[start:end])
        snapshot, reconciler = reconciler.snapshot(), Reconciler(plant)
        reconciler.restore(snapshot)
    assert [result.to_json() for result in results + reconciler.flush()] == expected


def test_a_snapshot_before_a_scan_without_good_samples_changes_no_sigma():
    plant = splitter(sensors={"D": {"sigma": 1}}, scan={"period": "1s", "grace": "0s"})
    before = scans(range(20), D=5.0) + scan(20, A=112.0, D=5.0)
    before.append(Reading("D", before[-1].time + 1, 0.0, "bad"))
    unbroken, restored = Reconciler(plant), Reconciler(plant)
    assert push(unbroken, before)[-1].outliers
    restored.restore(unbroken.snapshot())
    after = scans(range(22, 25), D=5.0)
    assert push_all(restored, after) == push_all(unbroken, after)


def noisy(times, bias=0.0):
    chance = random.Random(times[0])
    levels = TRUE | {"B": TRUE["B"] + bias}
    return [
        reading
        for second in times
        for reading in scan(second, **{t: v + chance.gauss(0, 1) for t, v in levels.items()})
    ]


def biased_snapshot():
    reconciler = Reconciler(splitter())
    assert push(reconciler, noisy(range(40)) + noisy(range(40, 70), bias=12))[-1].faults
    return reconciler.snapshot()


@pytest.mark.parametrize(
    "edit",
    [
        {"sensors": {"A": {"sigma": 1.2}}},
        {"sensors": {"A2": {"variable": "A", "sigma": 1}}},
        {"estimator": {"horizon": 5}},
        {"estimator": {"horizon": 20, "method": "som"}},
        {"scan": {"period": "1s"}},
        {"variables": {"D": {}}, "equations": {"half": "D = A / 2"}},
    ],
)
def test_an_edited_plant_keeps_its_horizons_and_its_fault(edit):
    reconciler = Reconciler(splitter(**edit))
    reconciler.restore(biased_snapshot())
    first, *_ = push_all(reconciler, noisy(range(70, 73), bias=12))
    assert (first.seq, first.status, first.events) == (70, "degraded", [])
    assert first.faults[0].suspects[0] == "B"
    assert first.variables["A"].sigma < 0.6
    assert values(first)["B"] == pytest.approx(60, abs=2)


def test_a_longer_period_does_not_take_the_results_back_in_time():
    reconciler = Reconciler(splitter(scan={"period": "1m"}))
    before = Reconciler(splitter(scan={"period": "1s", "grace": "0s"}))
    assert seconds(push(before, scans(range(71))))[-1] == 69
    reconciler.restore(before.snapshot())
    results = push_all(reconciler, scans(range(71, 190)))
    assert (seconds(results), results[0].status) == ([70, 120, 180], "ok")


def test_turning_diagnosis_off_ends_its_faults_and_on_again_needs_no_warm_up():
    plain = Reconciler(splitter(diagnosis={"enabled": False}))
    plain.restore(biased_snapshot())
    results = push(plain, noisy(range(70, 85)))
    assert [event.event for event in results[0].events] == ["end"]
    again = Reconciler(splitter())
    again.restore(plain.snapshot())
    results = push(again, noisy(range(85, 95)))
    assert {result.status for result in results} == {"ok"}
    assert max(result.variables["A"].sigma for result in results) < 0.3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: b"", "damaged"),
        (lambda s: s[:-1], "checksum"),
        (lambda s: s[:500] + bytes([s[500] ^ 1]) + s[501:], "checksum"),
        (lambda s: s[:4] + struct.pack(">H", 99) + s[6:], "format 99.*newer release"),
        (lambda s: Reconciler(replace(splitter(), name="other")).snapshot(), "plant 'other'"),
    ],
)
def test_a_snapshot_that_cannot_be_used_is_refused_and_changes_nothing(spoil, message):
    reconciler = Reconciler(splitter())
    push(reconciler, scans(range(5)))
    before = reconciler.snapshot()
    with pytest.raises(InputError, match=message):
        reconciler.restore(spoil(biased_snapshot()))
    assert reconciler.snapshot() == before
