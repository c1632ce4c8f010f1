"""Input that belongs to no plant. All workers read it, and the owner of shard 0 answers for it."""

import logging
from collections.abc import Mapping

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
        if plant:
            log.warning('A reading is for the plant "%.200s", which no plant file names.', plant)
        else:
            log.warning('A reading has the tag "%.200s", which no plant file lists.', tag)
