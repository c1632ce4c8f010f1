"""Totalisers: rollovers, resets, glitches and gaps give no false flow."""

import numpy as np
import pytest
from pytest import approx

from tests.support.engineering import run, sheets, values

PLANT = """
sensors.FQ = { variable = "F", unit = "m3", accuracy = "0.5%", totaliser = true, rollover = 1e6 }
sensors.FI = { variable = "G", unit = "m3/h", sigma = 1 }
nodes.pipe = { in = ["F"], out = ["G"] }
periods.all = { every = "2h", start = "05:00" }
"""
RATE, SCANS = 60.3, 121
PASSED = np.arange(SCANS) * RATE / 60
LATER = np.arange(SCANS) >= 50
METER = RATE + np.random.default_rng(0).normal(0, 1, SCANS)


def measured(results):
    return np.array([result.sensors["FQ"].measured for result in results], float)


@pytest.mark.parametrize(
    "counts",
    [
        (999_950 + PASSED) % 1e6,
        np.where(LATER, PASSED - PASSED[50], 700_000 + PASSED),
        np.where(LATER, PASSED - PASSED[50], 999_000 + PASSED),
        np.where(LATER, PASSED - PASSED[50], PASSED),
        np.where(LATER, 500_000, 0) + PASSED,
        np.where(np.arange(SCANS) == 50, 0, 1234 + PASSED),
        np.where(np.arange(SCANS) == 50, 900_000, 1234 + PASSED),
        [None if 50 <= k < 80 else (999_940 + count) % 1e6 for k, count in enumerate(PASSED)],
    ],
    ids=["rollover", "reset", "near-top", "low", "preset", "dropout", "spike", "gap"],
)
def test_a_counters_jump_is_no_flow_and_no_fault(counts):
    results = run(PLANT, {"FQ": counts, "FI": METER})
    assert np.nanmax(np.abs(measured(results) - RATE)) < 1e-6
    assert values(results, "F") == approx(RATE, abs=3)
    assert not any(result.faults for result in results)
    total = sheets(results)[0].variables["F"]
    assert (total.value, total.unit, total.coverage) == (approx(2 * RATE, abs=0.02), "m3", 1)


def test_a_start_after_a_creep_is_believed_and_counted():
    counts = np.cumsum(np.where(LATER, 1.005, 0.001))
    results = run(PLANT, {"FQ": counts, "FI": np.where(LATER, RATE, 0.06)})
    assert measured(results)[51:] == approx(RATE)
    assert sheets(results)[0].variables["F"].value == approx(counts[-1] - counts[0], abs=0.05)


def test_a_counter_in_whole_units_raises_no_fault():
    flow = 0.71 * METER
    results = run(PLANT, {"FQ": np.floor(0.71 * PASSED), "FI": flow})
    assert not any(result.faults for result in results)
    assert values(results, "F")[20:] == approx(0.71 * RATE, abs=3)


def test_counts_of_energy_give_power():
    text = """
    variables.P.unit = "MW"
    sensors.E = { variable = "P", unit = "kWh", sigma = "1%", totaliser = true }
    periods.hour.every = "1h"
    """
    results = run(text, {"E": 50.5 * np.arange(62)})
    assert results[-1].variables["P"].value == approx(3.03)
    total = sheets(results)[0].variables["P"]
    assert (total.value, total.unit) == (approx(3.03), "MWh")
