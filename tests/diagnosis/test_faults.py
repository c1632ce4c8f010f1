from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.diagnosis import OUTLIERS, RAMP, Run, smn
from rdr_sim.benchmarks import find_plant
from rdr_stream import Reading, Reconciler
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import parse_time
from tests.support.streams import T0, TRUE, push_all, scans, splitter, values


def bias(tag, sigmas, start=50, end=None, kind="bias"):
    return {"kind": kind, "sensor": tag, "sigmas": sigmas, "start": start, "end": end}


def story(run):
    return [(e.event, e.fault.kind, e.fault.suspects[0]) for r in run.results for e in r.events]


def small_plant(**tables):
    return splitter(variables={tag: {"guess": value} for tag, value in TRUE.items()}, **tables)


@pytest.mark.parametrize("sigmas", [4, -20, 1000])
def test_a_bias_starts_once_and_ends_soon_after_its_repair(sigmas):
    run = Run.of(1, scans=160, noise=OUTLIERS, faults=[bias("F8", sigmas, end=120)])
    assert story(run) == [("start", "bias", "F8"), ("end", "bias", "F8")]
    during = run.results[100]
    assert (during.status, during.sensors["F8"].state) == ("degraded", "bias")
    assert during.faults[0].size == pytest.approx(run.truths[100].faults[0].size, rel=0.15)
    assert parse_time(during.faults[0].since) == pytest.approx(
        run.truths[50].time, abs=smn().horizon
    )
    assert all(result.status == "ok" for result in run.results[140:])
    assert np.mean(run.errors(70) ** 2) < 0.12


def test_several_faults_are_each_named():
    leak = {"kind": "leak", "node": "node6", "share": 0.1, "start": 30}
    faults = [leak, bias("F26", -8), bias("F12", 6), bias("F21", 0.3, kind="drift")]
    last = Run.of(2, scans=130, noise=OUTLIERS, faults=faults).results[-1]
    assert {(fault.kind, *fault.suspects) for fault in last.faults} == {
        ("leak", "node6"), ("bias", "F26"), ("bias", "F12"), ("drift", "F21"),
    }  # fmt: skip


def test_a_leak_is_sized_and_no_longer_forced_into_the_flows():
    leak = {"kind": "leak", "node": "node6", "share": 0.1, "start": 30, "end": 120}
    run = Run.of(0, scans=150, faults=[leak])
    assert story(run) == [("start", "leak", "node6"), ("end", "leak", "node6")]
    assert run.results[100].faults[0].size == pytest.approx(
        run.truths[100].faults[0].size, rel=0.15
    )
    assert np.mean(run.errors(60, 120) ** 2) < 0.12


def test_a_leak_inside_a_redundant_site_balance_is_named():
    plant = splitter(
        variables={name: {"guess": flow} for name, flow in (TRUE | {"D": 40, "E": 40}).items()},
        sensors={"D": {"sigma": 1}, "E": {"sigma": 1}},
        nodes={
            "site": {"in": ["A"], "out": ["B", "E"]},
            "pipe": {"in": ["C"], "out": ["D"]},
            "pump": {"in": ["D"], "out": ["E"]},
        },
    )
    leak = {"kind": "leak", "node": "pipe", "size": 8, "start": 30}
    run = Run.of(0, plant, scans=90, faults=[leak])
    assert story(run) == [("start", "leak", "pipe")]
    assert np.abs(run.errors(60)).max() < 1.5


def test_a_meter_on_the_boundary_names_the_leak_that_would_look_the_same():
    (fault,) = Run.of(0, scans=90, faults=[bias("F21", -5)]).results[-1].faults
    assert (fault.suspects, fault.alternatives) == (["F21"], ["node7"])


@pytest.mark.parametrize("tag", TRUE)
def test_one_node_lists_every_meter_and_puts_first_the_one_that_shifted(tag):
    run = Run.of(0, small_plant(), scans=100, faults=[bias(tag, 10)])
    (fault,) = run.results[-1].faults
    assert (fault.suspects[0], set(fault.suspects)) == (tag, set(TRUE))
    assert fault.size == pytest.approx(10, rel=0.15)
    assert np.abs(run.errors(70)).max() < 2


def test_where_nothing_singles_a_meter_out_the_intervals_admit_it():
    run = Run.of(0, small_plant(), scans=60, faults=[bias("B", 10, start=0)])
    last = run.results[-1]
    assert set(last.faults[0].suspects) == set(TRUE)
    assert all(abs(e.value - TRUE[name]) < 1.96 * e.sigma for name, e in last.variables.items())


def test_a_frozen_sensor_is_left_out_until_it_moves_again():
    frozen = {"kind": "frozen", "sensor": "F8", "start": 50, "end": 100}
    run = Run.of(0, scans=120, faults=[frozen], moves=[RAMP])
    assert story(run) == [("start", "frozen", "F8"), ("end", "frozen", "F8")]
    assert np.abs(run.errors(70, 100)[:, 7]).max() < 1


def test_a_bias_is_found_on_a_nonlinear_plant():
    run = Run.of(0, find_plant("hen"), scans=110, noise=OUTLIERS, faults=[bias("FA1", 6)])
    (fault,) = run.results[-1].faults
    assert (fault.kind, fault.suspects[0]) == ("bias", "FA1")
    assert run.results[-1].variables["FA1"].value == pytest.approx(963.6, abs=12)


HARMLESS = {
    "a closed valve": {
        "moves": [{"kind": "stop", "path": ["F17"], "start": 50, "end": 250}],
        "sensors": {"F17": {"zero_below": 5}},
    },
    "coarse readings": {"sensors": {"F8": {"resolution": 10}, "F1": {"resolution": 0.1}}},
    "slow tags on a ramp": {
        "sensors": {f"F{i}": {"every": 5 + i} for i in (1, 3, 8, 12, 21)},
        "moves": [RAMP],
    },
    "a sigma four times too small": {"noise": {"k": 4, "rate": 1, "sensors": ["F8"]}},
    "an offset within the stated error": {"faults": [bias("F8", 0.7)]},
    "a cycle": {"moves": [{"kind": "cycle", "share": 0.2, "every": 40}]},
}


@pytest.mark.parametrize("case", HARMLESS)
def test_what_is_no_fault_raises_none(case):
    assert story(Run.of(0, scans=300, **HARMLESS[case])) == []


@pytest.mark.parametrize(("memory", "offsets"), [(0.8, 0.0), (0.95, 0.0), (0.0, 0.7)])
def test_errors_that_last_but_keep_within_their_sigmas_raise_no_fault(memory, offsets):
    plant, rng = smn(), np.random.default_rng(0)
    truth = np.array([variable.guess for variable in plant.variables])
    sigma = np.array([sensor.sigma for sensor in plant.sensors])
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(500, 28)), axis=0)
    errors = np.sqrt(1 - offsets**2) * noise + offsets * rng.normal(size=28)
    readings = [
        Reading(sensor.tag, T0 + k, value)
        for k, row in enumerate((truth + sigma * errors).tolist())
        for sensor, value in zip(plant.sensors, row, strict=True)
    ]
    assert not any(result.faults for result in push_all(Reconciler(plant), readings))


def test_a_bias_is_found_on_a_slow_tag_and_one_that_was_there_from_the_start():
    slow = Run.of(0, scans=220, sensors={"F8": {"every": 10}}, faults=[bias("F8", 6, 100)])
    assert story(slow) == story(Run.of(0, scans=40, faults=[bias("F8", 4, 0)]))
    assert story(slow) == [("start", "bias", "F8")]


@pytest.mark.parametrize(
    "move",
    [
        {"kind": "step", "share": -0.7, "start": 50, "end": 120},
        {"kind": "step", "share": -1, "start": 50, "end": 120},
        {"kind": "ramp", "share": -0.02, "start": 50, "end": 140},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_turndown_raises_no_fault_where_sigmas_are_relative(move, seed):
    sensors = tuple(replace(s, share=0.025, sigma=s.sigma / 50) for s in smn().sensors)
    assert story(Run.of(seed, replace(smn(), sensors=sensors), scans=170, moves=[move])) == []


def test_a_meter_that_reads_zero_from_the_start_is_blamed_and_not_its_node():
    plant = splitter(
        sensors={"A": {"sigma": "1%", "min_sigma": 0.02}, "D": {"sigma": 1}, "E": {"sigma": 1}},
        nodes={"first": {"in": ["B"], "out": ["D"]}, "second": {"in": ["C"], "out": ["E"]}},
    )
    last = push_all(Reconciler(plant), scans(range(20), A=0.0, D=60.0, E=40.0))[-1]
    assert [fault.suspects for fault in last.faults] == [["A"]]
    assert last.variables["A"].value == pytest.approx(100)


def test_a_tag_that_reports_by_exception_is_not_frozen():
    plant = small_plant(scan={"period": "1s"}, sensors={"C": {"sigma": 1, "by_exception": True}})
    assert story(Run.of(0, plant, scans=300, sensors={"C": {"deadband": 2, "every": 100}})) == []


def test_without_diagnosis_nothing_is_named_or_followed():
    plain, step = replace(smn(), diagnosis=False), {"kind": "step", "share": 0.2, "start": 30}
    run = Run.of(0, plain, scans=90, faults=[bias("F8", 6)], moves=[step])
    assert story(run) == []
    assert {result.steady for result in run.results} == {None}
    assert np.sqrt(np.mean(run.errors(30, 34) ** 2)) == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize(
    ("horizon", "meter", "reads"), [(10, 2, 0.0), (3, 0, 99999.0), (1, 0, 99999.0)]
)
def test_a_meter_that_fails_on_a_cycling_node_is_singled_out(horizon, meter, reads):
    rng, sigmas = np.random.default_rng(2), [2, 1.2, 0.8]
    cycle = np.sin(2 * np.pi * np.arange(100)[:, None] / 24 + rng.uniform(0, 1, 2))
    branches = [60, 40] * (1 + 0.3 * cycle + rng.normal(0, 0.03, (100, 2)))
    truth = np.c_[branches.sum(axis=1), branches]
    rows = rng.normal(truth, sigmas)
    rows[50:, meter] += reads - truth[50:, meter]
    sensors = {tag: {"sigma": sigma} for tag, sigma in zip(TRUE, sigmas, strict=True)}
    readings = [
        Reading(tag, T0 + k, value)
        for k, row in enumerate(rows.tolist())
        for tag, value in zip(TRUE, row, strict=True)
    ]
    plant = splitter(sensors=sensors, estimator={"horizon": horizon})
    results = push_all(Reconciler(plant), readings)[70:]
    assert {tuple(f.suspects[0] for f in r.faults) for r in results} == {("ABC"[meter],)}
    errors = [list(values(result).values()) for result in results] - truth[70:]
    # Unchecked, the other two follow a quick cycle with some lag. The fault itself is 40 or more.
    assert np.median(np.abs(errors)) < 4


def test_with_a_horizon_of_one_a_dead_meter_is_not_blamed_on_its_neighbour():
    flows = {"A": 100, "B": 150, "C": 150, "D": 100, "E": 50}
    plant = compile_plant(
        {
            "name": "loop",
            "estimator": {"horizon": 1},
            "sensors": {tag: {"sigma": "2%", "min_sigma": x / 500} for tag, x in flows.items()},
            "nodes": {
                "mixer": {"in": ["A", "E"], "out": ["B"]},
                "reactor": {"in": ["B"], "out": ["C"]},
                "splitter": {"in": ["C"], "out": ["D", "E"]},
            },
        }
    )
    rng = np.random.default_rng(2)
    readings = [
        Reading(tag, T0 + k, x * rng.normal(tag != "C" or k < 50, 0.02))
        for k in range(70)
        for tag, x in flows.items()
    ]
    last = push_all(Reconciler(plant), readings)[-1]
    assert [fault.suspects for fault in last.faults] == [["C"]]
    assert values(last) == pytest.approx(flows, rel=0.05)


@pytest.mark.parametrize(("seed", "tag"), [(62, "F27"), (123, "F24")])
def test_a_small_bias_amid_spikes_ends_as_one_fault_on_its_own_meter(seed, tag):
    """With the first seed a neighbour is named first. With the second, two spikes in a row make a
    neighbour's readings seem to step."""
    run = Run.of(seed, scans=130, noise=OUTLIERS, faults=[bias(tag, -4)])
    assert [fault.suspects for fault in run.results[-1].faults] == [[tag]]
    assert np.mean(run.errors(80) ** 2) < 0.15
