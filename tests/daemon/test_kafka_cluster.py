"""Three brokers, with three replicas of everything and two needed for a write."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from kafka import TopicPartition

from rdr_stream.transports.base import UNKNOWN
from rdr_stream.transports.kafka import source as kafka_source
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.source import KafkaSource
from rdr_stream.transports.kafka.store import KafkaStore
from tests.support.kafka import Cluster, Kafka, settled
from tests.support.processes import wait_until
from tests.support.storm import BROKER_FAULTS, RESTART, WORKER_FAULTS, Storm

pytestmark = pytest.mark.timeout(600)


def leaders(kafka, topic):
    with kafka.admin() as admin:
        (found,) = admin.describe_topics([topic])
    return {each["partition_index"]: each["leader_id"] for each in found["partitions"]}


def test_on_three_brokers(tmp_path, monkeypatch):
    """One test, because a cluster is dear to start and tests are spread over processes."""
    monkeypatch.setattr(kafka_source, "_PRODUCERS_RETRY", 0.0)
    cluster = Cluster(tmp_path, 3, {"group.initial.rebalance.delay.ms": 3000})
    with Kafka(tmp_path, own=cluster) as kafka, ThreadPoolExecutor(1) as beside:
        mostly_waiting = beside.submit(workers_that_start_one_after_another_all_stay, kafka)
        a_new_leader_is_followed(kafka)
        storm = Storm(tmp_path, kafka, seconds=500)
        mostly_waiting.result()
        a_partition_without_a_leader_stops_no_other(kafka)
        a_storm_of_faults_changes_nothing(kafka, storm)


def workers_that_start_one_after_another_all_stay(kafka):
    """Each arrival makes a new group's first rebalance longer, here past the session timeout."""
    settings = KafkaSettings(brokers=kafka.address, group="slow-start", session_timeout="6s")
    with ExitStack() as stack:
        stores = [stack.enter_context(closing(KafkaStore(settings, [], list))) for _ in range(4)]
        for store in stores:
            settled(store)
            time.sleep(2.5)
        wait_until(lambda: all((own := settled(store)) and len(own[1]) == 3 for store in stores))
        assert len(set().union(*(store.shards()[1] for store in stores))) == 12
        logs = "".join(map(kafka.cluster.log, kafka.cluster.nodes))
        assert logs.count("unknown member id joins group slow-start") == 4
    with kafka.admin() as admin:
        (topic,) = admin.describe_topics([settings.state_topic])
    assert {len(each["replica_nodes"]) for each in topic["partitions"]} == {3}


def read_to(source, at, ends):
    payloads = []

    def read_on():
        for batch in source.read(at, 0.05):
            payloads.extend(message.payload for message in batch.messages)
            at[batch.log] = batch.next
        return ends.items() <= at.items()

    wait_until(read_on)
    return payloads


def a_new_leader_is_followed(kafka):
    with kafka.admin() as admin:
        admin.create_topics({"moving": {"assignments": {0: [0], 1: [2]}}})
        admin.wait_for_topics(["moving"], 30_000)
    kafka.send("moving", [(None, b"before")], partition=0)
    with closing(KafkaSource(KafkaSettings(brokers=kafka.address), {0: "moving"})) as source:
        at = {"moving:0": 0}
        assert read_to(source, at, {"moving:0": source.ends()["moving:0"]}) == [b"before"]
        with kafka.admin() as admin:
            admin.alter_partition_reassignments({TopicPartition("moving", 0): [1]})
        wait_until(lambda: leaders(kafka, "moving")[0] == 1)
        kafka.send("moving", [(None, b"after")], partition=0)
        # An error, or a wait for the old leader, would come out of these.
        wait_until(lambda: source.ends() == {"moving:0": 2, "moving:1": 0})
        assert read_to(source, at, {"moving:0": 2}) == [b"after"]


def a_partition_without_a_leader_stops_no_other(kafka):
    kafka.close_clients()
    with closing(KafkaSource(KafkaSettings(brokers=kafka.address), {0: "moving"})) as source:
        source.ends()
        kafka.cluster.kill(2)
        wait_until(lambda: source.ends() == {"moving:0": 2, "moving:1": UNKNOWN})
        at = {"moving:0": -1, "moving:1": -1}
        assert read_to(source, at, {"moving:0": 2}) == [b"before", b"after"]
        kafka.cluster.start(2)
        wait_until(lambda: source.ends() == {"moving:0": 2, "moving:1": 0})


def a_storm_of_faults_changes_nothing(kafka, storm):
    storm.run(WORKER_FAULTS, [BROKER_FAULTS[1], RESTART])
    results = kafka.console(storm.site.results)
    assert results == storm.of_one_engine()
    letters = [
        each.partition(b"garbage ")[2] for each in kafka.reader(storm.site.dead_letters).poll()
    ]
    assert len(letters) == len(set(letters)) == len(results["unit-0"])
