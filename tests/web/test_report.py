"""What the report finds, against figures worked out by hand."""

import math
import tracemalloc

import numpy as np
import pytest

from rdr_stream.engine.result import Fault, GlobalTest, Outlier
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import format_time
from rdr_stream.web.report.buckets import Buckets
from rdr_stream.web.report.digest import MOST_BUCKETS, MOST_EPISODES, Digest
from rdr_stream.web.report.findings import findings
from tests.support.made_results import START, as_block, header, made_result

BALANCED = [100.0, 60.0, 40.0]


def findings_of(plant, results):
    digest = Digest(plant)
    digest.record(as_block(plant, results))
    return findings(digest)


def plant_of(equations, *variables):
    sensors = {name: {"sigma": 1} for name in variables}
    return compile_plant({"name": "p", "sensors": sensors, "equations": equations})


@pytest.mark.parametrize("batch", [1, 7, 1000])
def test_buckets_equal_a_direct_summary_however_rows_arrive(batch):
    rows = np.random.default_rng(0).normal(size=(1000, 2))
    rows[::3, 1] = np.nan
    buckets = Buckets(10, 2)
    for start in range(0, len(rows), batch):
        buckets.add(rows[start : start + batch])
    groups = [rows[start : start + 128] for start in range(0, 1000, 128)]
    everything = slice(None)
    assert buckets.least(everything).tolist() == [np.nanmin(g, axis=0).tolist() for g in groups]
    assert buckets.most(everything).tolist() == [np.nanmax(g, axis=0).tolist() for g in groups]
    assert np.allclose(buckets.mean(everything), [np.nanmean(g, axis=0) for g in groups])


def test_a_node_s_imbalance_before_and_after():
    plant = header()
    readings = [[103.0, 60.0, 40.0], [100.0, 60.0, 44.0], [100.0, None, 40.0]]
    results = [made_result(plant, n, each, BALANCED) for n, each in enumerate(readings)]
    (balance,) = findings_of(plant, results)["balances"]
    assert balance["trend"]["sensors"][0]["measured"] == [3.0, -4.0, 0.0]
    assert balance["before"] == pytest.approx(math.sqrt(25 / 3))
    assert (balance["mean"], balance["after"], balance["scale"]) == (-1 / 3, 0.0, 100.0)


def test_a_global_test_without_redundancy_does_not_count_as_passed():
    plant = header()
    tests = [GlobalTest(0, 0, 0, True), GlobalTest(1, 1, 3.84, True), GlobalTest(9, 1, 3.84, False)]
    results = [made_result(plant, n, global_test=test) for n, test in enumerate(tests)]
    assert findings_of(plant, results)["global_tests"] == {"passed": 1, "run": 2}


def test_nonlinear_imbalance_leaves_out_inequalities_and_unknown_values():
    plant = plant_of({"area": "a * b = 12", "cap": "a <= 9"}, "a", "b")
    results = [
        made_result(plant, 0, [3.0, 5.0], [3.0, 4.0]),
        made_result(plant, 1, [None, 5.0], [None, 5.0]),
    ]
    (balance,) = findings_of(plant, results)["balances"]
    assert (balance["name"], balance["before"], balance["after"]) == ("area", 3.0, 0.0)


def test_a_tank_s_imbalance_is_its_rate_less_its_net_inflow():
    plant = plant_of({"level": "der(V) = a - b"}, "V", "a", "b")
    digest = Digest(plant)
    for n in range(6):
        result = made_result(plant, n, [2.0 * n, 5.0, 3.5], [2.0 * n, 5.0, 3.0])
        digest.record(as_block(plant, [result]))
    (balance,) = findings(digest)["balances"]
    assert balance["trend"]["sensors"][0]["measured"][1:] == [0.5] * 5
    assert (balance["before"], balance["after"]) == (0.5, 0.0)


def test_a_lasting_offset_outranks_one_wild_sample_and_a_fault_outranks_both():
    plant = header()
    fault = Fault("frozen", ["FI-3"], None, format_time(START + 95))
    results = [
        made_result(plant, n, [100.0, 63.0, 40.0], BALANCED, faults=[fault] * (n >= 95))
        for n in range(1, 100)
    ]
    wild = [Outlier("FI-1", "", 1e6, 1e6)]
    results.insert(0, made_result(plant, 0, [1e6, 63.0, 40.0], BALANCED, outliers=wild))
    first, second, third = findings_of(plant, results)["sensors"]
    assert (first["tag"], first["faults"]) == ("FI-3", {"frozen": 0.05})
    assert (second["tag"], second["offset_sigmas"]) == ("FI-2", 3.0)
    assert (third["tag"], third["outliers"], third["offset"]) == ("FI-1", 1, 0.0)


def test_a_slow_sensor_s_outlier_is_no_offset_while_it_stays_the_newest_reading():
    plant = header()
    digest = Digest(plant)
    for n, reading in enumerate([900.0, 900.0, 900.0, 101.0]):
        outliers = [Outlier("FI-1", "", 900.0, 800.0)] * (n == 0)
        result = made_result(plant, n, [reading, 60.0, 40.0], BALANCED, outliers=outliers)
        digest.record(as_block(plant, [result]))
    first = findings(digest)["sensors"][0]
    assert (first["tag"], first["offset"]) == ("FI-1", 1.0)


def test_a_long_run_hides_no_outlier_gap_failure_or_fault():
    plant, scans = header(), 20_000
    special = {
        4001: {"outliers": [Outlier("FI-1", "", 180.0, 80.0)]},
        4002: {"outliers": [Outlier("FI-1", "", 30.0, -70.0)]},
        9000: {"measured": [100.0, None, 40.0]},
        12_000: {"status": "failed", "reason": "no way"},
        15_001: {"faults": [Fault("leak", ["header"], 7.0, format_time(START + 15_001))]},
    }

    def results():
        for n in range(scans):
            flapping = [] if n % 4 else [Fault("bias", ["FI-3"], 2.0, format_time(START + n))]
            usual = {"measured": BALANCED, "values": BALANCED, "faults": flapping}
            yield made_result(plant, n, **(usual | special.get(n, {})))

    found = findings_of(plant, results())

    span = found["span"]
    assert MOST_BUCKETS / 2 < len(found["start"]) <= MOST_BUCKETS
    (sensor,) = next(each for each in found["trends"] if each["variable"] == "F1")["sensors"]
    assert (sensor["outlier"][4001 // span], sensor["outlier_least"][4002 // span]) == (180, 30)
    gaps = {each["tag"]: each["gaps"] for each in found["sensors"]}
    assert gaps == {"FI-1": [], "FI-2": [[9000 // span] * 2], "FI-3": []}
    assert (found["failed"], found["first_failure"]) == ([[12_000 // span] * 2], "no way")
    assert len(found["faults"]) <= MOST_EPISODES
    assert [e.count for e in found["faults"] if e.kind == "leak"] == [1]
    assert sum(e.count for e in found["faults"] if e.kind == "bias") == scans // 4


def test_memory_does_not_grow_with_the_run():
    plant = header()
    digest, block = Digest(plant), as_block(plant, [made_result(plant, 0)] * 1000)
    tracemalloc.start()
    held = []
    for scans in (2000, 18_000):
        for _ in range(scans // 1000):
            digest.record(block)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 18_000
