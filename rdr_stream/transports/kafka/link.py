"""Connections to a cluster, which the calling thread drives, and on which every wait ends.

We read and write through kafka-python's network and protocol layers, because its two clients cannot
keep our promises (seen in 3.0.13). KafkaProducer waits without limit in a commit, cannot be closed
while it holds a message, and when fenced takes its id back. KafkaConsumer gives up a partition for
good over a marker that compaction has emptied or a header that is not UTF-8, and drops out of its
group for good if a poll ends in the middle of a join.
"""

import time
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from kafka import errors
from kafka.future import Future
from kafka.net import KafkaConnectionManager, NetworkSelector
from kafka.protocol.metadata import FindCoordinatorRequest, MetadataRequest

from rdr_stream.transports.kafka.errors import bus_errors, check, refused
from rdr_stream.transports.kafka.settings import KafkaSettings

PATIENCE = 10.0
"""The longest wait for one answer, and for a passing trouble such as an election, in seconds."""

GROUP, TRANSACTION = 0, 1

T = TypeVar("T")


class Partition(NamedTuple):
    topic: str
    number: int

    @classmethod
    def of(cls, log: str) -> "Partition":
        topic, _, number = log.rpartition(":")
        return cls(topic, int(number))

    @property
    def log(self) -> str:
        return f"{self.topic}:{self.number}"


def by_topic(entries: Iterable[tuple[Partition, T]]) -> list[tuple[str, list[T]]]:
    """Nest the entries as requests do."""
    topics: dict[str, list[T]] = {}
    for partition, entry in entries:
        topics.setdefault(partition.topic, []).append(entry)
    return list(topics.items())


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    protocol = "SSL" if settings.tls else "PLAINTEXT"
    return {
        "bootstrap_servers": settings.brokers,
        "client_id": "rdr-stream",
        "security_protocol": f"SASL_{protocol}" if settings.sasl else protocol,
        "ssl_context": settings.ssl_context(),
        "sasl_mechanism": settings.sasl,
        "sasl_plain_username": settings.username,
        "sasl_plain_password": settings.password and settings.password.get_secret_value(),
        "request_timeout_ms": round(PATIENCE * 1000),
        "reconnect_backoff_max_ms": 500,
    }


class Link:
    """A broker answers a connection's requests in turn, so what must not queue takes its own link.

    `right` is the one on topics that its use takes, for the message if that is missing.
    """

    def __init__(self, settings: KafkaSettings, right: str) -> None:
        self._right = right
        self.counts: dict[str, int] = {}
        """The number of partitions of each topic that has been found."""
        self._leaders: dict[str, dict[int, int]] = {}
        self._coordinators: dict[tuple[int, str], int] = {}
        self._net = NetworkSelector(slow_task_threshold_secs=0)
        try:
            with bus_errors(f"connect to {', '.join(settings.brokers)}"):
                self._manager = KafkaConnectionManager(
                    self._net,
                    **client_options(settings),
                    receive_message_max_bytes=2**30,
                    max_in_flight_requests_per_connection=2**20,
                )
                self._find_brokers(settings)
        except BaseException:
            self.close()
            raise

    def _find_brokers(self, settings: KafkaSettings) -> None:
        """Ask all at once. The client's own way makes a timeout of a wrong password."""
        seeds = [broker.node_id for broker in self._manager.cluster.bootstrap_brokers()]
        asked = [self.send(node, MetadataRequest(topics=[])) for node in seeds]
        while waiting := [each for each in asked if not each.is_done]:
            self.wait(waiting, PATIENCE)
            if any(each.succeeded() for each in asked):
                break
        for each in asked:
            if each.succeeded():
                self._manager.cluster.update_metadata(each.value)
        if not self._manager.cluster.brokers():
            raise refused(asked[0].exception, has_login=bool(settings.sasl))
        for node in seeds:
            self._manager.close(node)

    def close(self) -> None:
        """Whatever has not been sent by now never will be."""
        if hasattr(self, "_manager"):
            self._manager.close()
        self._net.close()

    def send(self, node: int | None, request: Any, longer_by: float = 0.0) -> Any:
        """Return the future of the answer. Any broker will do if `node` is None."""
        try:
            return self._manager.send(request, node, 1000 * (PATIENCE + longer_by))
        except errors.UnknownBrokerIdError:
            return Future().failure(errors.StaleMetadata(f"broker {node} is not known"))

    def wait(self, futures: Iterable[Any], timeout: float) -> None:
        """Serve the connections until one of the futures is done."""
        until, futures = time.monotonic() + timeout, list(futures)
        # The first turn may only queue what the second sends or takes in.
        self._net.poll(0)
        self._net.poll(0)
        while not any(each.is_done for each in futures) and (left := until - time.monotonic()) > 0:
            self._net.poll(1000 * left)

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return self._net.run(work)

    def start(self, work: Coroutine[Any, Any, Any]) -> Any:
        """Return the future of a work, which goes on while the link runs or waits."""
        return self._net.call_soon_with_future(work)

    async def sleep(self, seconds: float) -> None:
        await self._net.sleep(seconds)

    async def together(self, works: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
        """Raise the first error, but only once all have ended."""
        futures = [self.start(work) for work in works]
        for future in futures:
            try:
                await future
            except Exception:
                continue
        return [await future for future in futures]

    async def retrying(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Try again after what the protocol calls a passing error, for as long as PATIENCE."""
        began, pause = time.monotonic(), 0.002
        while True:
            try:
                return await attempt()
            except errors.RetriableError:
                if time.monotonic() - began > PATIENCE:
                    raise
            await self.sleep(pause)
            pause = min(1.5 * pause, 0.2)

    async def look_up(self, topics: Collection[str]) -> dict[str, int]:
        """Learn the leaders. Return each topic's number of partitions: 0 if it is missing."""
        entries = [MetadataRequest.MetadataRequestTopic(name=name) for name in topics]
        request = MetadataRequest(topics=entries, allow_auto_topic_creation=False)
        answer = await self.send(None, request)
        self._manager.cluster.update_metadata(answer)
        for topic in answer.topics:
            if topic.error_code != errors.UnknownTopicOrPartitionError.errno:
                check(topic.error_code, self.right_on(topic.name))
            self._leaders[topic.name] = {p.partition_index: p.leader_id for p in topic.partitions}
        counts = {topic.name: len(topic.partitions) for topic in answer.topics}
        self.counts.update((name, count) for name, count in counts.items() if count)
        return counts

    def right_on(self, topic: str) -> str:
        return f'{self._right} on the topic "{topic}"'

    def leader(self, partition: Partition) -> int:
        """Return -1 if it has none, or must be looked up."""
        return self._leaders.get(partition.topic, {}).get(partition.number, -1)

    def doubt(self, partition: Partition) -> None:
        self._leaders.get(partition.topic, {}).pop(partition.number, None)

    async def ask_leader(self, partition: Partition, request: Any) -> Any:
        if self.leader(partition) < 0:
            await self.look_up([partition.topic])
        if (node := self.leader(partition)) < 0:
            raise errors.LeaderNotAvailableError(partition.log)
        return await self.send(node, request)

    async def ask_coordinator(
        self,
        kind: int,
        key: str,
        request: Any,
        codes: Callable[[Any], Iterable[int]],
        longer_by: float = 0.0,
    ) -> Any:
        """Make one attempt. `codes` gives the errors in an answer."""
        subject = "Read on the group" if kind == GROUP else "Write on the transactional id"
        right = f'{subject} "{key}"'
        if (kind, key) not in self._coordinators:
            found = await self.send(
                None, FindCoordinatorRequest(key=key, key_type=kind, max_version=3)
            )
            check(found.error_code, right)
            self._coordinators[kind, key] = found.node_id
        with self._doubting(kind, key):
            answer = await self.send(self._coordinators[kind, key], request, longer_by)
            for code in codes(answer):
                check(code, right)
        return answer

    @contextmanager
    def _doubting(self, kind: int, key: str) -> Iterator[None]:
        try:
            yield
        except errors.RetriableError as error:
            if not isinstance(error, errors.ConcurrentTransactionsError):
                self._coordinators.pop((kind, key), None)
            if isinstance(error, errors.StaleMetadata):
                self._manager.cluster.request_update()
            raise
