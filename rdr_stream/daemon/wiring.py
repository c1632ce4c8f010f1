"""From the settings to a Source and a Store.

Kafka to Kafka keeps its state on the broker, in the results' own transactions. Every other mix of
buses keeps it in the state file.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from rdr_stream.daemon.settings import Settings
from rdr_stream.plant.model import Plant
from rdr_stream.transports.base import Output, Sink, Source, Store
from rdr_stream.transports.combined import CombinedSource
from rdr_stream.transports.kafka.sink import KafkaSink
from rdr_stream.transports.kafka.source import KafkaSource
from rdr_stream.transports.kafka.store import KafkaStore
from rdr_stream.transports.mqtt.sink import MqttSink
from rdr_stream.transports.mqtt.source import MqttSource, Subscription
from rdr_stream.transports.sqlite_store import SqliteStore
from rdr_stream.transports.state_file import StateFile

Plants = Callable[[], Iterable[Plant]]
"""Returns the plants as of the last reload."""


@contextmanager
def open_bus(settings: Settings, plants: Plants) -> Iterator[tuple[Source, Store]]:
    """Nothing here waits for a broker: the run loop deals with one that is away."""
    kafka, outputs = settings.kafka, list(settings.output.topics.values())
    with ExitStack() as stack:
        store: Store
        if kafka and {settings.output.transport, *(s.transport for s in settings.sources)} == {
            "kafka"
        }:
            sources: list[Source] = [KafkaSource(kafka, settings.topics_on("kafka"))]
            store = KafkaStore(kafka, outputs, lambda: [plant.name for plant in plants()])
        else:
            state = stack.enter_context(closing(StateFile(settings.state_file)))
            sources = _sources(settings, state, plants)
            store = SqliteStore(state, _sink(settings), settings.output.topics)
        source = sources[0] if len(sources) == 1 else CombinedSource(sources)
        yield stack.enter_context(closing(source)), stack.enter_context(closing(store))


def _sources(settings: Settings, state: StateFile, plants: Plants) -> list[Source]:
    sources: list[Source] = []
    if settings.kafka and (topics := settings.topics_on("kafka")):
        sources.append(KafkaSource(settings.kafka, topics, reports_lag=True))
    if settings.mqtt and (filters := settings.topics_on("mqtt")):
        subscriptions = [Subscription(n, text, settings.sources[n]) for n, text in filters.items()]
        own = list(settings.output.topics.values()) if settings.output.transport == "mqtt" else []
        sources.append(
            MqttSource(settings.mqtt, subscriptions, state, own, is_merged=bool(sources))
        )
    if settings.opcua and (folders := settings.topics_on("opcua")):
        # Only those who use it need the extra, and pay for loading it.
        from rdr_stream.transports.opcua.source import OpcUaSource
        from rdr_stream.transports.opcua.subscription import Feed

        def plants_of(name: str | None) -> Callable[[], list[Plant]]:
            return lambda: [plant for plant in plants() if name in (None, plant.name)]

        url, is_only = settings.opcua.url, len(settings.sources) == 1
        feeds = [
            Feed(n, each.url or url, each.topic, each.nodes, plants_of(each.plant), is_only)
            for n, each in enumerate(settings.sources)
            if n in folders
        ]
        sources.append(OpcUaSource(settings.opcua, feeds, state, is_merged=bool(sources)))
    return sources


class _Nowhere:
    """The sink where OPC UA is the only bus. Results are then served, and not published."""

    largest_message = math.inf

    def publish(self, outputs: Sequence[Output]) -> None:
        pass

    def close(self) -> None:
        pass


def _sink(settings: Settings) -> Sink:
    if settings.mqtt and settings.output.transport == "mqtt":
        return MqttSink(settings.mqtt)
    if settings.kafka is None:
        return _Nowhere()
    return KafkaSink(settings.kafka, settings.output.topics.values())
