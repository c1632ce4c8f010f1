"""Publish to Kafka without transactions: in order, and at least once."""

from collections.abc import Iterable, Sequence

from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.kafka.errors import bus_errors
from rdr_stream.transports.kafka.link import Link
from rdr_stream.transports.kafka.producer import Producer, spread
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.topics import LARGEST_MESSAGE, OUTPUT_TOPIC, ensure_topics


class KafkaSink:
    """A Sink. It connects, and creates those of `topics` that are missing, when first used."""

    def __init__(self, settings: KafkaSettings, topics: Iterable[str]) -> None:
        self.largest_message: float = LARGEST_MESSAGE
        self._settings = settings
        self._topics = dict.fromkeys(topics, OUTPUT_TOPIC)
        self._link: Link | None = None

    def publish(self, outputs: Sequence[Output]) -> None:
        try:
            with bus_errors("publish"):
                link = self._link or self._open()
                link.run(self._producer.write(spread(outputs, link.counts)))
        except BusError:
            self.close()
            raise

    def _open(self) -> Link:
        link = self._link = Link(self._settings, "Write")
        ensure_topics(link, self._settings, self._topics)
        self._producer = Producer(link)
        link.run(self._producer.claim())
        return link

    def close(self) -> None:
        if self._link is not None:
            self._link.close()
            self._link = None
