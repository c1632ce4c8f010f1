"""A broker for a test, with kafka-python's ordinary clients, which share no code with ours."""

import os
import subprocess
import tempfile
import uuid
from collections.abc import Iterable
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import MemberToRemove
from rdr_stream.transports.base import NotYet, Store
from tests.support.kafka.cluster import Cluster, tool
from tests.support.processes import PATIENCE, SHARED, wait_until

_NO_COORDINATOR_YET = (
    errors.CoordinatorNotAvailableError,
    errors.CoordinatorLoadInProgressError,
    errors.NotCoordinatorError,
)


@cache
def _shared_address() -> str:
    """A broker takes seconds to start, so the tests of one process share one."""
    folder = SHARED.enter_context(tempfile.TemporaryDirectory(prefix="rdr-kafka-"))
    return SHARED.enter_context(Cluster(Path(folder))).address


class Kafka:
    """The shared broker, or the user's with RDR_TEST_KAFKA=host:port. Name topics by `unique`.

    `own` asks for a broker that the test may stop, or is a cluster that is yet to be started.
    """

    def __init__(self, folder: Path, own: bool | Cluster = False) -> None:
        self.cluster = Cluster(folder) if own is True else own or None
        self._clients: list[Any] = []
        self._producer: Any = None

    def __enter__(self) -> Self:
        if self.cluster:
            self.address = self.cluster.__enter__().address
        else:
            self.address = os.environ.get("RDR_TEST_KAFKA") or _shared_address()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.close_clients()
        finally:
            if self.cluster:
                self.cluster.__exit__()

    def close_clients(self) -> None:
        while self._clients:
            self._clients.pop().close()
        self._producer = None

    @staticmethod
    def unique(name: str) -> str:
        """Return a name for a topic or a group that a shared broker has not seen."""
        return f"rdr-test-{uuid.uuid4().hex[:8]}.{name}"

    def admin(self) -> Any:
        return KafkaAdminClient(bootstrap_servers=self.address.split(","))

    def create(self, topic: str, partitions: int = 1, **configs: str) -> None:
        with self.admin() as admin:
            spelled = {key.replace("_", "."): value for key, value in configs.items()}
            admin.create_topics({topic: {"num_partitions": partitions, "configs": spelled}})
            admin.wait_for_topics([topic], 30_000)

    def send(
        self, topic: str, messages: Iterable[tuple[str | None, bytes]], partition: int | None = None
    ) -> None:
        """Return once the broker has every key and payload.

        They leave together, at the flush, so that no stall of this process splits a scan.
        """
        if self._producer is None:
            self._producer = KafkaProducer(
                bootstrap_servers=self.address.split(","),
                linger_ms=60_000,
                batch_size=2**18,
                max_request_size=2**25,
            )
            self._clients.append(self._producer)
        send = self._producer.send
        sent = [
            send(topic, value, key and key.encode(), partition=partition) for key, value in messages
        ]
        self._producer.flush(PATIENCE)
        assert all(future.succeeded() for future in sent)

    def reader(self, topic: str) -> "Reader":
        reader = Reader(self.address, topic)
        self._clients.append(reader)
        return reader

    def drop_members(self, group: str) -> None:
        """End every member's session now, to spare the test the wait."""
        with self.admin() as admin:
            if members := admin.describe_groups([group])[group]["members"]:
                admin.remove_group_members(group, [MemberToRemove(m["member_id"]) for m in members])

    def stored_bytes(self, topic: str) -> int:
        with self.admin() as admin:
            folders = admin.describe_log_dirs()[0]["log_dirs"]
        own = [each for folder in folders for each in folder["topics"] if each["name"] == topic]
        return sum(partition["partition_size"] for each in own for partition in each["partitions"])

    def console(self, topic: str) -> dict[str, list[bytes]]:
        """Return, by key, what Kafka's own console consumer reads of a topic of one partition."""
        # It cannot stop at a topic's end, so the plain consumer counts first.
        with closing(Reader(self.address, topic)) as reader:
            if not (count := len(reader.poll())):
                return {}
        options = f"--bootstrap-server {self.address} --topic {topic} --partition 0"
        options += " --offset earliest"
        options += f" --isolation-level read_committed --max-messages {count} --timeout-ms 120000"
        options += " --formatter-property print.key=true"
        command = tool("org.apache.kafka.tools.consumer.ConsoleConsumer", *options.split())
        found: dict[str, list[bytes]] = {}
        for line in subprocess.run(command, capture_output=True, check=True).stdout.splitlines():
            key, _, value = line.partition(b"\t")
            found.setdefault(key.decode(), []).append(value)
        return found

    def group_offsets(self, group: str) -> dict[tuple[str, int], int]:
        """Return what a lag tool sees."""

        def ask() -> Any:
            # A new broker makes its offsets topic when it is first asked for a coordinator.
            with self.admin() as admin, suppress(*_NO_COORDINATOR_YET):
                return admin.list_group_offsets(group)

        found = wait_until(ask)[group]
        return {(tp.topic, tp.partition): at.offset for tp, at in found.items()}


def settled(store: Store) -> object:
    """Return a store's shards, or None during a rebalance."""
    with suppress(NotYet):
        return store.shards()
    return None


def loaded(store: Store, shard: int = 0) -> dict[str, bytes]:
    """Return a shard's records, once the store has joined its group."""

    def attempt() -> object:
        with suppress(NotYet):
            store.shards()
            return store.load([shard])
        return None

    return wait_until(attempt)[shard]


class Reader:
    """What a read_committed consumer sees on a topic."""

    def __init__(self, address: str, topic: str) -> None:
        self.records: list[Any] = []
        self._topic = topic
        self._ends: dict[Any, int] = {}
        self._consumer = KafkaConsumer(
            bootstrap_servers=address.split(","),
            isolation_level="read_committed",
            auto_offset_reset="earliest",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            fetch_max_wait_ms=20,
            fetch_max_bytes=2**23,
            max_partition_fetch_bytes=2**23,
            max_poll_records=1_000_000,
        )

    def poll(self) -> list[bytes]:
        """Return every payload that is committed by now."""
        consumer = self._consumer
        if not consumer.assignment():
            numbers = consumer.partitions_for_topic(self._topic)
            consumer.assign([TopicPartition(self._topic, n) for n in numbers])
        partitions = list(consumer.assignment())
        if partitions and (ends := consumer.end_offsets(partitions)) != self._ends:
            self._ends = ends
            wait_until(self._read_on)
        return [record.value for record in self.records]

    def _read_on(self) -> bool:
        for records in self._consumer.poll(50).values():
            self.records += records
        return all(self._consumer.position(each) >= end for each, end in self._ends.items())

    def by_key(self) -> dict[str, list[bytes]]:
        self.poll()
        found: dict[str, list[bytes]] = {}
        for record in self.records:
            found.setdefault(record.key.decode(), []).append(record.value)
        return found

    def close(self) -> None:
        self._consumer.close()
