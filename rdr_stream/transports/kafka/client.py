"""Make kafka-python's clients from the settings, and bound the waits that it leaves unbounded."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka import errors as kafka_errors
from kafka.net.compat import KafkaNetClient

from rdr_stream.transports.base import BusError, Output, TooLarge
from rdr_stream.transports.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

PATIENCE = 10.0
"""The longest wait for any one answer from the broker, in seconds."""
PATIENCE_MS = int(PATIENCE * 1000)

LARGEST_MESSAGE = 16 * 2**20
"""The result of a plant with 10,000 sensors takes 2 MB, twice a broker's usual limit."""

OUTPUT_TOPIC = {"max.message.bytes": str(LARGEST_MESSAGE)}


class _Unreachable(Exception):
    """No broker has let us in."""


class _NoTransactions(Exception):
    """The broker lets us in, but gives no transactional id."""


_CHECK_ACCESS = "Check the broker, kafka.brokers, tls, sasl and password."
_FENCED = kafka_errors.ProducerFencedError, kafka_errors.InvalidProducerEpochError
_REMEDIES = (
    (_Unreachable, _CHECK_ACCESS),
    (_NoTransactions, "A lone broker needs the settings that docs/operations.md lists."),
    (_FENCED, "Another worker has taken over, or a transaction ran out."),
    (kafka_errors.InconsistentGroupProtocolError, "Another program has this kafka.group."),
    (kafka_errors.AuthorizationError, "Grant the user the rights that docs/settings.md lists."),
    (kafka_errors.InvalidSessionTimeoutError, "Set kafka.session_timeout as the broker allows."),
    (kafka_errors.KafkaTimeoutError, _CHECK_ACCESS),
)


@contextmanager
def bus_errors(doing: str) -> Iterator[None]:
    """Turn whatever the client raises into a BusError."""
    try:
        yield
    except BusError:
        raise
    # Besides its own errors, the client raises ValueError, KeyError and RuntimeError in outages.
    except Exception as error:
        remedy = next((text for kind, text in _REMEDIES if isinstance(error, kind)), "")
        is_worded = isinstance(error, kafka_errors.KafkaError | _Unreachable | _NoTransactions)
        cause = str(error) if is_worded else repr(error)
        raise BusError(f"Kafka: cannot {doing}: {cause.rstrip('.')}. {remedy}".strip()) from error


_TIMEOUTS = kafka_errors.RequestTimedOutError, kafka_errors.KafkaTimeoutError


class _LastRefusal(logging.Handler):
    cause: Exception | None = None

    def emit(self, record: logging.LogRecord) -> None:
        error = next((each for each in record.args or () if isinstance(each, Exception)), None)
        # The last try gets what is left of the time, so its timeout says less than a refusal.
        cut_short = self.cause and isinstance(error, _TIMEOUTS)
        if record.levelno == logging.WARNING and error and not cut_short:
            self.cause = error


@contextmanager
def _with_last_refusal() -> Iterator[None]:
    """To the client a wrong password or certificate is a timeout. Only its log has the cause."""
    logger, last = logging.getLogger("kafka.net.manager"), _LastRefusal()
    logger.addHandler(last)
    try:
        yield
    except kafka_errors.KafkaTimeoutError as error:
        raise _Unreachable(str(last.cause or error).rstrip(":. ")) from error
    finally:
        logger.removeHandler(last)


def connect(kind: Any, settings: KafkaSettings, **options: Any) -> Any:
    """Return a connected consumer, producer or admin client."""
    networks = []

    def network(**config: Any) -> Any:
        networks.append(KafkaNetClient(**config))
        return networks[-1]

    protocol = "SSL" if settings.tls else "PLAINTEXT"
    with bus_errors(f"connect to {', '.join(settings.brokers)}"), _with_last_refusal():
        try:
            return kind(
                bootstrap_servers=settings.brokers,
                client_id="rdr-stream",
                security_protocol=f"SASL_{protocol}" if settings.sasl else protocol,
                ssl_context=settings.ssl_context(),
                sasl_mechanism=settings.sasl,
                sasl_plain_username=settings.username,
                sasl_plain_password=settings.password and settings.password.get_secret_value(),
                bootstrap_timeout_ms=PATIENCE_MS // 2,
                request_timeout_ms=PATIENCE_MS,
                reconnect_backoff_max_ms=1000,
                kafka_client=network,
                **options,
            )
        except Exception:
            # A client that fails to connect leaves its thread and its sockets behind.
            for each in networks:
                each.close()
            raise


def close_consumer(consumer: Any) -> None:
    # With the broker away there is nobody to take leave of.
    with suppress(kafka_errors.KafkaError):
        consumer.close(autocommit=False, timeout_ms=2000)


def ensure_topics(
    settings: KafkaSettings, topics: Mapping[str, Mapping[str, str]], partitions: int = -1
) -> dict[str, int]:
    """Create the missing topics with these configurations. Return each one's partition count."""
    with connect(KafkaAdminClient, settings) as admin, bus_errors("look up topics"):
        counts = _partition_counts(admin, topics)
        missing = [name for name in topics if not counts.get(name)]
        for name in missing:
            with bus_errors(f'create the topic "{name}", which is missing or hidden from us'):
                _create_topic(admin, name, partitions, topics[name])
        if missing:
            counts = _partition_counts(admin, topics)
    # News of a topic takes a moment to reach every broker.
    if unknown := [name for name in topics if not counts.get(name)]:
        raise BusError(f'Kafka: the new topic "{unknown[0]}" is not ready yet.')
    return counts


def _partition_counts(admin: Any, names: Iterable[str]) -> dict[str, int]:
    return {topic["name"]: len(topic["partitions"]) for topic in admin.describe_topics([*names])}


def _create_topic(admin: Any, name: str, partitions: int, configs: Mapping[str, str]) -> None:
    def create(chosen: Mapping[str, str]) -> None:
        # Another worker may be quicker.
        with suppress(kafka_errors.TopicAlreadyExistsError):
            admin.create_topics({name: {"num_partitions": partitions, "configs": dict(chosen)}})
            log.info('Created the topic "%s".', name)

    try:
        create(configs)
    except (kafka_errors.PolicyViolationError, kafka_errors.InvalidConfigurationError):
        # Hosted brokers fix the sizes themselves, and only compaction is essential.
        create({key: value for key, value in configs.items() if key == "cleanup.policy"})
    admin.wait_for_topics([name], PATIENCE_MS)


def log_name(partition: Any) -> str:
    return f"{partition.topic}:{partition.partition}"


def partition_of(log_name: str) -> Any:
    topic, _, number = log_name.rpartition(":")
    return TopicPartition(topic, int(number))


def group_offsets(positions: Mapping[str, int]) -> dict[Any, Any]:
    return {partition_of(name): OffsetAndMetadata(at) for name, at in positions.items() if at >= 0}


class Producer(KafkaProducer):
    """A producer whose waits end. After any error, `abandon` it and make another.

    Its `start_` steps return at once, so that the transactions of many shards overlap.
    """

    @classmethod
    def open(cls, settings: KafkaSettings, transactional_id: str | None = None) -> "Producer":
        return connect(
            cls,
            settings,
            transactional_id=transactional_id,
            allow_auto_create_topics=False,
            metrics_enabled=False,
            max_block_ms=PATIENCE_MS,
            max_request_size=LARGEST_MESSAGE,
            batch_size=256 * 1024,
            # With more under way, the halves of a batch that was too large arrive out of order.
            max_in_flight_requests_per_connection=1,
            # Every publication ends in a flush, so lingering only makes batches fuller.
            linger_ms=100,
            # On Apache Kafka a transaction often has to wait for the last one's markers.
            retry_backoff_ms=20,
        )

    def __init__(self, **config: Any) -> None:
        super().__init__(**config)
        self._sent: list[tuple[Any, str, str | None]] = []
        self._step: Any = None
        # Refused for its epoch, the client would ask for a new one and drop the transaction in
        # silence. On some brokers a fenced producer would so win its id back.
        self._transaction_manager._supports_epoch_bump = lambda: False

    def claim_id(self) -> None:
        """End the open transaction of the id's former owner, and shut that one out."""
        try:
            self.init_transactions()
        except kafka_errors.KafkaTimeoutError:
            raise _NoTransactions(f"no transaction could begin in {PATIENCE:g} s") from None

    def start_sending(self, outputs: Iterable[Output]) -> None:
        for output in outputs:
            self.start_send(output.topic, output.key, output.payload)

    def start_send(
        self, topic: str, key: str | None, payload: bytes | None, partition: int | None = None
    ) -> None:
        try:
            future = self.send(topic, payload, key and key.encode(), partition=partition)
        except kafka_errors.MessageSizeTooLargeError as error:
            raise _explained(error, topic, key) from None
        self._sent.append((future, topic, key))

    def start_offsets(self, positions: Mapping[str, int], group: str) -> None:
        offsets = group_offsets(positions)
        if offsets:
            self._step = self._transaction_manager.send_offsets_to_transaction(offsets, group)
            self._sender.wakeup()

    def start_commit(self) -> None:
        self._step = self._transaction_manager.begin_commit()
        self._sender.wakeup()

    def finish(self) -> None:
        """Wait until the broker has confirmed all that was started."""
        sent, step, self._sent, self._step = self._sent, self._step, [], None
        deadline = time.monotonic() + 3 * PATIENCE
        while not all(future.is_done for future, _, _ in sent):
            if time.monotonic() > deadline:
                raise kafka_errors.KafkaTimeoutError(f"not delivered in {3 * PATIENCE:g} s")
            # A flush ends with this error when a batch too large for its topic has been halved.
            with suppress(kafka_errors.UnknownError):
                self.flush(PATIENCE)
        errors = [
            _explained(each.exception, topic, key) for each, topic, key in sent if each.failed()
        ]
        if errors:
            # A message that is too large takes innocent ones with it.
            raise next((error for error in errors if isinstance(error, TooLarge)), errors[0])
        if step is not None and not step.wait(PATIENCE_MS):
            raise kafka_errors.KafkaTimeoutError(f"no answer in {PATIENCE:g} s")

    def abandon(self) -> None:
        """Close at once. `close` would flush first, and stays open if that times out."""
        self._unregister_cleanup()
        self._closed = True
        self._sender.force_close()


def _explained(error: Exception, topic: str, key: str | None) -> Exception:
    too_large = kafka_errors.MessageSizeTooLargeError, kafka_errors.RecordListTooLargeError
    if not isinstance(error, too_large) or key is None:
        return error
    return TooLarge(
        f'Kafka: a message is too large for the topic "{topic}". Raise its max.message.bytes '
        f'(up to {LARGEST_MESSAGE}), or set output.layout = "flat".',
        key,
    )
