"""The metrics tell what the real engine did, in a form that Prometheus accepts."""

import re
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from prometheus_client import generate_latest

from rdr_stream import Reconciler
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.engine.reading import Reading, Readings
from rdr_stream.plant.load import compile_plant
from tests.support.programs import need

START = 1_772_352_000.0
ODD_TAG = 'F"3\\n} 1 # <b>°'
FLOWS = {"F1": 100.0, "F2": 60.0, ODD_TAG: 40.0}


def header(name="header", first_tag="F1"):
    sensors = {
        first_tag: {"variable": "F1", "sigma": 1},
        "F2": {"sigma": 1},
        ODD_TAG: {"variable": "F3", "sigma": 1},
    }
    nodes = {"split": {"in": ["F1"], "out": ["F2", "F3"]}}
    kpis = {"yield": {"equation": "F2 / F1"}, "none": {"equation": "log(F2 - F1)"}}
    table = {"name": name, "sensors": sensors, "nodes": nodes, "kpis": kpis}
    return Reconciler(compile_plant(table))


def feed(metrics, reconciler, scans, errors=None):
    """Push the true flows, which wobble together, plus `errors`; record and return the results."""
    plant = metrics.watch(reconciler)
    rows = [
        (reconciler.tags.get(tag, -1), START + scan, flow * wobble + (errors or {}).get(tag, 0.0))
        for scan in scans
        for wobble in [1 + 0.002 * (scan % 3 - 1)]
        for tag, flow in FLOWS.items()
    ]
    tags, times, values = map(np.array, zip(*rows, strict=True))
    readings = Readings(tags, times.astype(float), values, np.zeros(len(rows), np.int8))
    blocks = list(filter(len, (reconciler.push_block(readings), reconciler.flush_block())))
    for results in blocks:
        plant.record(results)
    return [result for results in blocks for result in results]


def series(metrics, name, by, **wanted):
    """Map the label `by` to the value, for the samples of `name` that have the wanted labels."""
    return {
        sample.labels.get(by): sample.value
        for family in metrics.registry.collect()
        for sample in family.samples
        if sample.name == name and wanted.items() <= sample.labels.items()
    }


def value(metrics, name, **labels):
    return metrics.registry.get_sample_value(name, labels)


def test_a_kpi_has_series_while_it_has_a_value():
    metrics = Metrics()
    last = feed(metrics, header(), range(3))[-1].kpis["yield"]
    assert series(metrics, "rdr_kpi", "kpi") == {"yield": pytest.approx(0.6, abs=1e-3)}
    assert series(metrics, "rdr_kpi_sigma", "kpi") == {"yield": last.sigma}


def test_counters_start_at_zero_and_no_gauge_guesses_before_the_first_result():
    metrics = Metrics()
    metrics.watch(header())
    assert list(series(metrics, "rdr_readings_total", "outcome").values()) == [0] * 7
    assert list(series(metrics, "rdr_scans_total", "status").values()) == [0] * 5
    assert series(metrics, "rdr_reloads_total", "outcome") == {"ok": 0, "failed": 0}
    assert value(metrics, "rdr_last_result_timestamp_seconds", plant="header") == 0
    assert series(metrics, "rdr_faults", "kind") == {}


def test_readings_are_counted_by_outcome_and_a_message_adds_no_series():
    metrics, reconciler = Metrics(max_sensors=10), header()
    feed(metrics, reconciler, range(20))
    reconciler.push(Reading("intruder", START + 20, 1.0))
    reconciler.push(Reading("F1", START + 20, float("nan")))
    counts = series(metrics, "rdr_readings_total", "outcome", plant="header")
    assert +Counter(counts) == {"accepted": 60, "unknown_tag": 1, "invalid": 1}
    assert b"intruder" not in generate_latest(metrics.registry)


def test_an_outlier_shows_on_its_plant_and_its_sensor():
    metrics, reconciler = Metrics(max_sensors=10), header()
    results = feed(metrics, reconciler, range(19)) + feed(metrics, reconciler, [19], {"F2": 30})
    statuses = series(metrics, "rdr_scans_total", "status")
    assert +Counter(statuses) == Counter(result.status for result in results)
    assert value(metrics, "rdr_outliers_total", plant="header") == 1
    assert series(metrics, "rdr_sensor_outliers_total", "tag") == {"F1": 0, "F2": 1, ODD_TAG: 0}
    assert series(metrics, "rdr_sensor_state", "state", tag="F2") == {"outlier": 1}
    assert +Counter(series(metrics, "rdr_sensors", "state")) == {"ok": 2, "outlier": 1}
    assert value(metrics, "rdr_sensor_measured", plant="header", tag="F2") == 90
    assert series(metrics, "rdr_sensor_reconciled", "tag") == pytest.approx(FLOWS, abs=0.2)
    assert value(metrics, "rdr_last_scan_timestamp_seconds", plant="header") == START + 19
    # The 95% point of chi-squared with one degree of freedom.
    assert value(metrics, "rdr_global_test_limit", plant="header") == pytest.approx(3.841, abs=1e-3)


def test_a_fault_shows_while_it_lasts():
    metrics, reconciler = Metrics(), header()
    feed(metrics, reconciler, range(30))
    assert sum(series(metrics, "rdr_faults", "kind").values()) == 0
    feed(metrics, reconciler, range(30, 90), {"F2": 12})
    assert +Counter(series(metrics, "rdr_faults", "kind")) == {"bias": 1}
    feed(metrics, reconciler, range(90, 200))
    assert sum(series(metrics, "rdr_faults", "kind").values()) == 0


def test_readings_that_never_balance_fail_the_global_test():
    metrics = Metrics()
    results = feed(metrics, header(), range(3), {"F2": 4})
    failed = sum(not result.global_test.passed for result in results)
    assert value(metrics, "rdr_global_test_failures_total", plant="header") == failed > 0
    statistic = value(metrics, "rdr_global_test_statistic", plant="header")
    assert statistic == results[-1].global_test.statistic


def test_counters_carry_on_through_a_reload_that_renames_a_tag():
    metrics = Metrics(max_sensors=10)
    feed(metrics, header(), range(5))
    reloaded = header(first_tag="FI-101")
    metrics.watch(reloaded)
    reloaded.push(Reading("FI-101", START + 5, 100.0))
    reloaded.push(Reading("F2", START + 5, 60.0))
    assert value(metrics, "rdr_readings_total", plant="header", outcome="accepted") == 17
    assert sum(series(metrics, "rdr_scans_total", "status").values()) == 5
    assert series(metrics, "rdr_sensor_measured", "tag").keys() == {"F2", ODD_TAG}


def test_a_plant_that_moves_away_takes_its_series_with_it():
    metrics = Metrics(max_sensors=10)
    for name in ("stays", "moves"):
        feed(metrics, header(name), range(2))
    metrics.forget("moves")
    assert b"moves" not in generate_latest(metrics.registry)
    assert series(metrics, "rdr_plant_up", "plant") == {"stays": 1}
    assert value(metrics, "rdr_plants") == 1


@pytest.mark.parametrize(("cap", "of_a", "of_b"), [(0, 0, 0), (2, 2, 0), (4, 3, 1), (99, 3, 3)])
def test_sensor_series_stop_at_the_cap(cap, of_a, of_b):
    metrics = Metrics(max_sensors=cap)
    for name in ("b", "a"):
        feed(metrics, header(name), range(2))
    assert list(series(metrics, "rdr_sensor_measured", "tag", plant="a")) == list(FLOWS)[:of_a]
    assert list(series(metrics, "rdr_sensor_measured", "tag", plant="b")) == list(FLOWS)[:of_b]
    assert value(metrics, "rdr_sensors_over_cap") == 6 - of_a - of_b


def test_a_failed_plant_is_down_until_its_next_result():
    metrics, reconciler = Metrics(), header()
    metrics.watch(reconciler).failed()
    assert value(metrics, "rdr_plant_up", plant="header") == 0
    feed(metrics, reconciler, range(1))
    assert value(metrics, "rdr_plant_up", plant="header") == 1
    assert value(metrics, "rdr_plant_failures_total", plant="header") == 1


def test_histograms_count_batches_and_never_go_back():
    metrics = Metrics()
    plant = metrics.watch(header())
    plant.solved(0.004, scans=4)
    plant.solved(0.5, scans=0)
    buckets = series(metrics, "rdr_solve_duration_seconds_bucket", "le")
    assert (buckets["0.0005"], buckets["0.001"], buckets["+Inf"]) == (0, 4, 4)
    assert value(metrics, "rdr_plant_busy_seconds_total", plant="header") == pytest.approx(0.504)
    for _ in range(3):
        metrics.delayed(2.0)
    metrics.delayed(-60.0)
    assert value(metrics, "rdr_result_delay_seconds_sum") == 6
    assert value(metrics, "rdr_result_delay_seconds_count") == 4


@pytest.fixture
def exposition():
    metrics = Metrics(max_sensors=10)
    feed(metrics, header('a "plant"'), range(12))
    metrics.set_lag({"readings": 3})
    return generate_latest(metrics.registry).decode()


def test_promtool_accepts_the_metrics_whatever_a_tag_is_called(exposition):
    lint = subprocess.run(
        [need("promtool"), "check", "metrics"], input=exposition.encode(), capture_output=True
    )
    assert (lint.returncode, lint.stderr) == (0, b"")


def test_the_metrics_page_lists_exactly_what_is_served(exposition):
    page = (Path(__file__).parents[2] / "docs/metrics.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(rdr_\w+)`", page, re.MULTILINE)
    assert sorted(listed) == sorted(re.findall(r"^# TYPE (rdr_\w+)", exposition, re.MULTILINE))
