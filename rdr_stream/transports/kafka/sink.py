"""Publish to Kafka without transactions: in order, and at least once."""

from collections.abc import Iterable, Sequence

from rdr_stream.transports.base import BusError, Output
from rdr_stream.transports.kafka.client import (
    LARGEST_MESSAGE,
    OUTPUT_TOPIC,
    Producer,
    bus_errors,
    ensure_topics,
)
from rdr_stream.transports.kafka.settings import KafkaSettings


class KafkaSink:
    """A Sink. It connects, and creates those of `topics` that are missing, when first used."""

    def __init__(self, settings: KafkaSettings, topics: Iterable[str]) -> None:
        self.largest_message: float = LARGEST_MESSAGE
        self._settings = settings
        self._topics = dict.fromkeys(topics, OUTPUT_TOPIC)
        self._producer: Producer | None = None

    def publish(self, outputs: Sequence[Output]) -> None:
        if self._producer is None:
            ensure_topics(self._settings, self._topics)
            self._producer = Producer.open(self._settings)
        try:
            with bus_errors("publish"):
                self._producer.start_sending(outputs)
                self._producer.finish()
        except BusError:
            self.close()
            raise

    def close(self) -> None:
        if self._producer is not None:
            self._producer.abandon()
            self._producer = None
