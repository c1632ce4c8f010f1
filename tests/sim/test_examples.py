"""Signals, totalisers, tanks and lab results, on the example plants."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream.errors import InputError
from rdr_stream.plant.load import compile_plant

EXAMPLES = Path(__file__).parents[2] / "examples"
EXACT = {"noise": 0, "zero": 0}


def series(plant, scans, **scenario):
    """Return each tag's readings and each variable's true values."""
    columns = {}
    for readings, truth in simulate(plant, {"scans": scans, **scenario}):
        pairs = [(reading.tag, reading.value) for reading in readings]
        pairs += zip((variable.name for variable in plant.variables), truth.values, strict=True)
        for name, value in pairs:
            columns.setdefault(name, []).append(value)
    return {name: np.array(column) for name, column in columns.items()}


@pytest.fixture(scope="module")
def farm():
    return find_plant(EXAMPLES / "tank-farm.toml")


def test_a_standby_pump_takes_over_the_flow_and_a_stopped_one_ends_it(farm):
    switches = [
        {"signals": ["pump_a", "pump_b"], "start": 2, "end": 4},
        {"signals": ["pump_a"], "start": 6},
    ]
    run = series(farm, 8, switches=switches)
    assert run["P-1A.RUN"].tolist() == [1, 1, 0, 0, 1, 1, 0, 0]
    assert run["P-1B.RUN"].tolist() == [0, 0, 1, 1, 0, 0, 0, 0]
    assert run["line_a"] == approx(40 * run["P-1A.RUN"], abs=1e-6)
    assert run["line_b"] == approx(40 * run["P-1B.RUN"], abs=1e-6)
    assert run["dispatch"] == approx(run["line_a"] + run["line_b"], abs=1e-6)


def test_the_counters_account_for_what_a_tank_gains_and_leaks(farm):
    run = series(
        farm,
        25,
        meters=EXACT,
        moves=[{"kind": "wander", "share": 0.1}],
        faults=[{"kind": "leak", "node": "storage", "size": 0.6}],
    )
    gained = run["V1"] - run["V1"][0]
    assert np.ptp(gained) > 0.5
    assert run["FQ-1"] - run["FQ-2"] - 0.6 * np.arange(25) / 12 == approx(gained, abs=1e-4)


def test_a_counter_rolls_over_is_reset_and_goes_on_while_it_is_silent(farm):
    habits = {"FQ-1": {"count": 999_995}, "FQ-3": {"resolution": 5}}
    faults = [
        {"kind": "reset", "sensor": "FQ-2", "start": 3},
        {"kind": "dead", "sensor": "FQ-1", "start": 3, "end": 5},
    ]
    run, step = series(farm, 6, meters=EXACT, sensors=habits, faults=faults), 40 / 12
    assert run["FQ-1"] == approx([999_995, 999_995 + step, 2 * step - 5, 5 * step - 5], abs=1e-3)
    assert run["FQ-2"] == approx(step * np.array([0, 1, 2, 0, 1, 2]), abs=1e-3)
    assert run["FQ-3"][[0, 1, 2, 4, 5]].tolist() == [0, 0, 5, 10, 15]
    with pytest.raises(InputError, match="only a totaliser"):
        series(farm, 1, faults=[{"kind": "reset", "sensor": "LI-1"}])


def test_an_assay_arrives_four_hours_after_the_time_that_it_bears():
    plant = find_plant(EXAMPLES / "flotation.toml")
    scans = list(simulate(plant, {"scans": 125}))
    assays = [
        (truth.scan, each) for sent, truth in scans for each in sent if each.tag == "LAB-FEED"
    ]
    assert [scan for scan, _ in assays] == [24, 72, 120]
    for scan, reading in assays:
        sampled = scans[scan - 24].truth
        assert (reading.time, reading.value) == (sampled.time, sampled.measured[3])


def test_a_bypassed_meter_reads_nothing_while_the_flow_goes_on():
    plant = compile_plant(
        {
            "name": "p",
            "signals": {"bypass": {}},
            "variables": {"a": {"guess": 50}},
            "sensors": {
                "m1": {"variable": "a", "sigma": 1, "out_when": "bypass"},
                "b": {"sigma": 1},
            },
            "nodes": {"pipe": {"in": ["a"], "out": ["b"]}},
        }
    )
    run = series(plant, 3, meters=EXACT, switches=[{"signals": ["bypass"], "start": 2}])
    assert run["bypass"].tolist() == [0, 0, 1]
    assert (run["m1"], run["a"]) == (approx([50, 50, 0], abs=0.1), approx([50] * 3, abs=0.1))


def test_the_steam_cycle_keeps_its_balances_as_the_load_wanders():
    plant = find_plant(EXAMPLES / "steam-cycle.toml")
    scenario = {"scans": 20, "moves": [{"kind": "wander", "share": 0.03}]}
    values = np.array([truth.values for _, truth in simulate(plant, scenario)])
    assert np.ptp(values[:, 0]) > 1
    assert max(np.abs(plant.balances.evaluate(row)[0]).max() for row in values) < 1e-3
