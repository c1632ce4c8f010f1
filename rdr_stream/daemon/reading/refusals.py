"""Input that belongs to no plant. Of the workers that read it, its keeper answers for it."""

import logging
import math
import time
from collections.abc import Collection, Mapping

from rdr_stream.daemon.monitoring.logs import REPORT_EVERY
from rdr_stream.daemon.monitoring.metrics import Metrics
from rdr_stream.formats.messages.encoders import dead_letter
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import Message, Output

log = logging.getLogger(__name__)

_ELSEWHERE = "does not fit that source's plants, or with keyed_by_plant, the message's key"


class Refusals:
    def __init__(
        self,
        topic: str,
        plants: Mapping[str, Plant],
        done: dict[int, dict[str, int]],
        metrics: Metrics,
    ) -> None:
        """`plants` are those of all workers."""
        self.letters: dict[int, list[Output]] = {}
        """By shard."""
        self.done = done
        """For each of this worker's shards: the offsets that an earlier commit has dealt with."""
        self._topic, self._plants, self._metrics = topic, plants, metrics
        self._plants_of: dict[str, list[str]] = {}
        for name, plant in plants.items():
            for tag in plant.tags:
                self._plants_of.setdefault(tag, []).append(name)
        self._report_at = -math.inf

    def done_with(self, shard: int, read: Mapping[str, int]) -> dict[str, int]:
        """Return what `done` will be once the letters so far are committed."""
        return {name: max(at, self.done[shard].get(name, 0)) for name, at in read.items()}

    def is_due(self, name: str, message: Message, keeper: int) -> bool:
        """Whether this worker answers for a message, and has not yet."""
        return keeper in self.done and message.offset >= self.done[keeper].get(name, 0)

    def unreadable(self, message: Message, keeper: int, reason: str) -> None:
        letter = dead_letter(reason, message.topic, message.key, message.payload, message.received)
        self.letters.setdefault(keeper, []).append(Output(self._topic, None, letter))
        log.warning('A message on "%.200s" is a dead letter: %.300s', message.topic, reason)

    def unrouted(
        self, message: Message, tag: str, plant: str | None, allowed: Collection[str]
    ) -> None:
        """Count a reading that this worker passed over, unless it is another worker's."""
        fitting = (
            [plant] if plant in self._plants else [] if plant else self._plants_of.get(tag, [])
        )
        if any(name in allowed for name in fitting):
            return
        self._metrics.unrouted.inc()
        # On a topic that the whole site shares, most readings come here.
        if (now := time.monotonic()) >= self._report_at:
            self._report_at = now + REPORT_EVERY
            log.warning(
                'A reading on "%.200s" has the %s "%.200s", which %s. '
                "Metrics count the rest of its kind.",
                message.topic,
                "plant" if plant else "tag",
                plant or tag,
                _ELSEWHERE if fitting else "is in no plant file",
            )
