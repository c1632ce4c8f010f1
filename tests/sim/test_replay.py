"""A replay gives the same readings on every target, as the product's own readers see them."""

import json
import subprocess
import time
from pathlib import Path

import pytest

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.simulation import simulate
from rdr_stream.errors import InputError
from rdr_stream.formats.messages.decoders import make_decoder
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.times import parse_time
from tests.support.data_files import read
from tests.support.kafka import Kafka
from tests.support.mosquitto import Mosquitto
from tests.support.processes import PATIENCE, free_port, program, wait_until

SMN = find_plant("smn")
STORY = """
scans = 12
noise = { k = 10 }
faults = [
  { kind = "dead", sensor = "F2", start = 3, end = 6 },
  { kind = "bad", sensor = "F5", start = 8, end = 9 },
]
"""
REPLAY = "replay smn --scenario story.toml --seed 3"


def essentials(readings):
    return sorted((r.time, r.tag, r.value if r.quality == "good" else r.quality) for r in readings)


def decoded(messages, form="rdr"):
    decode = make_decoder(FormatSettings(format=form)).decode
    return [
        each for topic, payload in messages for each in decode(payload, topic, None, time.time())
    ]


@pytest.fixture
def expected(sim):
    Path("story.toml").write_text(STORY)
    scans = simulate(SMN, load_scenario("story.toml"), 3)
    readings = essentials(each for scan in scans for each in scan.readings)
    assert len(readings) == 12 * 28 - 3
    return readings


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "-"])
def test_a_file_is_read_back(sim, expected, tmp_path, name):
    outcome = sim(f"{REPLAY} --to {name}")
    readings, _ = read(tmp_path, outcome.stdout if name == "-" else Path(name).read_text(), SMN)
    assert sorted((t, tag, v if q == "good" else q) for t, tag, v, q in readings) == expected
    assert "12 scans, 333 readings" in outcome.stderr


def test_a_tag_that_looks_like_a_formula_stays_text_and_is_read_back(sim, tmp_path):
    sensors = '[sensors]\n"=A1" = { variable = "a", sigma = 1 }\nb.sigma = 1'
    Path("p.toml").write_text(f'name = "p"\nequations.same = "a = b"\n{sensors}')
    sim("replay p.toml --scans 1 --to out.csv")
    assert Path("out.csv").read_text().startswith("time,'=A1,b")
    readings, _ = read(tmp_path, Path("out.csv").read_text(), find_plant("p.toml"))
    assert [tag for _, tag, *_ in readings] == ["=A1", "b"]


def test_kafka_gets_a_reading_a_message_keyed_by_its_tag(sim, expected, tmp_path):
    with Kafka(tmp_path) as kafka:
        topic = kafka.unique("readings")
        sim(f"{REPLAY} --fast --to kafka://{kafka.address}/{topic}")
        by_key = kafka.reader(topic).by_key()
    readings = {key: decoded((topic, each) for each in own) for key, own in by_key.items()}
    assert essentials(each for own in readings.values() for each in own) == expected
    assert all((each.tag, each.plant) == (key, "smn") for key in by_key for each in readings[key])


@pytest.mark.parametrize(
    ("options", "form", "topics"),
    [
        ("site/steam", "rdr", {"site/steam"}),
        ("site --sparkplug", "sparkplug", {"spBv1.0/site/NBIRTH/smn", "spBv1.0/site/NDATA/smn"}),
    ],
)
def test_mqtt_gets_a_scan_a_message(sim, expected, tmp_path, options, form, topics):
    with Mosquitto(tmp_path) as broker, broker.listen("#") as heard:
        sim(f"{REPLAY} --fast --to mqtt://127.0.0.1:{broker.port}/{options}")
        wait_until(lambda: len(heard) == 12)
    assert {topic for topic, _ in heard} == topics
    assert essentials(decoded(heard, form)) == expected


def test_options_change_the_scenario_and_the_truth_says_so(sim):
    sim("replay smn --scans 4 --r 6 --rate 1 --bias F8:-2@1-3 --to out.csv --truth truth.jsonl")
    lines = [json.loads(line) for line in Path("truth.jsonl").read_text().splitlines()]
    errors = [(at["measured"]["F8"] - at["variables"]["F8"]) / at["sigmas"]["F8"] for at in lines]
    assert errors == pytest.approx([6, 4, 4, 6])
    assert [len(line["faults"]) for line in lines] == [0, 1, 1, 0]
    assert all(len(line["outliers"]) == 28 for line in lines)


def test_a_paced_replay_waits_for_each_scan(sim):
    began = time.monotonic()
    sim("replay smn --scans 4 --speed 10 --to out.jsonl")
    assert time.monotonic() - began >= 0.3


@pytest.mark.parametrize("pace", ["--fast", "--speed 1000"])
def test_start_now_ends_a_fast_replay_at_the_clock(sim, pace):
    began = time.time()
    lines = sim(f"replay smn --scans 50 --start now {pace}").stdout.splitlines()
    assert parse_time(json.loads(lines[0])["time"]) <= time.time() - 49
    assert began - 1 <= parse_time(json.loads(lines[-1])["time"]) <= time.time()


def test_an_endless_replay_is_stamped_by_the_clock_and_stops_on_sigterm(tmp_path):
    out, began = tmp_path / "out.jsonl", time.time()
    command = [program("rdr-sim"), "replay", "smn", "--speed", "1", "--to", out]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            wait_until(lambda: out.exists() and out.stat().st_size)
        finally:
            process.terminate()
        assert process.wait(PATIENCE) == 0
    times = [parse_time(json.loads(line)["time"]) for line in out.read_text().splitlines()]
    assert len(times) % 28 == 0
    assert began - 1 <= min(times) <= max(times) <= time.time()


def test_a_plant_without_guesses_is_told_that_its_values_are_invented(sim):
    nodes = '[nodes]\npipe = { in = ["a"], out = ["b"] }'
    Path("p.toml").write_text(f'name = "p"\n[sensors]\na.sigma = 1\nb.sigma = 1\n{nodes}')
    assert 'no value is given for "a", "b"' in sim("replay p.toml --scans 1").stderr
    assert "no value" not in sim("replay smn --scans 1").stderr


def test_an_absent_broker_leaves_an_earlier_truth_alone(sim):
    Path("truth.jsonl").write_text("earlier")
    with pytest.raises(InputError, match="Check that it listens"):
        sim(f"replay smn --to mqtt://127.0.0.1:{free_port()}/x --truth truth.jsonl")
    assert Path("truth.jsonl").read_text() == "earlier"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("smm", 'did you mean "smn"'),
        ("smn --scenario hen", "no sensor 'FA1'"),
        ("smn --to out.txt", "is not a target"),
        ("smn --to kafka://user:secret@127.0.0.1/x", "no user name or password"),
        ("smn --to kafka://127.0.0.1:1/a+b", "no Kafka name"),
        ("smn --sparkplug", "travels on MQTT"),
        ("smn --to nowhere/out.csv", "cannot be written"),
        ("smn --to out.jsonl --truth ./out.jsonl", "would destroy it"),
        ("smn --fast --speed 2", "Give one of them"),
        ("smn --speed nan", "above zero"),
        ("smn --k 2 --r 2", "give one of them"),
        ("smn --rate 0.2", "Add --k or --r"),
        ("smn --bias F8:4@2000", "after the replay's 1000 scans"),
        ("smn --bias F8", "Write TAG:SIGMAS"),
        ("smn --bias F88:4", 'did you mean "F8"'),
        ("smn --start 2999-01-01T00:00:00Z", "--start"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(sim, tmp_path, options, message):
    with pytest.raises(InputError, match=message) as caught:
        sim(f"replay {options}")
    assert "secret" not in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_a_shown_benchmark_replays_as_the_benchmark(sim):
    Path("plant.toml").write_text(sim("show hen").stdout)
    Path("story.toml").write_text(sim("show hen --scenario").stdout)
    saved = sim("replay plant.toml --scenario story.toml --scans 120").stdout
    assert saved == sim("replay hen --scenario hen --scans 120").stdout
