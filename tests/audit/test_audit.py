"""`rdr-stream audit`, against closed forms and the simulator's truth."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

from rdr_sim.cli import app as simulator
from rdr_stream.audit.patterns import Patterns, Spikes
from rdr_stream.audit.rounds import MOST_ROUNDS, rounds, twins
from rdr_stream.cli import app
from rdr_stream.engine.reading import Readings
from rdr_stream.engine.result import Outlier
from rdr_stream.errors import InputError
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import format_time
from tests.support.made_results import START, as_block, header, made_result, pipeline

PLANT = """
name = "p"
nodes.header = { in = ["a"], out = ["b", "c"] }
nodes.vent = { in = ["lone"], out = ["unmeasured"] }
variables.unmeasured = {}
[sensors]
a = { sigma = 2 }
b = { sigma = 1 }
c = { sigma = 1 }
t1 = { variable = "T", sigma = 0.5, unit = "degC", description = "Outlet" }
t2 = { variable = "T", sigma = 0.5, unit = "degC" }
lone = { sigma = 1 }
silent = { variable = "lone", sigma = 1 }
"""


def made_log(scans=400, offset=0.0):
    rng = np.random.default_rng(0)
    truth = {"a": 100, "b": 60, "c": 40, "t1": 80 + offset, "t2": 80, "lone": 5}
    sigmas = (2, 1, 1, 0.5, 0.5, 1)
    return {
        tag: level + sigma * rng.standard_normal(scans)
        for (tag, level), sigma in zip(truth.items(), sigmas, strict=True)
    }


def audit(folder, log, *options):
    """Return the figures, with the meters by tag, and the text."""
    rows = [
        ",".join([format_time(START + n), *(f"{x!r}".replace("nan", "") for x in row)])
        for n, row in enumerate(np.transpose(list(log.values())).tolist())
    ]
    (folder / "log.csv").write_text("\n".join([",".join(["time", *log]), *rows]))
    (folder / "plant.toml").write_text(PLANT)
    files = [folder / "plant.toml", folder / "log.csv", "-o", folder / "audit.json"]
    done = CliRunner().invoke(app, ["audit", *map(str, files), *options], catch_exceptions=False)
    found = json.loads((folder / "audit.json").read_text())
    return found | {"meters": {each["tag"]: each for each in found["meters"]}}, done.output


def rms(series):
    return np.sqrt(np.nanmean(series**2))


def test_the_classical_errors_are_those_of_the_balances_and_ours_average_the_noise(tmp_path):
    log = made_log()
    log["a"][1::2] = np.nan
    found, text = audit(tmp_path, log)
    meters, gap = found["meters"], log["t1"] - log["t2"]
    imbalance = log["a"] - log["b"] - log["c"]
    assert meters["a"]["left_out"]["scans"] == 200
    assert meters["a"]["left_out"]["classical_error"] == approx(rms(imbalance))
    within = np.mean(np.abs(imbalance[::2]) <= 1.959964 * np.sqrt(6))
    assert meters["a"]["left_out"]["classical_within"] == approx(within)
    assert meters["t2"]["left_out"]["classical_error"] == approx(rms(gap))
    # What is left is the meter's own noise, and what the average of its twin's still has.
    assert 0.5 < meters["t2"]["left_out"]["error"] < 0.9 * rms(gap)
    (pair,) = found["twins"]
    assert pair["tags"] == ["t1", "t2"] and pair["agree"] > 0.8
    assert pair["classical_agree"] == approx(np.mean(np.abs(gap) <= 1.959964 * np.sqrt(0.5)))
    verdicts = [meter["verdict"] for meter in meters.values()]
    assert verdicts == [*["credible"] * 5, "unchecked", "no readings"]
    assert (meters["t1"]["unit"], meters["t1"]["description"]) == ("degC", "Outlet")
    assert f"Our error is {found['error_ratio']:.2f} times" in text and 'checks "lone"' in text


def test_twins_that_stand_far_apart_are_not_credible(tmp_path):
    found, _ = audit(tmp_path, made_log(offset=4.0))
    doubted = [tag for tag, meter in found["meters"].items() if meter["verdict"] != "credible"]
    assert doubted == ["t1", "t2", "lone", "silent"]
    assert found["twins"][0]["classical_agree"] < 0.01


def test_the_trial_can_be_shortened_narrowed_or_skipped(tmp_path):
    log = made_log(60)
    found, text = audit(tmp_path, log, "--trial-scans", "25", "--meter", "b")
    assert [tag for tag, meter in found["meters"].items() if meter["left_out"]] == ["b"]
    imbalance = (log["a"] - log["b"] - log["c"])[:25]
    assert found["meters"]["b"]["left_out"]["classical_error"] == approx(rms(imbalance))
    assert (found["meters"]["b"]["readings"], found["twins"]) == (60, [])
    assert "first 25 scans" in text
    found, _ = audit(tmp_path, log, "--trial-scans", "0")
    assert (found["error_ratio"], len(found["untried"])) == (None, 5)
    with pytest.raises(InputError, match='did you mean "t1"'):
        audit(tmp_path, log, "--meter", "T1")


@pytest.mark.parametrize("size", [1, 100])
def test_repeats_steps_and_lines_are_counted_on_good_readings(size):
    times = np.array([0, 1, 2, 3, 4, 5, 7, 8, 8, 9.0])
    values = np.array([5, 5, 5, -1, 5.5, 6.5, 8.5, 4, 4, 4.0])
    qualities = np.array([0, 0, 0, 2, 0, 0, 0, 0, 0, 0], np.int8)
    patterns = Patterns(2)
    for start in range(0, 10, size):
        columns = np.ones(10, np.int64), times, values, qualities
        patterns.read(Readings._make(each[start : start + size] for each in columns))
    assert [column[1] for column in patterns.series[:6]] == [8, 3, 2, 3, 1, 0.5]


@pytest.mark.parametrize("size", [1, 4, 100])
def test_a_spike_is_a_run_of_outliers_to_one_side(size):
    plant, spikes = header(), Spikes(3)
    residuals = {"FI-1": [0, 9, 6, 4, 0, 5, -7, -4, 0, 0], "FI-3": [0] * 9 + [4]}
    results = [
        made_result(
            plant, n, outliers=[Outlier(t, "", 0, r[n]) for t, r in residuals.items() if r[n]]
        )
        for n in range(10)
    ]
    for start in range(0, 10, size):
        spikes.record(as_block(plant, results[start : start + size]))
    counts = spikes.count, spikes.upward, spikes.samples, spikes.largest
    assert np.transpose(counts).tolist() == [[3, 2, 6, 9], [0, 0, 0, 0], [1, 1, 1, 4]]


def test_a_large_plant_s_meters_are_left_out_together_but_never_two_of_a_node():
    plant = pipeline(200)
    found = rounds(plant, range(401))
    assert len(found) <= 4 and sorted(np.concatenate(found)) == list(range(401))
    for sensors in found:
        variables = {plant.sensors[sensor].variable for sensor in sensors}
        assert all(len(variables & {*n.inflows, *n.outflows}) <= 1 for n in plant.nodes)
    assert rounds(pipeline(3), range(7)) == [[sensor] for sensor in range(7)]


def test_meters_around_an_unmeasured_flow_are_never_left_out_together():
    left, right = ([f"{side}{n}" for n in range(20)] for side in "lr")
    nodes = {"mixer": {"in": left, "out": ["x"]}, "splitter": {"in": ["x"], "out": right}}
    table = {"variables": {"x": {}}, "sensors": {tag: {"sigma": 1} for tag in left + right}}
    plant = compile_plant(table | {"name": "p", "nodes": nodes})
    assert rounds(plant, range(40)) == [[sensor] for sensor in range(MOST_ROUNDS)]


def test_the_two_ends_of_a_pipe_are_twins_but_not_in_a_network():
    sensors = {tag: {"sigma": 1} for tag in "abcde"}
    equations = {"pipe": "a = -b", "first": "c = d", "second": "d = e"}
    plant = compile_plant({"name": "p", "sensors": sensors, "equations": equations})
    assert twins(plant, range(5)) == [[0, 1]]


def test_the_habits_of_simulated_meters_are_found(tmp_path):
    plant, scenario, log = (tmp_path / name for name in ("p.toml", "story.toml", "log.csv"))
    plant.write_text(
        'name = "p"\nscan.period = "10s"\nvariables.a.guess = 100\n'
        "sensors = { a.sigma = 1, b.sigma = 1, c.sigma = 1, d.sigma = 1 }\n"
        'equations = { ab = "a = b", bc = "b = c", cd = "c = d" }'
    )
    scenario.write_text(
        'scans = 1500\nmoves = [{ kind = "wander", variables = ["a"], share = 0.03 }]\n'
        "meters = { noise = 0.2, zero = 0 }\n"
        'sensors.b.lag = "20s"\nsensors.c.spikes = { rate = 0.01, size = 15 }\n'
        'faults = [{ kind = "bias", sensor = "a", size = 1 },'
        ' { kind = "bias", sensor = "d", size = 6, start = 1200 }]'
    )
    run = CliRunner().invoke
    run(simulator, ["replay", str(plant), "--scenario", str(scenario), "--to", str(log)])
    done = run(app, ["audit", str(plant), str(log), "-o", "-", "--trial-scans", "0"])
    a, b, c, d = json.loads(done.stdout)["meters"]
    assert a["noise"] == approx(0.2, rel=0.4)
    assert a["offset"] - b["offset"] == approx(1, abs=0.25)
    assert b["lag"] - a["lag"] == approx(20, rel=0.4)
    assert c["spikes_upward"] == approx(15, abs=7) and c["spikes"] - c["spikes_upward"] <= 1
    assert (a["verdict"], d["verdict"]) == ("credible", "suspect")


def test_an_offset_that_is_only_rounding_is_zero():
    example = [str(Path(__file__).parents[2] / f"examples/steam.{end}") for end in ("toml", "csv")]
    done = CliRunner().invoke(app, ["audit", *example, "-o", "-", "--trial-scans", "0"])
    meters = {meter["tag"]: meter for meter in json.loads(done.stdout)["meters"]}
    assert (meters["FI-301"]["offset"], meters["FI-301"]["offset_sigma"]) == (0, 0)
    assert meters["FI-201"]["offset"] == approx(3, abs=0.3)
