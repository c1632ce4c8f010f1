"""What the first release stored must open in every later one.

Never make the files in stored/ again; add new ones beside them. In the place of the engine's
snapshot most hold the word "snapshot", since tests/engine/test_stored.py has old copies of that.
"""

import base64
import gzip
import json
import shutil
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from rdr_stream import Reconciler
from rdr_stream.daemon.jobs.checkpoint import (
    SHARD_RECORD,
    Mark,
    PlantRecord,
    ShardRecord,
    plant_record_name,
    unpack,
)
from rdr_stream.daemon.settings import Settings
from rdr_stream.daemon.settings_file import load_settings
from rdr_stream.daemon.wiring import open_bus
from rdr_stream.daemon.worker import Worker
from rdr_stream.transports.base import shard_of
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.store import KafkaStore
from tests.support.certificates import self_signed
from tests.support.forked import ForkedDaemon
from tests.support.kafka import loaded
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until
from tests.support.site import PROMPT, header

STORED = Path(__file__).with_name("stored")


def test_a_state_topic_of_format_1(kafka):
    assert [shard_of(name, 12) for name in ("header", "smn", "Kühler/2")] == [9, 10, 1]
    group = kafka.unique("group")
    shard, plant = ((STORED / f"{name}.1.record").read_bytes() for name in ("shard", "plant"))
    pieces = {"0/shard": shard, "0/plant/header": plant[:50], "1/plant/header": plant[50:]}
    kafka.create(f"{group}.state", 12, cleanup_policy="compact")
    kafka.send(f"{group}.state", pieces.items(), partition=9)
    with closing(KafkaStore(KafkaSettings(brokers=kafka.address, group=group), [], list)) as store:
        records = loaded(store, 9)

    shard = unpack(records[SHARD_RECORD], ShardRecord)
    assert shard.marks == {"in:0": Mark(40), "in:1": Mark(7, {1: {"learnt": 1}})}
    assert shard.behind == {"slow": {"in:0": Mark(5)}}
    assert (shard.shards, shard.refused) == (12, {"in:0": 41})
    plant = unpack(records[plant_record_name("header")], PlantRecord)
    assert plant.places == {"in:0": (41, 2), "in:1": (7, 0)}
    assert (plant.snapshot, plant.scanned) == (b"snapshot", "2026-03-01T08:00:01Z")


def test_a_state_file_of_format_1(tmp_path, monkeypatch):
    """It has an outbox, and three Sparkplug scans without their BIRTH, of which one is done."""
    restored = []
    monkeypatch.setattr(Reconciler, "restore", lambda _, snapshot: restored.append(snapshot))
    with Mosquitto(tmp_path) as broker, broker.listen("rdr/#") as heard:
        settings = Settings(
            plants=["unused"],
            state_file=shutil.copy(STORED / "state.1.db", tmp_path),
            mqtt=broker.settings(),
            sources=[{"topic": "spBv1.0/#", "format": "sparkplug"}],
        )
        with open_bus(settings, list) as bus, ThreadPoolExecutor(1) as thread:
            worker = Worker(settings, [header(text=PROMPT)], *bus)
            loop = thread.submit(worker.run)
            try:
                wait_until(lambda: len(heard) >= 5 or loop.done())
            finally:
                worker.stop()
                loop.result()
    assert set(restored) == {b"snapshot"}
    assert heard[:3] == [
        ("rdr/results/header", b"result"),
        ("rdr/events/header", b"event"),
        ("rdr/dead-letters", b"letter"),
    ]
    results = [json.loads(payload) for _, payload in heard[3:]]
    assert [(each["time"], each["sensors"]["F2"]["measured"]) for each in results] == [
        ("2026-03-01T08:00:02Z", 62.0),
        ("2026-03-01T08:00:03Z", 63.0),
    ]


def test_a_settings_file_of_format_1(tmp_path):
    path = Path(shutil.copy(STORED / "settings.1.toml", tmp_path))
    self_signed(tmp_path, "client")
    (tmp_path / "secret").write_text("filed\n")
    settings, table = load_settings(path, {}), tomllib.loads(path.read_text())
    kafka, mqtt = settings.kafka, settings.mqtt
    secrets = kafka.password, kafka.key_password, settings.http.token, mqtt.password
    assert [each.get_secret_value() for each in secrets] == 3 * ["filed"] + ["inline"]
    assert (settings.max_ahead, kafka.session_timeout) == (300, 20)
    assert (settings.state_file, kafka.ca_file) == (
        tmp_path / "state.1.db",
        tmp_path / "client.pem",
    )
    sections = [(getattr(settings, name), table[name]) for name in ("kafka", "mqtt", "output")]
    sections += [(getattr(settings, name), table[name]) for name in ("http", "metrics", "log")]
    for section, keys in (*sections, *zip(settings.sources, table["sources"], strict=True)):
        for key, value in keys.items():
            if not key.endswith(("_file", "password", "_timeout")):
                assert getattr(section, key) == value, key


def test_the_topics_of_a_first_release_that_was_killed_go_on_with_no_result_lost_or_repeated(site):
    """These are its real records, snapshots included, after half of 60 scans of two plants."""
    stored = json.loads(gzip.decompress((STORED / "topics.1.json.gz").read_bytes()))
    kafka, topic, state = site.kafka, "rdr-test-format-1", f"{site.group}.state"
    kafka.create(topic, 2)
    kafka.create(state, 12, cleanup_policy="compact")
    for partition in range(2):
        own = [(key, text.encode()) for at, key, text in stored["input"] if at == partition]
        kafka.send(topic, own, partition)
    for partition, key, record in stored["state"]:
        kafka.send(state, [(key, base64.b64decode(record))], partition)
    kafka.send(topic, [(key, text.encode()) for key, text in stored["rest"]])
    for name in stored["published"]:
        site.add_header(name, PROMPT)
    reader = kafka.reader(site.results)
    with ForkedDaemon(site.settings, env={"RDR_SOURCES__1__TOPIC": topic}) as daemon:
        daemon.wait_for(lambda: len(reader.poll()) >= 120 - sum(stored["published"].values()))
        assert daemon.metric("rdr_readings_total", outcome="duplicate") == 0
        assert daemon.stop() == 0
    with kafka.admin() as admin:
        admin.delete_topics([topic])
    for name, first in stored["published"].items():
        results = [json.loads(each) for each in reader.by_key()[name]]
        wanted = [(n, f"2025-01-01T00:00:{n}Z") for n in range(first, 60)]
        assert [(each["seq"], each["time"]) for each in results] == wanted
    assert kafka.reader(site.dead_letters).poll() == []
