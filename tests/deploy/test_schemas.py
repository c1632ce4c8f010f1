"""The committed JSON Schemas are those of the models, and fit real files and results."""

import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from rdr_sim.benchmarks import find_plant
from rdr_sim.simulation import simulate
from rdr_stream import Reconciler
from rdr_stream.commands.schema import Document, schema

ROOT = Path(__file__).parents[2]
PLANT = 'name = "a"\nnodes.n = { in = ["F1"], out = ["F2"] }\n'
SETTINGS = 'plants = "a.toml"\nsources = [{ topic = "in" }]\n'


def committed(name):
    return json.loads((ROOT / f"docs/schemas/{name}.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", list(Document))
def test_the_committed_schema_is_current(name, capsys):
    schema(name)
    remedy = f"run: rdr-stream schema {name} > docs/schemas/{name}.json"
    assert json.loads(capsys.readouterr().out) == committed(name), remedy
    Draft202012Validator.check_schema(committed(name))


def test_every_plant_and_settings_file_that_we_ship_fits_its_schema():
    seen = set()
    for folder in ("deploy", "examples", "simulators/rdr_sim/plants"):
        for path in (ROOT / folder).rglob("*.toml"):
            table = tomllib.loads(path.read_text(encoding="utf-8"))
            if name := "plant" if "sensors" in table else "sources" in table and "settings":
                Draft202012Validator(committed(name)).validate(table)
                seen.add(name)
    assert seen == {"plant", "settings"}


@pytest.mark.parametrize(
    ("name", "text", "place"),
    [
        ("plant", PLANT + "sensors.F1 = { sigma = 1, varaible = 'F' }", "$.sensors.F1"),
        ("plant", PLANT + "sensors.F1.sigma = -1", "$.sensors.F1.sigma"),
        ("plant", PLANT + "sensors.F1.sigma = 1\nestimator.method = 'x'", "$.estimator.method"),
        ("settings", SETTINGS + "mqtt.port = 0", "$.mqtt.port"),
        ("settings", SETTINGS + "kafka.group = 'a'", "$.kafka"),
    ],
)
def test_an_editor_is_shown_where_a_mistake_is(name, text, place):
    errors = Draft202012Validator(committed(name)).iter_errors(tomllib.loads(text))
    assert [error.json_path for error in errors] == [place]


def test_results_with_outliers_faults_events_and_no_data_fit_the_schema():
    plant = find_plant("smn")
    bias = {"kind": "bias", "sensor": "F8", "sigmas": 8, "start": 15}
    scans = simulate(plant, {"scans": 40, "noise": {"k": 10}, "faults": [bias]}, 1)
    reconciler, validator = Reconciler(plant), Draft202012Validator(committed("result"))
    results = [result for scan, _ in scans for each in scan for result in reconciler.push(each)]
    results += reconciler.silence(86400)
    assert any(result.events for result in results) and any(result.outliers for result in results)
    assert results[-1].status == "stale"
    for result in results:
        validator.validate(json.loads(result.to_json()))
