"""Read every partition of the input topics, each from the offset that the run loop names."""

import logging
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import OffsetOutOfRangeError

from rdr_stream.transports.base import Batch, BusError
from rdr_stream.transports.kafka.client import (
    PATIENCE_MS,
    bus_errors,
    close_consumer,
    connect,
    ensure_topics,
    group_offsets,
    log_name,
    partition_of,
)
from rdr_stream.transports.kafka.records import deliver_messages
from rdr_stream.transports.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

_LOOK_FOR_PARTITIONS_EVERY = 15.0
_MOST_CURSORS = 2


def open_reader(settings: KafkaSettings, fetch_bytes: int = 8 * 2**20, **options: Any) -> Any:
    """Return a consumer that sees only committed messages and never moves by itself."""
    return connect(
        KafkaConsumer,
        settings,
        isolation_level="read_committed",
        auto_offset_reset="none",
        enable_auto_commit=False,
        allow_auto_create_topics=False,
        metrics_enabled=False,
        # A broker gets one fetch at a time, so a long wait on a quiet partition stalls a busy one.
        fetch_max_wait_ms=100,
        fetch_max_bytes=fetch_bytes,
        max_poll_records=4000,
        **options,
    )


class _Cursor:
    """A consumer, and the offset that it has reached in each log."""

    def __init__(self, settings: KafkaSettings, sources: Mapping[str, int]) -> None:
        self.consumer = open_reader(settings)
        deliver_messages(self.consumer, sources)
        self._reached: dict[str, int] = {}
        self._partitions: dict[str, Any] = {}
        self._reading: set[str] = set()

    def is_at(self, positions: Mapping[str, int]) -> bool:
        return all(self._reached.get(name, at) == at for name, at in positions.items())

    def read(self, positions: Mapping[str, int]) -> list[Batch]:
        """Return what has been fetched, and ask for more, without waiting."""
        if unset := [name for name, at in positions.items() if at < 0]:
            return self._from_the_start(dict.fromkeys(unset, -1))
        self._aim(positions)
        try:
            fetched = self.consumer.poll()
        except OffsetOutOfRangeError as error:
            return self._from_the_start({log_name(tp): at for tp, at in error.args[0].items()})
        batches = []
        for name, asked in positions.items():
            partition = self._partitions[name]
            # Transaction markers and compaction move the position past the last message.
            reached = self._reached[name] = self.consumer.position(partition, 0) or asked
            if reached != asked:
                batches.append(Batch(name, fetched.get(partition, []), reached))
        return batches

    def _aim(self, positions: Mapping[str, int]) -> None:
        if new := positions.keys() - self._partitions.keys():
            self._partitions.update({name: partition_of(name) for name in new})
            self.consumer.assign(list(self._partitions.values()))
            self._reached.clear()
            self._reading = set(self._partitions)
        for name, at in positions.items():
            if self._reached.get(name) != at:
                self.consumer.seek(self._partitions[name], at)
                self._reached[name] = at
        if self._reading != positions.keys():
            self._reading = set(positions)
            self.consumer.pause(*self._partitions.values())
            self.consumer.resume(*(self._partitions[name] for name in positions))

    def _from_the_start(self, asked: Mapping[str, int]) -> list[Batch]:
        oldest = self.consumer.beginning_offsets([*map(partition_of, asked)], PATIENCE_MS)
        batches = []
        for partition, start in oldest.items():
            name = log_name(partition)
            lost = max(start - asked[name], 0) if asked[name] >= 0 else 0
            batches.append(Batch(name, [], start, lost))
            self._reached.pop(name, None)
        return batches


class KafkaSource:
    """A Source. `topics` holds each source's topic by its place in the settings.

    With `reports_lag` it commits released positions to the group. Leave that off where the
    store's transactions do it.
    """

    def __init__(
        self, settings: KafkaSettings, topics: Mapping[int, str], reports_lag: bool = False
    ) -> None:
        self._settings, self._reports_lag = settings, reports_lag
        self._sources = {topic: number for number, topic in topics.items()}
        self._partitions: list[Any] = []
        self._looked_at = -math.inf
        self._heard_at = time.monotonic()
        # A broker answers a connection's requests in turn, so these must not queue behind a fetch.
        self._asker: Any = None
        # A slow plant reads far behind the rest. A seek would drop what each has had fetched.
        self._cursors: list[_Cursor] = []

    def ends(self) -> dict[str, int]:
        with self._guard("find the end of the input"):
            if time.monotonic() - self._looked_at > _LOOK_FOR_PARTITIONS_EVERY:
                counts = ensure_topics(self._settings, {topic: {} for topic in self._sources})
                self._partitions = [
                    TopicPartition(topic, n)
                    for topic in self._sources
                    for n in range(counts[topic])
                ]
                self._looked_at = time.monotonic()
            if self._asker is None:
                self._asker = open_reader(self._settings, group_id=self._settings.group)
            ends = self._asker.end_offsets(self._partitions, PATIENCE_MS)
        return {log_name(partition): ends[partition] for partition in self._partitions}

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        with self._guard("read the input"):
            batches = self._cursor_at(positions).read(positions)
        if batches:
            self._heard_at = time.monotonic()
        else:
            # Some brokers answer an empty fetch at once, and the client's own wait then spins.
            # Look again soon while messages flow, and seldom once they have stopped.
            time.sleep(min(0.001 + (time.monotonic() - self._heard_at) / 4, timeout))
        return batches

    def _cursor_at(self, positions: Mapping[str, int]) -> _Cursor:
        cursor = next((each for each in self._cursors if each.is_at(positions)), None)
        if cursor is None and len(self._cursors) < _MOST_CURSORS:
            cursor = _Cursor(self._settings, self._sources)
        cursor = cursor or self._cursors[-1]
        self._cursors = [cursor, *(each for each in self._cursors if each is not cursor)]
        return cursor

    def release(self, positions: Mapping[str, int], running: Mapping[str, int]) -> None:
        if not self._reports_lag or self._asker is None:
            return
        ours = {log_name(partition) for partition in self._partitions} & positions.keys()
        try:
            with bus_errors("show this worker's progress to lag tools"):
                self._asker.commit(group_offsets({n: positions[n] for n in ours}), PATIENCE_MS)
        except BusError as error:
            log.warning("%s", error)

    @contextmanager
    def _guard(self, doing: str) -> Iterator[None]:
        try:
            with bus_errors(doing):
                yield
        except BusError:
            self.close()
            raise

    def close(self) -> None:
        for consumer in filter(None, (self._asker, *(each.consumer for each in self._cursors))):
            close_consumer(consumer)
        self._asker, self._cursors, self._looked_at = None, [], -math.inf
