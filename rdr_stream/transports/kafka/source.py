"""Read every partition of the input topics, each from the offset that the run loop names."""

import logging
import math
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from kafka.errors import LeaderNotAvailableError
from kafka.protocol.consumer import OffsetCommitRequest

from rdr_stream.transports.base import UNKNOWN, Batch, BusError
from rdr_stream.transports.kafka.cursor import Cursor
from rdr_stream.transports.kafka.errors import bus_errors
from rdr_stream.transports.kafka.link import Link, Partition, by_topic
from rdr_stream.transports.kafka.offsets import NEWEST, find_offsets
from rdr_stream.transports.kafka.producer import commit_offsets
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.topics import ensure_topics

log = logging.getLogger(__name__)

_LOOK_FOR_PARTITIONS_EVERY = 15.0
_MOST_CURSORS = 2
_PRODUCERS_RETRY = 2.0
"""After an election the producers, too, must find the new leader. Until then more is on its way."""
_WARN_EVERY = 10.0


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
        self._topics = list(self._sources)
        self._partitions: list[Partition] = []
        self._looked_at = self._whole_at = -math.inf
        self._missed_at: dict[Partition, float] = {}
        self._asker: Link | None = None
        # A slow plant reads far behind the rest. A seek would drop what each has had fetched.
        self._cursors: list[Cursor] = []

    def leave_out(self, topics: Collection[str]) -> None:
        chosen = [topic for topic in self._sources if topic not in topics]
        if chosen != self._topics:
            self._topics = chosen
            self.close()

    def ends(self) -> dict[str, int]:
        with self._guard("find the end of the input"):
            link = self._asker = self._asker or Link(self._settings, "Read")
            if time.monotonic() - self._looked_at > _LOOK_FOR_PARTITIONS_EVERY:
                counts = ensure_topics(link, self._settings, {each: {} for each in self._topics})
                self._partitions = [Partition(t, n) for t in self._topics for n in range(counts[t])]
                self._looked_at = time.monotonic()
            ends = link.run(link.retrying(lambda: self._some_ends(link)))
        self._warn_of_gaps(ends)
        doubted_since = time.monotonic() - _PRODUCERS_RETRY
        self._missed_at = {each: at for each, at in self._missed_at.items() if at > doubted_since}
        return {
            each.log: UNKNOWN if each in self._missed_at else ends.get(each, UNKNOWN)
            for each in self._partitions
        }

    async def _some_ends(self, link: Link) -> dict[Partition, int]:
        ends = await find_offsets(link, dict.fromkeys(self._partitions, NEWEST))
        if missing := [each for each in self._partitions if each not in ends]:
            self._missed_at.update(dict.fromkeys(missing, time.monotonic()))
            if not ends:
                raise LeaderNotAvailableError(missing[0].log)
        return ends

    def _warn_of_gaps(self, ends: Mapping[Partition, int]) -> None:
        now = time.monotonic()
        if len(ends) == len(self._partitions) or self._whole_at == -math.inf:
            self._whole_at = now
        elif now - self._whole_at > _WARN_EVERY:
            self._whole_at = now
            log.warning(
                'Kafka: "%s" has no leader that answers. The plants that read it wait, and the '
                "others go on. Bring its broker back.",
                next(each.log for each in self._partitions if each not in ends),
            )

    def read(self, positions: Mapping[str, int], timeout: float) -> list[Batch]:
        with self._guard("read the input"):
            return self._cursor_at(positions).read(positions, timeout)

    def _cursor_at(self, positions: Mapping[str, int]) -> Cursor:
        cursor = next((each for each in self._cursors if each.is_at(positions)), None)
        if cursor is None and len(self._cursors) < _MOST_CURSORS:
            cursor = Cursor(self._settings, self._sources)
        cursor = cursor or self._cursors[-1]
        self._cursors = [cursor, *(each for each in self._cursors if each is not cursor)]
        return cursor

    def release(self, positions: Mapping[str, int], running: Mapping[str, int]) -> None:
        if not self._reports_lag or self._asker is None:
            return
        entry = OffsetCommitRequest.OffsetCommitRequestTopic.OffsetCommitRequestPartition
        topics = by_topic(
            (each, entry(partition_index=each.number, committed_offset=at, committed_metadata=""))
            for each in self._partitions
            if (at := positions.get(each.log, -1)) >= 0
        )
        group = self._settings.group
        request = OffsetCommitRequest(group_id=group, member_id="", topics=topics, max_version=8)
        try:
            with bus_errors("show this worker's progress to lag tools"):
                self._asker.run(commit_offsets(self._asker, group, request))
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
        for link in filter(None, (self._asker, *(each.link for each in self._cursors))):
            link.close()
        self._asker, self._cursors, self._looked_at = None, [], -math.inf
