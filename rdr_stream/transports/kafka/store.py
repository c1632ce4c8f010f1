"""Exactly-once: a shard's outputs, checkpoints and input positions commit in one transaction.

Invariants:
- A shard is a partition of the state topic, and has one transactional id. `load` claims the id
  before it reads, which ends the former owner's open transaction and refuses all its later ones.
- Only that id writes to the partition, so after the claim nothing there is undecided.
- After any error the producers are dropped: their transactions' fate is unknown, and only the next
  `load` can tell.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager

from rdr_stream.transports.base import BusError, Commit, NotYet
from rdr_stream.transports.kafka.cursor import Cursor
from rdr_stream.transports.kafka.errors import Fenced, bus_errors
from rdr_stream.transports.kafka.group import Membership
from rdr_stream.transports.kafka.history import read_up_to
from rdr_stream.transports.kafka.link import Link, Partition
from rdr_stream.transports.kafka.offsets import NEWEST, all_offsets
from rdr_stream.transports.kafka.producer import Oversized, Producer, Record, spread
from rdr_stream.transports.kafka.records import STATE
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.topics import (
    OUTPUT_TOPIC,
    STATE_TOPIC,
    ensure_topics,
    review_state_topic,
)

SHARDS = 12
"""How many partitions a new state topic gets, and so the most workers that can share the plants."""

_PIECE, _LEAST_PIECE = 512 * 1024, 512
_LOOK_FOR_PARTITIONS_EVERY = 300.0


class KafkaStore:
    """A Store. A record lies in pieces, under the keys "0/name", "1/name" and so on."""

    def __init__(
        self, settings: KafkaSettings, topics: Iterable[str], plants: Callable[[], Iterable[str]]
    ) -> None:
        self._settings, self._plants = settings, plants
        self._topics = dict.fromkeys(topics, OUTPUT_TOPIC)
        self._membership: Membership | None = None
        self._link: Link | None = None
        self._producers: dict[int, Producer] = {}
        self._pieces: dict[tuple[int, str], int] = {}
        self._piece, self._looked_at = _PIECE, 0.0

    def shards(self) -> tuple[int, frozenset[int]]:
        membership = self._membership = self._membership or self._join()
        try:
            return membership.count, membership.owned()
        except NotYet:
            raise
        except BusError:
            self.close()
            raise

    def _join(self) -> Membership:
        topic = self._settings.state_topic
        with closing(Link(self._settings, "Read and Write")) as link:
            count = ensure_topics(link, self._settings, {topic: STATE_TOPIC}, SHARDS)[topic]
        review_state_topic(self._settings)
        return Membership(self._settings, count, self._plants)

    def load(self, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
        assert self._membership is not None
        if not self._membership.surely_owns(shards):
            raise NotYet
        self._abandon()
        if not shards:
            return {}
        with self._guard("take over the plants' state"):
            link = self._link = Link(self._settings, "Write")
            self._look_for_partitions(link)
            self._producers = {n: Producer(link, f"{self._settings.group}.{n}") for n in shards}
            link.run(link.together(each.claim() for each in self._producers.values()))
        with self._guard("read the state topic"):
            stored = _read_to_the_end(self._settings, shards)
        return {shard: self._joined(shard, stored[shard]) for shard in shards}

    def _look_for_partitions(self, link: Link) -> None:
        ensure_topics(link, self._settings, self._topics)
        self._looked_at = time.monotonic()

    def _joined(self, shard: int, stored: Mapping[str, bytes]) -> dict[str, bytes]:
        """Put records together. One that lacks a piece will fail its checksum."""
        pieces: dict[str, dict[int, bytes]] = {}
        for key, piece in stored.items():
            number, _, name = key.partition("/")
            if number.isdecimal() and piece:
                pieces.setdefault(name, {})[int(number)] = piece
        self._pieces.update({(shard, name): max(found) + 1 for name, found in pieces.items()})
        return {name: b"".join(p[n] for n in sorted(p)) for name, p in pieces.items()}

    def _split(self, shard: int, name: str, record: bytes) -> Iterator[Record]:
        """Yield the pieces, and a tombstone for each that a longer record has left behind."""
        size, before = self._piece, self._pieces.get((shard, name), 0)
        count = self._pieces[shard, name] = -(-len(record) // size)
        for n in range(max(count, before)):
            yield Record(f"{n}/{name}", record[n * size : (n + 1) * size] or None)

    def commit(self, commits: Sequence[Commit]) -> None:
        link = self._link
        if link is None:
            raise NotYet
        with self._guard("commit"):
            if time.monotonic() - self._looked_at > _LOOK_FOR_PARTITIONS_EVERY:
                self._look_for_partitions(link)
            link.run(link.together(self._send(each, link.counts) for each in commits))
            # Shard 0's positions stand for the whole worker, and must not run ahead of a result.
            last = [each for each in commits if each.shard == 0 and each.positions]
            for wave in ([each for each in commits if each not in last], last):
                link.run(link.together(self._end(each) for each in wave))

    async def _send(self, commit: Commit, counts: Mapping[str, int]) -> None:
        records = spread(commit.outputs, counts)
        pieces = [p for each in commit.records.items() for p in self._split(commit.shard, *each)]
        if pieces:
            records[Partition(self._settings.state_topic, commit.shard)] = pieces
        await self._producers[commit.shard].write(records)
        await self._show_positions(commit)

    async def _show_positions(self, commit: Commit) -> None:
        """Workers that read the same partition would hide each other's lag in one group."""
        groups: dict[str, dict[str, int]] = {}
        for name, at in commit.positions.items():
            suffix = f".{commit.shard}" if name in commit.followed else ""
            groups.setdefault(self._settings.group + suffix, {})[name] = at
        for group, positions in groups.items():
            await self._producers[commit.shard].show(group, positions)

    async def _end(self, commit: Commit) -> None:
        await self._producers[commit.shard].commit()

    @contextmanager
    def _guard(self, doing: str) -> Iterator[None]:
        assert self._membership is not None
        try:
            with bus_errors(doing):
                yield
        except BusError as error:
            shards = list(self._producers)
            self._abandon()
            if isinstance(error, Fenced) and not self._membership.confirm(shards):
                raise NotYet from error
            if isinstance(error, Oversized) and error.topic == self._settings.state_topic:
                self._cut_smaller(error)
            raise

    def _cut_smaller(self, error: Oversized) -> None:
        if error.size <= _LEAST_PIECE:
            raise BusError(f'Kafka: raise max.message.bytes of the topic "{error.topic}".')
        self._piece = max(error.size // 4, _LEAST_PIECE)
        raise NotYet

    def _abandon(self) -> None:
        if self._link is not None:
            self._link.close()
        self._link, self._producers, self._pieces = None, {}, {}

    def close(self) -> None:
        self._abandon()
        if self._membership is not None:
            self._membership.leave()
            self._membership = None


def _read_to_the_end(settings: KafkaSettings, shards: Sequence[int]) -> dict[int, dict[str, bytes]]:
    """Return each partition's newest value for each key."""
    partitions = {Partition(settings.state_topic, shard): NEWEST for shard in shards}
    stored: dict[int, dict[str, bytes]] = {shard: {} for shard in shards}
    cursor = Cursor(settings, {settings.state_topic: STATE})
    with closing(cursor.link):
        # The end of what is written, not of what is decided, or an older state could pass for it.
        ends = {
            p.log: at for p, at in all_offsets(cursor.link, partitions, committed=False).items()
        }
        for batch in read_up_to(cursor, dict.fromkeys(ends, -1), ends):
            pairs = (((m.key or b"").decode(errors="replace"), m.payload) for m in batch.messages)
            stored[Partition.of(batch.log).number].update(pairs)
    return stored
