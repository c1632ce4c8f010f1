"""Simulator, Mosquitto and daemon as separate processes, through restarts and kills."""

import json
import random
import re
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from functools import partial

import pytest

from rdr_sim.benchmarks import plant_path
from rdr_sim.simulation import simulate
from rdr_stream import load_plant
from rdr_stream.formats.messages.encoders import encode_reading, encode_readings
from tests.support.forked import ForkedDaemon
from tests.support.kafka import Kafka
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_kills import POINTS, die_at, shrink_journal
from tests.support.processes import program, wait_until
from tests.support.site import unbroken

SEED, BIAS = 3, {"kind": "bias", "sensor": "F8", "sigmas": 6, "start": 20}
REPLAY = ["replay", "smn", "--seed", str(SEED), "--k", "10", "--bias", "F8:6@20"]


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def add_plant(folder, name):
    """The SMN, with scans that close when they are whole, so that no pause in a test ends one."""
    text = plant_path("smn").read_text(encoding="utf-8").replace('"smn"', f'"{name}"')
    path = folder / f"{name}.plant.toml"
    path.write_text(re.sub(r"period = .*\ngrace = .*", 'grace = "4m"', text), encoding="utf-8")
    return load_plant(path)


def write_settings(folder, broker, rest):
    path = folder / "settings.toml"
    path.write_text(f'plants = "*.plant.toml"\nmqtt.port = {broker.port}\n{rest}')
    return path


def scans_of(plant, count=None):
    story = {"scans": count, "noise": {"k": 10}, "faults": [BIAS]}
    return (scan.readings for scan in simulate(plant, story, SEED))


def distinct(heard, topic):
    """Drop exact repeats. One that differed from the first in any byte would stay, and show."""
    return list(dict.fromkeys(payload for name, payload in heard.copy() if name == topic))


@contextmanager
def simulator(target, *options):
    pace = ["--speed", "40", "--start", "2025-01-01T00:00:00Z"]
    with subprocess.Popen(
        [program("rdr-sim"), *REPLAY, *pace, "--to", target, *options]
    ) as process:
        try:
            yield
            assert process.poll() is None
        finally:
            process.kill()


def test_json_and_sparkplug_give_the_engines_results_through_a_broker_restart(broker, tmp_path):
    plants = [add_plant(tmp_path, name) for name in ("smn", "edge")]
    sources = """sources = [
      { topic = "site/+/readings" },
      { topic = "spBv1.0/site/#", format = "sparkplug", plant = "edge" },
    ]"""
    with ExitStack() as stack:
        heard = stack.enter_context(broker.listen("rdr/#"))
        daemon = stack.enter_context(ForkedDaemon(write_settings(tmp_path, broker, sources)))
        daemon.wait_ready()
        url = f"mqtt://127.0.0.1:{broker.port}/site"
        stack.enter_context(simulator(f"{url}/steam/readings"))
        stack.enter_context(simulator(url, "--sparkplug"))

        def counts():
            return [len(distinct(heard, f"rdr/results/{plant.name}")) for plant in plants]

        daemon.wait_for(lambda: min(counts()) >= 10)
        broker.stop()
        daemon.wait_for(lambda: daemon.get("/readyz")[0] == 503)
        before = max(counts())
        broker.start()
        daemon.wait_for(lambda: min(counts()) >= before + 60)
        daemon.wait_ready()
        assert daemon.metric("rdr_dead_letters_total") == 0
        assert daemon.stop() == 0

    for plant in plants:
        published = distinct(heard, f"rdr/results/{plant.name}")
        assert published == unbroken(plant, scans_of(plant, len(published)))
        event = json.loads(distinct(heard, f"rdr/events/{plant.name}")[0])
        assert (event["event"], event["fault"]["suspects"]) == ("start", ["F8"])


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_killing_the_daemon_at_each_step_loses_no_reading(broker, tmp_path, protocol):
    plant, draw = add_plant(tmp_path, "smn"), random.Random(protocol)
    rest = f'mqtt.protocol = "{protocol}"\nsources = [{{ topic = "in/#" }}]'
    settings, scans, sent = write_settings(tmp_path, broker, rest), scans_of(plant), []

    def send_scan():
        sent.append(next(scans))
        broker.publish((f"in/{reading.tag}", encode_reading(reading)) for reading in sent[-1])

    # A broker keeps nothing for a client that has never subscribed.
    with ForkedDaemon(settings) as daemon:
        daemon.wait_ready()
    with broker.listen("rdr/results/#") as heard:
        for point, (_, _, most) in POINTS.items():
            for _ in range(4):
                send_scan()
            dying = partial(die_at, point, draw.randrange(most))
            with ForkedDaemon(settings, prepare=dying) as daemon:
                assert wait_until(lambda: send_scan() or daemon.process.poll()) == -signal.SIGKILL
        with ForkedDaemon(settings) as daemon:
            daemon.wait_for(lambda: len(distinct(heard, "rdr/results/smn")) >= len(sent))
    assert distinct(heard, "rdr/results/smn") == unbroken(plant, sent)


def test_a_halted_plant_cannot_fill_the_journal_and_so_stop_the_others(tmp_path):
    small, sent = add_plant(tmp_path, "small"), []
    scans = list(scans_of(small, 90))
    add_plant(tmp_path, "large")
    with (tmp_path / "large.plant.toml").open("a", encoding="utf-8") as file:
        file.writelines(f'\nn{n} = {{ in = ["F1"], out = ["F1_{n}"] }}' for n in range(100))
        file.writelines(f"\n[variables.F1_{n}]" for n in range(100))
    with Mosquitto(tmp_path, "max_packet_size 8000") as broker, broker.listen("rdr/#") as heard:
        settings = write_settings(tmp_path, broker, 'sources = [{ topic = "in" }]')
        with ForkedDaemon(settings, prepare=partial(shrink_journal, 50_000)) as daemon:
            daemon.wait_ready()
            # Each part alone is more than the journal holds.
            for part in (scans[:30], scans[30:60], scans[60:]):
                sent.extend(part)
                broker.publish(("in", encode_readings(scan)) for scan in part)
                daemon.wait_for(lambda: len(distinct(heard, "rdr/results/small")) == len(sent))
            assert 'Plant "large" is halted' in daemon.log
    assert distinct(heard, "rdr/results/small") == unbroken(small, scans)


@pytest.mark.parametrize("out", ["kafka", "mqtt"])
def test_either_bus_in_and_the_other_out_flat_and_with_dead_letters(broker, tmp_path, out):
    plant = add_plant(tmp_path, "smn")
    scans = list(scans_of(plant, 12))
    payloads = [b"\xff garbage", *map(encode_readings, scans)]
    with Kafka(tmp_path) as kafka, broker.listen("#") as heard:
        into, results, letters = (kafka.unique(name) for name in ("in", "results", "letters"))
        for topic in (into, results, letters):
            kafka.create(topic)
        rest = f"""
            kafka = {{ brokers = "{kafka.address}", group = "{kafka.unique("group")}" }}
            sources = [{{ topic = "{into}", transport = "{"kafka" if out == "mqtt" else "mqtt"}" }}]
            [output]
            transport = "{out}"
            results = "{results}"
            events = "{results}.events"
            dead_letters = "{letters}"
            layout = "flat"
        """
        with ForkedDaemon(write_settings(tmp_path, broker, rest)) as daemon:
            daemon.wait_ready()
            if out == "mqtt":
                kafka.send(into, [(None, payload) for payload in payloads])
                flows = partial(distinct, heard, f"{results}/smn/F8")
                refused = partial(distinct, heard, letters)
            else:
                broker.publish((into, payload) for payload in payloads)
                by_key, refused = kafka.reader(results).by_key, kafka.reader(letters).poll
                flows = lambda: by_key().get("smn/F8", [])  # noqa: E731
            daemon.wait_for(lambda: len(flows()) >= len(scans) and refused())
            published, (letter,) = map(json.loads, flows()), map(json.loads, refused())
    expected = [json.loads(result)["variables"]["F8"] for result in unbroken(plant, scans)]
    assert [{key: flat[key] for key in expected[0]} for flat in published] == expected
    assert (letter["topic"], letter["encoding"]) == (into, "base64")
