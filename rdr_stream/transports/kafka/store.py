"""Exactly-once: a shard's outputs, checkpoints and input positions commit in one transaction.

Invariants:
- A shard is a partition of the state topic, and has one transactional id. `load` claims the id
  before it reads, which ends the former owner's open transaction and refuses all its later ones.
- Only that id writes to the partition, so after the claim nothing there is undecided.
- A producer that has had any error is never used again: its transaction's fate is unknown, and
  only the next `load` can tell.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import ConfigResource
from kafka.errors import KafkaError, KafkaTimeoutError

from rdr_stream.transports.base import BusError, Commit, NotYet
from rdr_stream.transports.kafka.client import (
    OUTPUT_TOPIC,
    PATIENCE,
    PATIENCE_MS,
    Producer,
    bus_errors,
    close_consumer,
    connect,
    ensure_topics,
)
from rdr_stream.transports.kafka.group import Membership
from rdr_stream.transports.kafka.records import pass_empty_markers
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.source import open_reader

log = logging.getLogger(__name__)

SHARDS = 12
"""How many partitions a new state topic gets, and so the most workers that can share the plants."""

# Only closed segments are compacted, and a worker reads all the rest when it takes a shard over.
_STATE_TOPIC = {
    "cleanup.policy": "compact",
    "segment.bytes": str(32 * 2**20),
    "min.cleanable.dirty.ratio": "0.1",
}
_PIECE = 512 * 1024
_STATE_FETCH = 256 * 2**20
"""Plants wait while the state is read, so take as much at a time as the broker will give."""


class KafkaStore:
    """A Store. A record lies in pieces, under the keys "0/name", "1/name" and so on."""

    def __init__(
        self, settings: KafkaSettings, topics: Iterable[str], plants: Callable[[], Iterable[str]]
    ) -> None:
        self._settings, self._plants = settings, plants
        self._topics = dict.fromkeys(topics, OUTPUT_TOPIC)
        self._membership: Membership | None = None
        self._producers: dict[int, Producer] = {}
        self._pieces: dict[tuple[int, str], int] = {}

    def shards(self) -> tuple[int, frozenset[int]]:
        membership = self._membership = self._membership or self._join()
        try:
            return membership.count, membership.owned()
        except NotYet:
            self._abandon()
            raise
        except BusError:
            self.close()
            raise

    def _join(self) -> Membership:
        topic = self._settings.state_topic
        count = ensure_topics(self._settings, {topic: _STATE_TOPIC}, SHARDS)[topic]
        _warn_unless_compacted(self._settings)
        return Membership(self._settings, count, self._plants)

    def load(self, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
        self._abandon()
        if not shards:
            return {}
        ensure_topics(self._settings, self._topics)
        assert self._membership is not None
        with self._membership.holding(), bus_errors("take over the plants' state"):
            for shard in shards:
                name = f"{self._settings.group}.{shard}"
                self._producers[shard] = Producer.open(self._settings, name)
                self._producers[shard].claim_id()
        reader = open_reader(self._settings, _STATE_FETCH, max_partition_fetch_bytes=_STATE_FETCH)
        pass_empty_markers(reader)
        try:
            with bus_errors("read the state topic"):
                stored = _read_to_the_end(reader, self._settings.state_topic, shards)
        finally:
            close_consumer(reader)
        return {shard: self._joined(shard, stored[shard]) for shard in shards}

    def _joined(self, shard: int, stored: Mapping[str, bytes]) -> dict[str, bytes]:
        """Put records together. One that lacks a piece will fail its checksum."""
        pieces: dict[str, dict[int, bytes]] = {}
        for key, piece in stored.items():
            number, _, name = key.partition("/")
            if number.isdecimal():
                pieces.setdefault(name, {})[int(number)] = piece
        self._pieces.update({(shard, name): max(found) + 1 for name, found in pieces.items()})
        return {name: b"".join(p[n] for n in sorted(p)) for name, p in pieces.items()}

    def _split(self, shard: int, name: str, record: bytes) -> Iterator[tuple[str, bytes | None]]:
        """Yield the pieces, and a tombstone for each that a longer record has left behind."""
        before = self._pieces.get((shard, name), 0)
        count = self._pieces[shard, name] = -(-len(record) // _PIECE)
        for n in range(max(count, before)):
            yield f"{n}/{name}", record[n * _PIECE : (n + 1) * _PIECE] or None

    def commit(self, commits: Sequence[Commit]) -> None:
        assert self._membership is not None
        # Shard 0 moves the group's own offsets, which must not run ahead of any result.
        first = [commit for commit in commits if commit.shard != 0]
        last = [commit for commit in commits if commit.shard == 0]
        try:
            with self._membership.holding(), bus_errors("commit"):
                self._each(commits, self._send_outputs)
                self._each(commits, self._send_records)
                self._each(commits, self._send_positions)
                self._each(commits, self._confirm)
                for wave in (first, last):
                    self._each(wave, self._end_transaction)
                    self._each(wave, self._confirm)
        except BusError:
            self._abandon()
            raise

    def _each(self, commits: Sequence[Commit], step: Callable[[Producer, Commit], None]) -> None:
        for commit in commits:
            step(self._producers[commit.shard], commit)

    def _send_outputs(self, producer: Producer, commit: Commit) -> None:
        producer.begin_transaction()
        producer.start_sending(commit.outputs)

    def _send_records(self, producer: Producer, commit: Commit) -> None:
        for name, record in commit.records.items():
            for key, piece in self._split(commit.shard, name, record):
                producer.start_send(self._settings.state_topic, key, piece, commit.shard)

    def _send_positions(self, producer: Producer, commit: Commit) -> None:
        # Every worker reads every partition, so in one group they would hide each other's lag.
        group = self._settings.group
        producer.start_offsets(
            commit.positions, f"{group}.{commit.shard}" if commit.shard else group
        )

    def _confirm(self, producer: Producer, commit: Commit) -> None:
        producer.finish()

    def _end_transaction(self, producer: Producer, commit: Commit) -> None:
        producer.start_commit()

    def _abandon(self) -> None:
        for producer in self._producers.values():
            producer.abandon()
        self._producers.clear()
        self._pieces.clear()

    def close(self) -> None:
        self._abandon()
        if self._membership is not None:
            self._membership.leave()
            self._membership = None


def _read_to_the_end(reader: Any, topic: str, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
    """Return each partition's newest value for each key."""
    partitions = [TopicPartition(topic, shard) for shard in shards]
    reader.assign(partitions)
    reached = reader.beginning_offsets(partitions, PATIENCE_MS)
    ends = reader.end_offsets(partitions, PATIENCE_MS)
    for partition, start in reached.items():
        reader.seek(partition, start)
    stored: dict[int, dict[str, bytes]] = {shard: {} for shard in shards}
    moved_at = time.monotonic()
    while any(reached[partition] < end for partition, end in ends.items()):
        for partition, records in reader.poll(timeout_ms=20).items():
            for record in records:
                key = (record.key or b"").decode(errors="replace")
                stored[partition.partition][key] = record.value
        now_at = {partition: reader.position(partition, 0) or 0 for partition in partitions}
        if now_at != reached:
            reached, moved_at = now_at, time.monotonic()
        elif time.monotonic() - moved_at > PATIENCE:
            raise KafkaTimeoutError(f"no progress in {PATIENCE:g} s")
    return {shard: {k: v for k, v in found.items() if v} for shard, found in stored.items()}


def _warn_unless_compacted(settings: KafkaSettings) -> None:
    # Reading a topic's configuration takes a right that the daemon does not otherwise need.
    with connect(KafkaAdminClient, settings) as admin, suppress(KafkaError, KeyError):
        topic = settings.state_topic
        configs = admin.describe_configs([ConfigResource("TOPIC", topic)], config_filter="all")
        policy = configs["topic"][topic]["cleanup.policy"]["value"]
        if policy != "compact":
            log.warning(
                'The topic "%s" has cleanup.policy=%s, so the broker will delete the state of a '
                "plant that stays silent. Set cleanup.policy=compact.",
                topic,
                policy,
            )
