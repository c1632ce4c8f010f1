"""Scores of made-up results, and the published accuracy through the engine."""

import json
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
from pytest import approx

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.scoring import FaultScore, Scorer, reconcile, score_run
from rdr_sim.simulation import simulate
from rdr_sim.truth import TrueFault, Truth
from rdr_stream.engine.result import Estimate, Event, Fault, Outlier, Result
from rdr_stream.errors import InputError
from rdr_stream.estimation.cutoff import derive_cutoff
from rdr_stream.plant.load import compile_plant

SMN = find_plant("smn")
PUBLISHED = replace(SMN, diagnosis=False)
PIPE = compile_plant(
    {
        "name": "pipe",
        "sensors": {"a": {"sigma": 2.0}, "b": {"sigma": 2.0}},
        "nodes": {"pipe": {"in": ["a"], "out": ["b"]}},
    }
)


def test_sim_has_the_published_error_on_a_clean_stream():
    """Llanos, Sánchez and Maronna (2015), Tables 2 and 3."""
    score = score_run(PUBLISHED, {"scans": 8000}, first_scan=9)
    assert 100 * score.mse == approx(6.384, rel=0.03)
    assert 0.93 <= score.coverage <= 0.97
    assert derive_cutoff(SMN) == approx(3.84, abs=0.05)


def test_sim_has_the_published_error_amid_outliers():
    """Their Table 4, at K = 10."""
    score = score_run(PUBLISHED, {"scans": 8000, "noise": {"k": 10}}, first_scan=9)
    assert 100 * score.mse == approx(7.643, rel=0.03)
    assert score.outliers_flagged / score.outliers == approx(0.698, abs=0.02)


def truth(scan, measured=(10, 10), outliers=(False, False), faults=()):
    arrays = ([10.0, 10.0], [2.0, 2.0], measured, outliers)
    return Truth(scan, float(scan), *map(np.array, arrays), list(faults))


def result(value=10.0, flagged=(), faults=(), started=()):
    return Result(
        plant="pipe",
        seq=0,
        time="",
        status="failed" if value is None else "ok",
        reason=None,
        steady=None,
        variables=dict.fromkeys("ab", Estimate(value, value and 1.0, "redundant")),
        sensors={},
        outliers=[Outlier(tag, "", 0.0, 9.0) for tag in flagged],
        faults=list(faults),
        events=[Event(plant="pipe", seq=0, time="", event="start", fault=each) for each in started],
        global_test=None,
    )


def test_errors_intervals_and_flags_are_counted():
    scorer = Scorer(PIPE, first_scan=1)
    scorer.add(result(99.0), truth(0))
    scorer.add(result(11.0, flagged="ab"), truth(1, (18, 12), (True, False)))
    scorer.add(result(13.0), truth(2, (16, np.nan), (True, False)))
    scorer.add(result(None), truth(3, (0, 0)))
    score = scorer.score()
    assert (score.scans, score.failed_scans, score.coverage) == (3, 1, 0.5)
    assert (score.mse, score.raw_mse) == approx(((0.25 + 2.25) / 2, (16 + 1 + 9) / 3))
    assert score.ter == approx({"a": 1 - (10 / 100) ** 0.5, "b": 0.5})
    assert (score.outliers, score.outliers_flagged, score.good_samples_flagged) == (2, 1, 1)


def test_a_fault_is_named_missed_or_false():
    scorer = Scorer(PIPE)
    injected = [TrueFault("bias", "a", 4.0, 5), TrueFault("leak", "pipe", 1.0, 5)]
    right, wrong = Fault("drift", ["a"], 3.5, ""), Fault("bias", ["b"], 1.0, "")
    scorer.add(result(), truth(5, faults=injected))
    scorer.add(result(faults=[right, wrong], started=[right, wrong]), truth(7, faults=injected))
    scorer.add(result(started=[right]), truth(100))
    assert scorer.score().false_faults == 2
    assert scorer.score().faults == [
        FaultScore("bias", "a", 5, 7, named_after=2, called="drift", size=3.5, true_size=4.0),
        FaultScore("leak", "pipe", 5, 7),
    ]


def test_a_cause_among_the_alternatives_is_named_but_not_sized():
    scorer, found = Scorer(PIPE), Fault("bias", ["a", "b"], 3.0, "", alternatives=["pipe"])
    scorer.add(
        result(faults=[found], started=[found]), truth(0, faults=[TrueFault("leak", "pipe", 3, 0)])
    )
    assert scorer.score().faults == [FaultScore("leak", "pipe", 0, 0, 0, "bias", None, 3)]
    assert scorer.score().false_faults == 0


@pytest.fixture
def results(sim):
    faults = '[{ kind = "bias", sensor = "F8", sigmas = 8, start = 20 }]'
    Path("story.toml").write_text(f"scans = 60\nnoise.k = 10\nfaults = {faults}")
    sim("replay smn --scenario story.toml --to readings.csv --truth truth.jsonl")
    lines = [
        each.to_json() for each, _ in reconcile(SMN, simulate(SMN, load_scenario("story.toml")))
    ]
    Path("results.jsonl").write_bytes(b"\n".join(lines))
    return lines


def test_files_score_as_the_run_itself(sim, results):
    printed = sim("score smn results.jsonl truth.jsonl --first-scan 9 --json").stdout
    direct = score_run(SMN, load_scenario("story.toml"), first_scan=9)
    assert json.loads(printed) == msgspec.to_builtins(direct)
    assert "F8 bias in scans 20 to 59: named" in sim("score smn results.jsonl truth.jsonl").stdout


def test_a_truth_with_a_fault_on_no_sensor_of_the_plant_is_refused(sim, results):
    truth = Path("truth.jsonl")
    truth.write_text(truth.read_text().replace('"name":"F8"', '"name":"f8"'))
    with pytest.raises(InputError, match="line 21: the plant has no 'f8'"):
        sim("score smn results.jsonl truth.jsonl")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_results_that_powershell_redirected_are_read(sim, results, encoding):
    Path("results.jsonl").write_text(b"\r\n".join(results).decode(), encoding)
    assert json.loads(sim("score smn results.jsonl truth.jsonl --json").stdout)["scans"] == 60


def test_repeated_results_count_once_and_missing_ones_are_reported(sim, results):
    Path("results.jsonl").write_bytes(b"\n".join(results[:30] + results[25:50]))
    outcome = sim("score smn results.jsonl truth.jsonl --json")
    assert json.loads(outcome.stdout)["scans"] == 50
    assert "10 of the 60 scans have no result" in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("smn truth.jsonl results.jsonl", "truth.jsonl: line 1"),
        ("smn readings.csv truth.jsonl", "as JSON Lines"),
        ("smn absent.jsonl truth.jsonl", "cannot be read"),
        ("hen results.jsonl truth.jsonl", "the plant file that made it"),
        ("smn results.jsonl truth.jsonl --first-scan 60", "no result of plant"),
    ],
)
def test_the_wrong_files_are_refused(sim, results, arguments, message):
    with pytest.raises(InputError, match=message):
        sim(f"score {arguments}")
