"""Totals for periods: their uncertainty, their gaps, and sheets that close."""

import csv
from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from benchmarks.engineering_cases import in_one_block
from rdr_stream.engine.engineering.closing import close
from rdr_stream.formats.totals_sheet import sheet_csv
from tests.support.engineering import plant, readings, run, sheets

HEADER = """
variables.c.unit = "kg/s"
parameters.vent = 1.2
sensors = { a = { sigma = 1, unit = "t/h" }, b = { sigma = 1, unit = "t/h" }, c.sigma = 0.1 }
nodes."=split" = { in = ["a"], out = ["b", "c", "vent"] }
kpis.heat = { equation = "a / 2", unit = "MW" }
periods.day = { every = "1d", start = "06:00", time_zone = "Europe/Berlin" }
"""
FLOWS = {"b": 22.8, "c": 10.0}


@pytest.mark.parametrize(
    ("first", "hours"), [("2026-03-28T06:00+01", 23), ("2026-10-24T06:00+02", 25)]
)
def test_a_day_is_as_long_as_the_clock_makes_it(first, hours):
    start = datetime.fromisoformat(first).timestamp()
    results = run(HEADER, {"a": [60.0] * 30, **FLOWS}, 3600, start)
    assert [k for k, result in enumerate(results) if result.totals] == [hours]
    (sheet,) = sheets(results)
    assert (sheet.end, sheet.coverage) == (results[hours].time, 1)
    totals = {name: (t.value, t.unit) for name, t in (sheet.variables | sheet.kpis).items()}
    expected = {"a": (60, "t"), "b": (22.8, "t"), "c": (36_000, "kg"), "heat": (30, "MWh")}
    assert totals == {name: (approx(v * hours), unit) for name, (v, unit) in expected.items()}
    node = sheet.nodes["=split"]
    assert (node.outflow, node.loss, node.imbalance) == approx((60 * hours, 0, 0), abs=1e-6)


def test_a_total_tells_how_much_of_its_period_had_data():
    silent = [None if 36 < k < 72 or 140 < k < 440 else 1 for k in range(600)]
    columns = {tag: [each and v for each in silent] for tag, v in {"a": 60, **FLOWS}.items()}
    found = sheets(run(HEADER, columns, 600))
    assert [sheet.coverage for sheet in found] == approx([104 / 144, 0, 0, 136 / 144], abs=1e-6)
    assert [sheet.variables["a"].value for sheet in found] == [
        approx(1040),
        None,
        None,
        approx(1360),
    ]


def test_scans_that_straddle_the_end_are_split():
    ramp = 60 + np.arange(220.0) / 10
    text = (
        "estimator.horizon = 1\ndiagnosis.enabled = false\nsensors.a = { sigma = 1, unit = 't/h' }"
    )
    (sheet,) = sheets(run(text + "\n" + HEADER.splitlines()[-1], {"a": ramp}, 420))
    assert sheet.variables["a"].value == approx(24 * (60 + 86400 / 420 / 20), rel=1e-6)


@pytest.mark.parametrize(("standing", "widest"), [(0.98, 24), (0.0, 12)])
def test_a_totals_interval_respects_standing_errors_and_lets_noise_average(standing, widest):
    rng, errors, sigmas, made = np.random.default_rng(1), [], [], plant(HEADER)
    for _ in range(30):
        noise = (1 - standing**2) ** 0.5 * rng.normal(size=(3, 289))
        a, b, c = standing * rng.normal(size=(3, 1)) + noise
        columns = {"a": 60 + a, "b": 22.8 + b, "c": 10 + c / 10}
        total = sheets(in_one_block(made, readings(columns, 300)))[0]
        errors.append(total.variables["a"].value - 1440)
        sigmas.append(total.variables["a"].sigma)
    assert np.mean(np.abs(errors) <= 1.96 * np.array(sigmas)) >= 0.9
    assert np.mean(sigmas) < widest


def test_closing_is_least_squares_unless_the_loss_is_significant():
    tank, sigmas, free = np.array([[1.0, -1, -1]]), np.array([2.0, 2, 1]), np.full(3, -np.inf)

    def closed(given, leaking=False, floors=free):
        return close(tank, np.zeros(1), (np.array(given), sigmas, floors), np.array([leaking]))

    values, narrowed = closed([104.5, 90, 10])
    assert values == approx([102.5, 92, 10.5])
    assert narrowed**2 == approx(sigmas**2 - sigmas**4 / 9)
    assert closed([110.0, 90, 10])[0] == approx([110, 90, 10])
    assert closed([104.5, 90, 10], leaking=True)[0] == approx([104.5, 90, 10])
    assert closed([5.0, 0, 10 - 1], floors=np.array([0, 0, -np.inf]))[0] == approx([8.2, 0, 8.2])


def test_the_sheet_as_csv_keeps_names_as_text():
    found = sheets(run(HEADER, {"a": [60.0] * 25, **FLOWS}, 3600))
    rows = {(r["name"], r["item"]): r for r in csv.DictReader(sheet_csv(found).splitlines())}
    assert float(rows["a", "total"]["value"]) == approx(1440)
    assert (rows["'=split", "loss"]["value"], rows["'=split", "loss"]["unit"]) == ("0.0", "t")
