"""Plant files and snapshots, as each released format stored them, must keep opening.

stored/NAME.csv holds a run in which a sensor has gone wrong, and NAME.N.snapshot the state in
format N after the first two thirds of its readings, in the middle of a scan.
"""

import csv
from pathlib import Path

import pytest

from rdr_stream import Reading, Reconciler, load_plant
from tests.support.streams import push, push_all

STORED = Path(__file__).with_name("stored")
STORED_FORMATS = sorted({path.suffixes[0][1:] for path in STORED.glob("*.snapshot")})


def run_of(name):
    with (STORED / f"{name}.csv").open(newline="") as file:
        (_, *tags), *rows = csv.reader(file)
    readings = [
        Reading(tag, float(time), float(value))
        for time, *values in rows
        for tag, value in zip(tags, values, strict=True)
    ]
    cut = 2 * len(readings) // 3 + 1
    return load_plant(STORED / f"{name}.toml"), readings[:cut], readings[cut:]


def outline(result):
    faults = [(fault.kind, fault.suspects) for fault in result.faults]
    return result.seq, result.time, result.status, faults, result.events


@pytest.mark.parametrize("number", STORED_FORMATS)
@pytest.mark.parametrize("name", ["linear", "nonlinear", "dynamic"])
def test_a_stored_snapshot_goes_on_like_an_unbroken_run(name, number):
    plant, before, after = run_of(name)
    unbroken, restored = Reconciler(plant), Reconciler(plant)
    push(unbroken, before)
    restored.restore((STORED / f"{name}.{number}.snapshot").read_bytes())
    found, expected = push_all(restored, after), push_all(unbroken, after)
    assert found[0].faults
    assert [*map(outline, found)] == [*map(outline, expected)]
    # Its tags' pasts begin anew, so it is less sure at first.
    if (name, number) == ("dynamic", "1"):
        for ours, theirs in zip(found, expected, strict=True):
            for variable, same in ours.variables.items():
                other = theirs.variables[variable]
                assert same.value == pytest.approx(other.value, abs=3 * same.sigma)
        return
    # Format 1 held nothing of what is learned of the meters, so it goes on as a new start would.
    near, alike = (1.0, 0.25) if number == "1" else (0.01, 0.01)
    # Before format 5 an input's forecast was chosen otherwise, and the stored choice goes on.
    if name == "dynamic" and int(number) < 5:
        near, alike = 1.0, 0.3
    for ours, theirs in zip(found, expected, strict=True):
        for variable, estimate in theirs.variables.items():
            same = ours.variables[variable]
            assert same.value == pytest.approx(estimate.value, abs=near * estimate.sigma)
            assert same.sigma == pytest.approx(estimate.sigma, rel=alike)
