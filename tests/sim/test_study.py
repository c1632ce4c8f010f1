"""A study's figures and their errors, against closed forms."""

import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import Noise, load_scenario
from rdr_sim.study.experiment import CALIBRATION, Experiment
from rdr_sim.study.measures import Figure, calibrate, measure
from rdr_sim.study.trials import Batch
from rdr_stream.errors import InputError

SMN = find_plant("smn")
HEADER = """
name = "header"
[sensors]
"=a" = { variable = "a", sigma = 1 }
"b|<b>" = { variable = "b", sigma = 1 }
c = { sigma = 1 }
[nodes]
header = { in = ["a"], out = ["b", "c"] }
"""


def fixed(cutoff):
    return Figure(cutoff, math.nan)


def test_least_squares_has_the_errors_that_theory_gives():
    """Of 28 flows, 11 balances leave 17 free, so the MSE is 17/28 of the variance of a mean."""
    experiment = Experiment(SMN, None, 2000, 0)
    for noise, variance in ((Noise(), 1), (Noise(k=5), 0.9 + 0.1 * 25)):
        found = experiment.measure("ls", noise, fixed(3.7)).measures
        assert found.mse.value == approx(17 / 28 * variance / 10, abs=3 * found.mse.error)
        assert found.ter.value == approx(1 - math.sqrt(17 / 280), abs=3 * found.ter.error)
        assert found.mse.error < 0.02 * found.mse.value
        assert (found.trials, found.failed) == (2000, 0)


def test_a_calibrated_cutoff_gives_the_false_alarms_and_power_of_theory():
    done = []
    experiment = Experiment(SMN, None, 2000, 0, done.append)
    cutoff = experiment.calibrate("sim")
    assert cutoff.value == approx(3.84, abs=0.05)
    clean, spoilt = (
        experiment.measure("sim", each, cutoff).measures for each in (Noise(), Noise(k=10))
    )
    assert clean.avti.value == approx(0.05, abs=3 * clean.avti.error)
    assert math.isnan(clean.op.value)
    assert spoilt.op.value == approx(2 * norm.sf(cutoff.value / 10), abs=0.007)
    assert sum(done) == approx(CALIBRATION + 2)


def test_standard_errors_are_the_spread_between_studies():
    rng = np.random.default_rng(0)

    def batches(shift):
        errors = rng.standard_normal((25, 20, 10, 2))
        gross = np.zeros(errors.shape[1:], bool)
        gross[:, 0] = shift > 0
        errors += shift * gross
        return [Batch(each, gross, each.mean(axis=1, keepdims=True), 1.0) for each in errors]

    studies = []
    for _ in range(120):
        cutoff = calibrate(batches(0), 0.2, 10)
        found = measure(batches(3), cutoff, 10)
        studies.append([cutoff, found.avti, found.op, found.mse, found.ter])
    values, errors = np.array(studies).T
    assert errors.mean(axis=1) == approx(values.std(axis=1), rel=0.2)


def test_a_cutoff_that_no_trial_would_pass_is_not_called_calibrated():
    with pytest.raises(InputError, match="too few to calibrate"):
        Experiment(replace(SMN, false_alarms=1e-6), None, 20, 0).calibrate("ls")


def test_trials_without_a_solution_are_counted_and_left_out():
    estimates = np.array([2.0, np.nan]).reshape(2, 1, 1)
    batch = Batch(np.full((2, 1, 1), 9.0), np.zeros((2, 1, 1), bool), estimates, 1.0)
    found = measure([batch, batch], fixed(4), 1)
    assert (found.trials, found.failed, found.mse.value, found.avti.value) == (4, 2, 4, 1)


def test_a_scenario_runs_through_the_engine_and_agrees_with_windows():
    story = load_scenario({"scans": 209, "sensors": {"F1": {"resolution": 1e-9}}})
    experiment = Experiment(replace(SMN, horizon=4), story, 1000, 0)
    found = experiment.measure("ls", Noise(), fixed(3.7)).measures
    assert experiment.streamed
    assert found.mse.value == approx(17 / 28 / 4, rel=0.05)


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_users_plant_gets_tables_and_plots(sim):
    Path("header.toml").write_text(HEADER)
    outcome = sim("study header.toml --methods ls,sim --k 5,20 --r 4,6 --trials 200")
    folder = Path("study-header")
    assert outcome.stdout == (folder / "study.md").read_text()
    assert outcome.stdout.index("| sim ") < outcome.stdout.index("| ls ")  # In the ranking.
    rows = {(row["method"], row["k"], row["r"]): row for row in table(folder / "measures.csv")}
    assert len(rows) == 10
    assert float(rows["ls", "20.0", ""]["mse"]) > 20 * float(rows["sim", "20.0", ""]["mse"])
    assert table(folder / "sensors.csv")[0]["tag"] == "'=a"
    plots = {path.name: path.read_bytes()[:4] for path in folder.glob("*.png")}
    assert plots == dict.fromkeys(["losses.png", "against-k.png", "against-r.png"], b"\x89PNG")


def test_a_scenario_with_moves_adds_trends_and_keeps_tags_as_text(sim):
    Path("header.toml").write_text(HEADER)
    Path("s.toml").write_text('scans = 30\nmoves = [{ kind = "ramp", share = 0.01 }]')
    line = "study header.toml --scenario s.toml --methods sim --k 10 --r none --cutoff 4"
    assert r"b\|\<b\>" in sim(f"{line} --trials 20 --out here").stdout
    assert {path.name for path in Path("here").glob("*.png")} == {"losses.png", "trends.png"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--methods welsh", 'did you mean "welsch"'),
        ("--k 2;5", "Write numbers"),
        ("--k 0", "options: k"),
        ("--cutoff -1", "above zero"),
        ("--scenario cstr", "no variable 'A0'"),
        ("--out /dev/null/x", "cannot be used as a folder"),
    ],
)
def test_a_mistake_is_named_before_any_trial(sim, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        sim(f"study smn {options}")
    assert not list(tmp_path.iterdir())
