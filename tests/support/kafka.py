"""A broker that speaks Kafka's protocol, and plain clients to talk to it.

The broker is noida-db, started on loopback. With RDR_TEST_KAFKA=host:port it is the user's own.
"""

import os
import socket
import subprocess
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any, Self

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import MemberToRemove

from rdr_stream.transports.base import NotYet, Store
from tests.support.processes import PATIENCE, free_port, wait_until


class Kafka:
    """`own` asks for a broker that the test may stop, whatever RDR_TEST_KAFKA says."""

    def __init__(self, folder: Path, own: bool = False) -> None:
        theirs = None if own else os.environ.get("RDR_TEST_KAFKA")
        self.address = theirs or f"127.0.0.1:{free_port()}"
        self._is_ours, self._folder = not theirs, folder / "broker"
        self._clients: list[Any] = []
        self._producer: Any = None

    def __enter__(self) -> Self:
        if self._is_ours:
            self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._close_clients()
        if self._is_ours:
            self._process.kill()
            self._process.wait()

    def start(self) -> None:
        # The package's console script passes no signals on.
        binary = Path(str(files("noida_db") / "noida-db"))
        if not os.access(binary, os.X_OK):
            binary.chmod(0o755)
        port = self.address.rpartition(":")[2]
        self._folder.mkdir(parents=True, exist_ok=True)
        options = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", port]
        with (self._folder / "log").open("ab") as log:
            command = [binary, "start", *options, "--data-dir", self._folder / "data"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(lambda: self._listens(int(port)))

    def _listens(self, port: int) -> bool:
        assert self._process.poll() is None, (self._folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def stop(self) -> None:
        """Stop cleanly, keeping the data. Readers made before this are closed."""
        self._close_clients()
        self._process.terminate()
        self._process.wait(PATIENCE)

    def _close_clients(self) -> None:
        while self._clients:
            self._clients.pop().close()
        self._producer = None

    @staticmethod
    def unique(name: str) -> str:
        """Return a name for a topic or a group that a shared broker has not seen."""
        return f"rdr-test-{uuid.uuid4().hex[:8]}.{name}"

    def admin(self) -> Any:
        return KafkaAdminClient(bootstrap_servers=self.address)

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
                bootstrap_servers=self.address,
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
        """End every member's session now. noida-db never ends a silent one by itself."""
        with self.admin() as admin:
            if members := admin.describe_groups([group])[group]["members"]:
                admin.remove_group_members(group, [MemberToRemove(m["member_id"]) for m in members])

    def group_offsets(self, group: str) -> dict[tuple[str, int], int]:
        """Return what a lag tool sees."""
        with self.admin() as admin:
            found = admin.list_group_offsets(group)[group]
        return {(tp.topic, tp.partition): at.offset for tp, at in found.items()}


def settled(store: Store) -> object:
    """Return a store's shards, or None during a rebalance."""
    with suppress(NotYet):
        return store.shards()
    return None


class Reader:
    """What a read_committed consumer sees on a topic.

    It reads from the start each time, in one fetch. Unlike Apache Kafka, noida-db lists an aborted
    transaction in every later fetch too, and a consumer that begins past its marker then drops
    all that the same producer has committed since.
    """

    def __init__(self, address: str, topic: str) -> None:
        self.records: list[Any] = []
        self._topic = topic
        self._ends: dict[Any, int] = {}
        self._consumer = KafkaConsumer(
            bootstrap_servers=address,
            isolation_level="read_committed",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            fetch_max_wait_ms=20,
            fetch_max_bytes=2**28,
            max_partition_fetch_bytes=2**28,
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
            self.records, self._ends = [], ends
            for partition, start in consumer.beginning_offsets(partitions).items():
                consumer.seek(partition, start)
            wait_until(self._read_on)
            # Leave the processor to the daemon that is being waited for.
            time.sleep(0.1)
        return [record.value for record in self.records]

    def _read_on(self) -> bool:
        for records in self._consumer.poll().values():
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
