"""Fetch committed messages from the offsets that the caller names, one fetch ahead of it."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import errors
from kafka.protocol.consumer import FetchRequest

from rdr_stream.transports.base import Batch
from rdr_stream.transports.kafka.errors import check
from rdr_stream.transports.kafka.link import Link, Partition, by_topic
from rdr_stream.transports.kafka.offsets import OLDEST, find_offsets
from rdr_stream.transports.kafka.records import Fetched
from rdr_stream.transports.kafka.settings import KafkaSettings

_FETCH_BYTES = 2**20
"""An answer must arrive within the link's patience, so this asks for about 1 Mbit/s a broker."""
_HELD_BYTES = 64 * 2**20
_MESSAGES_A_READ, _LEAST_A_LOG = 6000, 500
_LOOK_UP_EVERY = 0.1


class _Session(NamedTuple):
    """What a broker remembers of the last fetch. The next need name only what has changed."""

    id: int = 0
    epoch: int = 0
    offsets: Mapping[str, int] = {}


class Cursor:
    """`sources` gives each topic's number. A partition without a leader holds up no other."""

    def __init__(self, settings: KafkaSettings, sources: Mapping[str, int]) -> None:
        self.link = Link(settings, "Read")
        self._sources = sources
        self._reached: dict[str, int] = {}
        self._held: dict[str, Fetched] = {}
        self._turns: dict[str, Partition] = {}
        """A broker fills an answer in the order asked, so a log that has been served goes last."""
        self._asked: dict[int, tuple[Any, dict[str, int]]] = {}
        """By broker: the future of its answer, and the offsets asked for."""
        self._sessions: dict[int, _Session] = {}
        self._out_of_range: dict[str, int] = {}
        self._looked_up_at = -math.inf

    def is_at(self, positions: Mapping[str, int]) -> bool:
        return all(self._reached.get(name, at) == at for name, at in positions.items())

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        for name, at in positions.items():
            if self._reached.get(name) != at:
                self._reached[name] = at
                self._held.pop(name, None)
                self._turns.setdefault(name, Partition.of(name))
                if at < 0:
                    self._out_of_range[name] = at
        self._take_answers(0.0)
        if not self._held.keys() & positions.keys() and not self._out_of_range:
            self._ask(positions)
            self._take_answers(timeout)
        batches = self._from_the_start(positions, timeout) + self._unpack(positions)
        self._reached.update((batch.log, batch.next) for batch in batches)
        self._ask(positions)
        return batches

    def _unpack(self, positions: Mapping[str, int]) -> list[Batch]:
        ready, batches = [name for name in positions if name in self._held], []
        for name in ready:
            held = self._held[name]
            messages = held.take(max(_MESSAGES_A_READ // len(ready), _LEAST_A_LOG))
            batches.append(Batch(name, messages, held.next))
            if not held:
                del self._held[name]
        return batches

    def _ask(self, positions: Mapping[str, int]) -> None:
        wanted: dict[int, dict[str, int]] = {}
        partly = set()
        for name, partition in self._turns.items():
            node = self.link.leader(partition)
            if name not in positions or name in self._held or name in self._out_of_range:
                partly.add(node)
            elif node not in self._asked:
                wanted.setdefault(node, {})[name] = self._reached[name]
        if leaderless := wanted.pop(-1, None):
            self._look_up({self._turns[name].topic for name in leaderless})
        for node, offsets in wanted.items():
            # A broker gets one fetch at a time, and the logs that are left out must not wait long.
            request = self._request(node, offsets, 10 if node in partly else 500)
            self._asked[node] = self.link.send(node, request), offsets
        if wanted:
            self.link.wait((), 0.0)

    def _look_up(self, topics: set[str]) -> None:
        if time.monotonic() - self._looked_up_at > _LOOK_UP_EVERY:
            with suppress(errors.RetriableError):
                self.link.run(self.link.look_up(topics))
            self._looked_up_at = time.monotonic()

    def _request(self, node: int, offsets: Mapping[str, int], wait_ms: int) -> Any:
        entry = FetchRequest.FetchTopic.FetchPartition
        most = min(_HELD_BYTES // len(self._turns), _FETCH_BYTES // min(len(offsets), 8))
        session = self._sessions.get(node, _Session())
        known = session.offsets
        partitions = ((self._turns[n], at) for n, at in offsets.items() if known.get(n) != at)
        dropped = (self._turns[name] for name in known.keys() - offsets.keys())
        topics = by_topic(
            (each, entry(partition=each.number, fetch_offset=at, partition_max_bytes=most))
            for each, at in partitions
        )
        return FetchRequest(
            max_wait_ms=wait_ms,
            min_bytes=1,
            max_bytes=_FETCH_BYTES,
            isolation_level=1,
            session_id=session.id,
            session_epoch=session.epoch,
            topics=topics,
            forgotten_topics_data=by_topic((each, each.number) for each in dropped),
            min_version=4,
            max_version=11,
        )

    def _take_answers(self, timeout: float) -> None:
        self.link.wait((future for future, _ in self._asked.values()), timeout)
        for node, (future, offsets) in list(self._asked.items()):
            if not future.is_done:
                continue
            del self._asked[node]
            session = self._sessions.pop(node, _Session())
            if future.succeeded():
                if future.value.session_id and not future.value.error_code:
                    epoch = session.epoch % (2**31 - 1) + 1
                    self._sessions[node] = _Session(future.value.session_id, epoch, offsets)
                for topic in future.value.responses:
                    for part in topic.partitions:
                        if part.error_code or part.records:
                            name = f"{topic.topic}:{part.partition_index}"
                            self._take(name, offsets[name], part)
            elif future.retriable():
                for name in offsets:
                    self.link.doubt(self._turns[name])
            else:
                raise future.exception

    def _take(self, name: str, asked: int, part: Any) -> None:
        partition = self._turns[name] = self._turns.pop(name)
        if asked != self._reached[name]:
            return
        if not part.error_code:
            topic, aborted = partition.topic, part.aborted_transactions or ()
            pairs = [(each.first_offset, each.producer_id) for each in aborted]
            if fetched := Fetched(topic, self._sources[topic], asked, bytes(part.records), pairs):
                self._held[name] = fetched
        elif part.error_code == errors.OffsetOutOfRangeError.errno:
            self._out_of_range[name] = asked
        elif errors.for_code(part.error_code).retriable:
            self.link.doubt(partition)
        else:
            check(part.error_code, self.link.right_on(partition.topic))

    def _from_the_start(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        """Move to the oldest message kept, where that was asked for or the offset is gone."""
        asked = self._out_of_range = {
            name: at for name, at in self._out_of_range.items() if self._reached[name] == at
        }
        if not (wanted := {self._turns[name]: OLDEST for name in asked if name in positions}):
            return []
        batches = []
        with suppress(errors.RetriableError):
            for partition, start in self.link.run(find_offsets(self.link, wanted)).items():
                at = asked.pop(partition.log)
                batches.append(Batch(partition.log, [], start, max(start - at, 0) * (at >= 0)))
        if not batches and not self._held:
            self._take_answers(timeout)
        return batches
