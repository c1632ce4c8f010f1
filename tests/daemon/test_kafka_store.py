"""The state topic, the transactions and the group, on Apache Kafka."""

import random
import socket
import socketserver
import threading
import time
from contextlib import ExitStack, closing, suppress

import pytest
from kafka.admin import ConfigResource

from rdr_stream.transports.base import BusError, Commit, NotYet, Output
from rdr_stream.transports.kafka import link
from rdr_stream.transports.kafka.cursor import Cursor
from rdr_stream.transports.kafka.errors import Fenced, bus_errors
from rdr_stream.transports.kafka.link import Link, Partition
from rdr_stream.transports.kafka.producer import Producer, Record
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.store import KafkaStore
from tests.support.kafka import loaded, settled
from tests.support.processes import wait_until


@pytest.fixture
def settings(kafka):
    return KafkaSettings(brokers=kafka.address, group=kafka.unique("group"), session_timeout="6s")


@pytest.fixture
def store(settings):
    with closing(KafkaStore(settings, [], list)) as store:
        yield store


def configs_of(kafka, topic):
    with kafka.admin() as admin:
        found = admin.describe_configs([ConfigResource("TOPIC", topic)])["topic"][topic]
    return {key: each["value"] for key, each in found.items()}


def test_a_record_of_many_pieces_comes_back_whole_and_may_shrink(store):
    assert loaded(store, 3) == {}
    for size in (3_000_000, 600_000, 1):
        record = random.Random(size).randbytes(size)
        store.commit([Commit(3, [], {"plant/a/b": record}, {})])
        assert loaded(store, 3) == {"plant/a/b": record}


def test_a_snapshot_above_the_topics_limit_is_cut_to_fit(kafka, settings, store):
    kafka.create(settings.state_topic, cleanup_policy="compact", max_message_bytes="20000")
    records = {"plant/a": random.Random(0).randbytes(700_000)}

    def is_stored():
        with suppress(NotYet):
            if loaded(store) == records:
                return True
            store.commit([Commit(0, [], records, {})])
        return False

    wait_until(is_stored)


def test_compaction_leaves_little_to_read_and_loses_nothing(kafka, settings, store):
    """It empties markers, and drops aborted transactions with their markers."""
    topic = settings.state_topic
    quick = {"segment_ms": "100", "delete_retention_ms": "100", "min_cleanable_dirty_ratio": "0"}
    kafka.create(topic, cleanup_policy="compact", **quick)
    loaded(store)
    store.commit([Commit(0, [], {"old": b"kept", "long": bytes(600_000)}, {})])
    with closing(Link(settings, "Write")) as own:
        producer = Producer(own, f"{settings.group}.0")
        own.run(producer.claim())
        own.run(producer.write({Partition(topic, 0): [Record("0/old", b"aborted")]}))
    loaded(store)
    store.commit([Commit(0, [], {"long": b"short"}, {})])
    commits = 0

    def bytes_left():
        nonlocal commits
        for commits in range(commits + 1, commits + 11):  # noqa: B020
            store.commit([Commit(0, [], {"new": b"%d" % commits}, {})])
        time.sleep(0.2)
        return kafka.stored_bytes(topic)

    # A marker takes 78 bytes.
    wait_until(lambda: bytes_left() < 78 * commits / 2)
    assert loaded(store) == {"old": b"kept", "long": b"short", "new": b"%d" % commits}


def test_the_state_topic_forgets_its_markers_soon_also_if_the_first_release_made_it(
    kafka, settings, store
):
    wait_until(lambda: settled(store))
    older = settings.model_copy(update={"group": kafka.unique("older")})
    kafka.create(older.state_topic, 12, cleanup_policy="compact", segment_ms="5000")
    with closing(KafkaStore(older, [], list)) as other:
        wait_until(lambda: settled(other))
    assert configs_of(kafka, settings.state_topic)["delete.retention.ms"] == "600000"
    wanted = {"delete.retention.ms": "600000", "segment.ms": "5000"}
    wait_until(lambda: wanted.items() <= configs_of(kafka, older.state_topic).items())


class SlowLine(socketserver.ThreadingTCPServer):
    """Passes 4 MB a second from the broker, and gives its own port as the broker's."""

    daemon_threads = True

    def __init__(self, port):
        self.port = port
        super().__init__(("127.0.0.1", 0), None)

    def finish_request(self, client, _address):
        behind, here = (b"127.0.0.1" + n.to_bytes(4) for n in (self.port, self.server_address[1]))
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)) as broker:
            requests, answers = client.makefile("rb"), broker.makefile("rb")
            while head := requests.read(4):
                broker.sendall(head + requests.read(int.from_bytes(head)))
                answer = (head := answers.read(4)) + answers.read(int.from_bytes(head))
                time.sleep(len(answer) / 4e6)
                client.sendall(answer.replace(behind, here))


def test_a_state_that_takes_longer_than_any_timeout_to_read_still_loads(
    kafka, settings, store, monkeypatch
):
    loaded(store)
    store.commit([Commit(0, [], {"large": bytes(14_000_000)}, {})])
    monkeypatch.setattr(link, "PATIENCE", 3.0)
    with SlowLine(int(kafka.address.rpartition(":")[2])) as line, ExitStack() as stack:
        threading.Thread(target=line.serve_forever, daemon=True).start()
        stack.callback(line.shutdown)
        slow = settings.model_copy(update={"brokers": [f"127.0.0.1:{line.server_address[1]}"]})
        monkeypatch.setattr(
            "rdr_stream.transports.kafka.store.Cursor", lambda _, sources: Cursor(slow, sources)
        )
        assert loaded(store) == {"large": bytes(14_000_000)}


def test_a_producer_that_is_fenced_in_mid_transaction_stays_fenced(kafka, settings):
    kafka.create(topic := kafka.unique("out"))
    with closing(Link(settings, "Write")) as own:
        old, new = Producer(own, topic), Producer(own, topic)

        def write(producer, payload):
            own.run(producer.write({Partition(topic, 0): [Record("key", payload)]}))

        own.run(old.claim())
        write(old, b"before")
        own.run(new.claim())
        write(new, b"new")
        for step in (lambda: write(old, b"after"), lambda: own.run(old.commit())):
            with pytest.raises(Fenced, match="Another worker has taken over"), bus_errors("commit"):
                step()
        own.run(new.commit())
    assert wait_until(kafka.reader(topic).poll) == [b"new"]


def test_keys_go_to_the_partitions_that_other_producers_choose(kafka, settings):
    kafka.create(topic := kafka.unique("out"), 5)
    keys = [f"plant-{n}/Kühler" for n in range(30)]
    kafka.send(topic, [(key, b"theirs") for key in keys])
    with closing(KafkaStore(settings, [topic], list)) as store:
        loaded(store)
        store.commit([Commit(0, [Output(topic, key, b"ours") for key in keys], {}, {})])
    reader = kafka.reader(topic)
    wait_until(lambda: len(reader.poll()) == 60)
    assert len({(record.key, record.partition) for record in reader.records}) == 30


def test_a_commit_that_hangs_holds_up_neither_the_group_nor_the_heartbeats(
    kafka, settings, store, monkeypatch
):
    loaded(store)
    seen = []

    def hanging(*_):
        def members():
            with kafka.admin() as admin:
                found = admin.describe_groups([settings.group])[settings.group]["members"]
            return {each["member_id"] for each in found}

        seen.append(members())
        with closing(KafkaStore(settings, [], list)) as other:
            wait_until(lambda: settled(other))
            seen.append(members())
        raise BusError("The commit has hung.")

    monkeypatch.setattr(Link, "together", lambda _, works: hanging([w.close() for w in works]))
    with pytest.raises(BusError, match="has hung"):
        store.commit([Commit(0, [], {"a": b"1"}, {})])
    assert seen[0] < seen[1]


def test_workers_with_different_plants_in_one_group_are_warned(settings, caplog):
    with closing(KafkaStore(settings, [], lambda: ["a"])) as one:
        wait_until(lambda: settled(one))
        assert "different plants" not in caplog.text
        with closing(KafkaStore(settings, [], lambda: ["b"])) as other:
            wait_until(lambda: settled(other) and caplog.text.count("different plants") >= 2)
