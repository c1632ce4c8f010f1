"""From the settings to a Source and a Store.

Kafka to Kafka keeps its state on the broker, in the results' own transactions. Every other mix of
buses keeps it in the state file.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager

from rdr_stream.daemon.settings import Settings
from rdr_stream.transports.base import Sink, Source, Store
from rdr_stream.transports.combined import CombinedSource
from rdr_stream.transports.kafka.sink import KafkaSink
from rdr_stream.transports.kafka.source import KafkaSource
from rdr_stream.transports.kafka.store import KafkaStore
from rdr_stream.transports.mqtt.sink import MqttSink
from rdr_stream.transports.mqtt.source import MqttSource, Subscription
from rdr_stream.transports.sqlite_store import SqliteStore
from rdr_stream.transports.state_file import StateFile


@contextmanager
def open_bus(
    settings: Settings, plant_names: Callable[[], Iterable[str]]
) -> Iterator[tuple[Source, Store]]:
    """Nothing here waits for a broker: the run loop deals with one that is away."""
    kafka, outputs = settings.kafka, list(settings.output.topics.values())
    with ExitStack() as stack:
        store: Store
        if kafka and settings.output.transport == "kafka" and not settings.topics_on("mqtt"):
            sources: list[Source] = [KafkaSource(kafka, settings.topics_on("kafka"))]
            store = KafkaStore(kafka, outputs, plant_names)
        else:
            state = stack.enter_context(closing(StateFile(settings.state_file)))
            sources = _sources(settings, state)
            store = SqliteStore(state, _sink(settings), settings.output.topics)
        source = sources[0] if len(sources) == 1 else CombinedSource(sources)
        yield stack.enter_context(closing(source)), stack.enter_context(closing(store))


def _sources(settings: Settings, state: StateFile) -> list[Source]:
    sources: list[Source] = []
    if settings.kafka and (topics := settings.topics_on("kafka")):
        sources.append(KafkaSource(settings.kafka, topics, reports_lag=True))
    if settings.mqtt and (filters := settings.topics_on("mqtt")):
        subscriptions = [Subscription(n, text, settings.sources[n]) for n, text in filters.items()]
        own = list(settings.output.topics.values()) if settings.output.transport == "mqtt" else []
        sources.append(
            MqttSource(settings.mqtt, subscriptions, state, own, is_merged=bool(sources))
        )
    return sources


def _sink(settings: Settings) -> Sink:
    if settings.mqtt and settings.output.transport == "mqtt":
        return MqttSink(settings.mqtt)
    assert settings.kafka is not None
    return KafkaSink(settings.kafka, settings.output.topics.values())
