"""Input that belongs to no plant. All workers read it, and the owner of shard 0 answers for it."""

import logging
import math
import time
from collections.abc import Mapping

from rdr_stream.daemon.logs import REPORT_EVERY
from rdr_stream.daemon.metrics import Metrics
from rdr_stream.formats.messages.encoders import dead_letter
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import Message, Output

log = logging.getLogger(__name__)


class Refusals:
    def __init__(
        self, topic: str, plants: Mapping[str, Plant], done: Mapping[str, int], metrics: Metrics
    ) -> None:
        self.letters: list[Output] = []
        self.done = dict(done)
        """Messages before these offsets were dealt with by an earlier commit."""
        self._topic, self._plants, self._metrics = topic, plants, metrics
        self._tags = {sensor.tag for plant in plants.values() for sensor in plant.sensors}
        self._report_at = -math.inf

    def done_with(self, read: Mapping[str, int]) -> dict[str, int]:
        """Return what `done` will be once the letters so far are committed."""
        return {name: max(at, self.done.get(name, 0)) for name, at in read.items()}

    def unreadable(self, name: str, message: Message, reason: str) -> None:
        if message.offset >= self.done.get(name, 0):
            letter = dead_letter(
                reason, message.topic, message.key, message.payload, message.received
            )
            self.letters.append(Output(self._topic, None, letter))
            log.warning('A message on "%.200s" is a dead letter: %.300s', message.topic, reason)

    def check_route(self, name: str, message: Message, tag: str, plant: str | None) -> None:
        """Count a reading that this worker passed over, unless it is another worker's."""
        is_known = plant in self._plants if plant else tag in self._tags
        if is_known or message.offset < self.done.get(name, 0):
            return
        self._metrics.unrouted.inc()
        # On a topic that the whole site shares, most readings come here.
        if (now := time.monotonic()) >= self._report_at:
            self._report_at = now + REPORT_EVERY
            log.warning(
                'A reading has the %s "%.200s", which is in no plant file. '
                "Metrics count the rest of its kind.",
                "plant" if plant else "tag",
                plant or tag,
            )
