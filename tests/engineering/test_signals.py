"""Equipment that stops: flows that are zero, and sensors that are out."""

import numpy as np
import pytest
from pytest import approx

from benchmarks.engineering_cases import START, reconcile
from rdr_stream import Reading, Reconciler
from tests.support.engineering import plant, readings, run, values

PUMPS = """
signals = { a.tag = "A.RUN", b = { tag = "B.RUN", stale_after = "10m" }, bypass = {} }
variables = { A.zero_when = "not a", B.zero_when = "not b" }
sensors = { A.sigma = 1, B.sigma = 1, out = { sigma = 1, out_when = "bypass" }, far.sigma = 1 }
nodes.header = { in = ["A", "B"], out = ["out"] }
nodes.line = { in = ["out"], out = ["far"] }
"""


def swaps(scans=300, seed=0):
    """A gives 100 and B 80. Between two swaps both run."""
    rng, k = np.random.default_rng(seed), np.arange(scans)
    a, b = (k % 100 < 40) | (k % 100 >= 80), (k % 100 >= 40) & (k % 100 < 90)
    truth = {"A": 100.0 * a, "B": 80.0 * b, "out": 100.0 * a + 80 * b, "far": 100.0 * a + 80 * b}
    read = {tag: np.where(flow, flow, 4) + rng.normal(size=scans) for tag, flow in truth.items()}
    return truth, read | {"A.RUN": a, "B.RUN": b}


@pytest.mark.parametrize("settings", ["", "diagnosis.enabled = false\n"])
def test_a_swap_is_no_fault_and_flows_are_right_at_once(settings):
    truth, columns = swaps()
    results = run(settings + PUMPS, columns)
    assert not any(result.faults for result in results)
    assert {result.status for result in results[20:]} <= {"ok", "warming_up"}
    for name in ("A", "B", "out"):
        assert values(results, name) == approx(truth[name], abs=3)
        assert not values(results, name)[truth[name] == 0].any()
    stopped = results[30]
    assert (stopped.sensors["B"].state, stopped.variables["B"].sigma) == ("off", 0)
    assert stopped.sensors["B"].measured == columns["B"][30]


def test_a_sensor_that_is_out_is_passed_over_and_its_flow_goes_on():
    bypassed = (np.arange(60) >= 20) & (np.arange(60) < 40)
    columns = {"A": 100, "B": 4, "far": 100, "A.RUN": 1, "B.RUN": 0}
    results = run(PUMPS, columns | {"out": np.where(bypassed, 12, 100), "bypass": bypassed})
    assert values(results, "out") == approx(100)
    assert [r.sensors["out"].state == "off" for r in results] == bypassed.tolist()
    assert not any(result.faults or result.outliers for result in results)


def test_a_signal_that_is_stale_or_bad_asserts_nothing():
    columns = {"A": [60] * 30, "B": 40, "out": 100, "far": 100, "B.RUN": [0] + [None] * 29}
    lost = Reading("B.RUN", START + 60 * 3, 0.0, "bad")
    stale = values(run(PUMPS, columns), "B")
    bad = values(
        reconcile(plant(PUMPS), sorted([*readings(columns), lost], key=lambda r: r.time)), "B"
    )
    assert (stale[1:11] == 0).all() and stale[11:] == approx(40)
    assert (bad[1:3] == 0).all() and bad[4:] == approx(40)


def test_a_plant_that_stands_is_zero_and_not_stale():
    text = 'signals.on = {}\nvariables.F.zero_when = "not on"\nsensors.F.sigma = 1\n'
    last = run(text + 'kpis.twice.equation = "2 * F"', {"on": 0, "F": [4.0] * 5})[-1]
    assert (last.status, last.variables["F"].value, last.kpis["twice"].value) == ("ok", 0, 0)


def test_a_meter_that_reports_by_exception_is_used_again_without_a_new_value():
    text = PUMPS.replace("B.sigma = 1", "B = { sigma = 1, by_exception = true }")
    started = np.arange(12) >= 6
    columns = {"A": 0, "A.RUN": 0, "B": [80] + [None] * 11, "B.RUN": started}
    last = run("scan.period = 60\n" + text, columns)[-1]
    assert (last.variables["out"].value, last.sensors["B"].state) == (approx(80), "ok")


def test_a_program_may_push_words():
    reconciler, results = Reconciler(plant(PUMPS)), []
    for k, word in enumerate(["Running", "STOPPED", True, False, "on"]):
        for tag, value in {"A.RUN": word, "A": 50}.items():
            results += reconciler.push({"tag": tag, "time": START + 60 * k, "value": value})
    assert values(results + reconciler.flush(), "A") == approx([50, 0, 50, 0, 50])
