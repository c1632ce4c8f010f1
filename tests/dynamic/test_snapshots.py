"""A snapshot changes no later result, and an edited plant keeps what still applies."""

from functools import cache
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdr_stream import Reconciler
from tests.support.dynamic_plants import GRAVITY, HEADER, LEVEL, TANK, frozen, offset, sensors
from tests.support.streams import push_all

CASES = {
    "a bias that comes and goes": (HEADER, offset("Fout", 2.0, 15, 40)),
    "a frozen level": (TANK.but(scan={"period": "2s"}), frozen("V", 20, 45)),
    "a constant": (GRAVITY.but(estimator={"method": "som", "horizon": 4}), offset("h2", 0.3, 30)),
    "the published method": (LEVEL.but(diagnosis={"enabled": False}), offset("h", 1.0, 20, 22)),
    "failed scans": (
        GRAVITY.but(variables={"h1": {}, "h2": {}, "F12": {}, "cv": {"constant": True}}),
        offset("h2", -10.0, 0, 4),
    ),
}


@cache
def unbroken(case):
    """Return plant, readings and results, and the snapshot and count before each reading."""
    rig, spoil = CASES[case]
    plant, (readings, _) = rig.plant(), rig.readings(65, spoil=spoil)
    reconciler, results, marks = Reconciler(plant), [], []
    for reading in readings:
        marks.append((reconciler.snapshot(), len(results)))
        results += reconciler.push(reading)
    return plant, readings, [each.to_json() for each in results + reconciler.flush()], marks


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(share=st.integers(0, 999))
def test_restoring_at_any_reading_changes_no_later_result(case, share):
    plant, readings, results, marks = unbroken(case)
    at = share * len(readings) // 1000
    snapshot, done = marks[at]
    restored = Reconciler(plant)
    restored.restore(snapshot)
    assert [each.to_json() for each in push_all(restored, readings[at:])] == results[done:]


def test_restarts_all_through_a_fault_change_nothing():
    plant, readings, results, _ = unbroken("a bias that comes and goes")
    reconciler, found = Reconciler(plant), []
    for reading in readings:
        if (new := reconciler.push(reading)) and new[0].seq % 3:
            found += new
        elif new:
            reconciler.restore(reconciler.snapshot())
            found += new
    assert [each.to_json() for each in found + reconciler.flush()] == results
    assert sum(b'"event":' in result for result in results) >= 2


@pytest.mark.parametrize(
    "edit",
    [
        {"sensors": sensors(Fout=0.2, h=0.02, Fin=0.25)},
        {"estimator": {"horizon": 4, "method": "welsch"}},
        {"variables": {"net": {}, "area": {"constant": True}},
         "equations": {"tank": "area * der(h) = net", "net": "net = Fin - Fout"}},
    ],
)  # fmt: skip
def test_an_edited_plant_keeps_its_values_its_constants_and_its_faults(edit):
    readings, _ = LEVEL.readings(115, spoil=offset("Fout", 1.5, 75))
    before = Reconciler(LEVEL.plant())
    last = [result for reading in readings[:300] for result in before.push(reading)][-1]
    after = Reconciler(LEVEL.but(**edit).plant())
    after.restore(before.snapshot())
    for result in push_all(after, readings[300:]):
        assert result.status == "degraded" and not result.events
        assert result.faults[0].size == pytest.approx(1.5, rel=0.2)
        assert result.faults[0].since == last.faults[0].since
        assert result.variables["area"].value == pytest.approx(35, rel=0.05)


@pytest.mark.parametrize("enabled", [True, False])
def test_diagnosis_may_be_switched_at_a_restart(enabled):
    readings, truths = HEADER.readings(40)
    before = Reconciler(HEADER.but(diagnosis={"enabled": not enabled}).plant())
    push_all(before, readings[:100])
    after = Reconciler(HEADER.but(diagnosis={"enabled": enabled}).plant())
    after.restore(before.snapshot())
    for result, truth in zip(push_all(after, readings[100:]), truths[20:], strict=True):
        assert result.status == "ok"
        assert result.variables["V"].value == pytest.approx(truth["V"], abs=1.0)


def test_a_window_in_format_1_goes_on_exactly():
    rig = LEVEL.but(diagnosis={"enabled": False})
    readings, restored = rig.readings(30)[0], Reconciler(rig.plant())
    restored.restore((Path(__file__).with_name("stored") / "window.1.snapshot").read_bytes())
    found, expected = push_all(restored, readings[61:]), push_all(Reconciler(rig.plant()), readings)
    for ours, theirs in zip(found, expected[-len(found) :], strict=True):
        assert (ours.seq, ours.status) == (theirs.seq, "ok")
        for name, estimate in theirs.variables.items():
            assert ours.variables[name].value == pytest.approx(estimate.value, rel=1e-6)


def test_a_constant_and_a_fault_in_format_1_are_kept():
    readings, restored = (
        LEVEL.readings(130, spoil=offset("Fout", 1.5, 75))[0],
        Reconciler(LEVEL.plant()),
    )
    restored.restore((Path(__file__).with_name("stored") / "fault.1.snapshot").read_bytes())
    for result in push_all(restored, readings[301:]):
        (fault,) = result.faults
        assert (result.status, result.events, fault.suspects[0]) == ("degraded", [], "Fout")
        assert fault.size == pytest.approx(1.5, rel=0.2)
        assert result.variables["area"].value == pytest.approx(35, rel=0.05)
