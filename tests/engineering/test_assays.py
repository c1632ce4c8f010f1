"""Late lab results: each counts for the time of its sample, and fades as its quantity moves."""

import numpy as np
import pytest
from pytest import approx

from benchmarks import engineering as figures
from benchmarks import engineering_cases as cases
from rdr_stream import Reading, Reconciler
from rdr_stream.engine.engineering.assays.estimator import Assaying
from rdr_stream.engine.past import Past
from tests.support.engineering import plant, readings, values
from tests.support.streams import T0, push, push_all

METERS = """
scan.period = "10m"
variables = { a.guess = 100, b.guess = 10, c.guess = 90 }
[sensors]
a.sigma = "0.5%"
b.sigma = "0.5%"
"a.x" = { sigma = "5%", lab = true }
"b.x" = { sigma = "0.5%", lab = true }
"c.x" = { sigma = "5%", lab = true }
"""
SPLIT = METERS + '[nodes]\ncell = { in = ["a"], out = ["b", "c"], components = ["x"] }'


def with_late_assays(text, flows, assays, sampled=10, arrived=30):
    sent = readings(flows, 600)
    late = [Reading(tag, cases.START + 600 * sampled, value) for tag, value in assays.items()]
    at = len(flows) * arrived
    return cases.in_one_block(plant(text), sent[:at] + late + sent[at:])


def test_an_assay_is_reconciled_against_the_flows_of_its_own_time():
    """The ore grew a fifth richer while the sample was at the lab. Recovery stayed at 82%."""
    flows = {"a": 100, "b": np.interp(range(40), [14, 24], [10, 12])}
    last = with_late_assays(SPLIT, flows, {"a.x": 1, "b.x": 8.2, "c.x": 0.2})[-1:]
    found = [values(last, name)[0] for name in ("a.x", "b.x", "c.x")]
    assert found == approx([1.2, 8.2, 0.18 * 120 / 88], rel=0.01)
    assert last[0].status == "ok"


def test_a_tee_keeps_its_shares_when_its_valve_moves():
    flows = {"a": 100, "b": np.interp(range(40), [14, 24], [10, 30])}
    last = with_late_assays(SPLIT, flows, {"a.x": 2, "b.x": 2, "c.x": 2})[-1:]
    assert [values(last, name)[0] for name in ("a.x", "b.x", "c.x")] == approx([2] * 3, rel=1e-3)


def test_a_blend_follows_its_feeds_and_they_keep_their_shares():
    text = METERS.replace('"b.x" = { sigma = "0.5%"', '"b.x" = { sigma = "1%"').replace(
        '"c.x" = { sigma = "5%"', '"c.x" = { sigma = "1%"'
    )
    text += '[nodes]\nmixer = { in = ["b", "c"], out = ["a"], components = ["x"] }'
    flows = {"a": 100, "b": np.interp(range(40), [14, 24], [10, 14])}
    last = with_late_assays(text, flows, {"a.x": 1.9, "b.x": 10, "c.x": 1})[-1:]
    found = [values(last, name)[0] for name in ("a.x", "b.x", "c.x")]
    assert found == approx([2.26, 10, 1], rel=0.01)


@pytest.mark.parametrize("step", [0.0, 10.0])
def test_a_lone_assay_stands_alone_and_fades_as_fast_as_it_has_moved(step):
    column = [None if k % 10 else 50 + step * (k // 10 % 2) + k / 1000 for k in range(300)]
    text = 'scan.period = "10m"\nsensors = { a.sigma = 1, x = { sigma = 1, lab = true } }'
    text += '\nvariables.b = {}\nequations.pipe = "a = b"'
    results = cases.in_one_block(plant(text), readings({"x": column, "a": 1}, 600))[290:]
    assert values(results, "x") == approx(column[290])
    fresh, *_, stale = (result.variables["x"].sigma for result in results)
    assert fresh == approx(1, rel=0.05)
    assert 8 < stale < 10 if step else fresh < stale < 1.25


def test_recovery_is_no_worse_than_the_two_product_formula_however_the_plant_moves():
    """Each way has only 36 assays here, so the intervals are held to 90% over all of them."""
    ours, formula, held = np.array([figures.recovery_errors(3, 4, r) for r in cases.REGIMES[:5]]).T
    assert (ours <= formula).all() and held.min() >= 0.85 and held.mean() >= 0.9


def test_no_late_assay_is_dropped():
    reconciler, sent = Reconciler(cases.example("flotation")), cases.flotation(0, 1).readings
    for reading in sent:
        reconciler.push(reading)
    reconciler.flush()
    assert reconciler.counts["accepted"] == len(sent)


def test_a_snapshot_from_before_assays_were_carried_goes_on_with_its_assays_fading(monkeypatch):
    made, sent = cases.example("flotation"), cases.flotation(0, 1).readings[:200]
    first, second = Reconciler(made), Reconciler(made)
    for reading in sent[:150]:
        first.push(reading)
    with monkeypatch.context() as patch:
        patch.setattr(Assaying, "state", lambda self: self._estimator.state())
        second.restore(first.snapshot())
    unbroken, restored = (
        [result for reading in sent[150:] for result in each.push(reading)][-1].kpis["recovery"]
        for each in (first, second)
    )
    assert restored.value == approx(unbroken.value, abs=unbroken.sigma)
    assert restored.sigma == approx(unbroken.sigma, rel=0.15)


def test_the_flows_past_stays_short_and_close():
    log = Past(1, 20_000.0)
    for time in range(0, 30_000, 5):
        log.note(time, np.array([time]))
    assert len(log.state()["times"]) <= 128
    for age in (0, 50, 500, 5000, 20_000):
        assert time - log.at(time - age)[0] == approx(age, rel=0.05)


def test_an_assay_that_becomes_an_analyser_is_no_longer_carried():
    before = Reconciler(plant(SPLIT))
    for k in range(40):
        flows = {"a": 100.0, "b": float(np.interp(k, [14, 24], [10, 12]))}
        late = {"a.x": 1.0, "b.x": 8.2, "c.x": 0.2} if k == 30 else {}
        push(before, [Reading(tag, T0 + 600 * k, value) for tag, value in flows.items()])
        push(before, [Reading(tag, T0 + 6000, value) for tag, value in late.items()])
    after = Reconciler(plant(SPLIT.replace(", lab = true", "")))
    after.restore(before.snapshot())
    row = {"a": 100.0, "b": 12.0, "a.x": 1.2, "b.x": 8.2, "c.x": 21.6 / 88}
    sent = [Reading(tag, T0 + 600 * k, x) for k in range(40, 70) for tag, x in row.items()]
    last = push_all(after, sent)[-1]
    assert (last.variables["a.x"].value, last.faults) == (approx(1.2, rel=0.005), [])
