"""Write messages once each and in order, and with a transactional id, all or none.

A partition has one batch under way at a time, and the broker knows a repeat by its sequence number.
After any error the fate of what was sent is unknown, so the producer must not be used again.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

from kafka import errors
from kafka.partitioner import murmur2
from kafka.protocol.producer import (
    AddOffsetsToTxnRequest,
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
    ProduceRequest,
    TxnOffsetCommitRequest,
)
from kafka.record import MemoryRecordsBuilder

from rdr_stream.transports.base import Output, TooLarge
from rdr_stream.transports.kafka import link as links
from rdr_stream.transports.kafka.errors import Trouble, check, denied
from rdr_stream.transports.kafka.link import GROUP, TRANSACTION, Link, Partition, by_topic
from rdr_stream.transports.kafka.topics import LARGEST_MESSAGE

_BATCH_BYTES = 768 * 1024
_TRANSACTION_TIMEOUT_MS = 60_000
_TOO_LARGE = errors.MessageSizeTooLargeError.errno, errors.RecordListTooLargeError.errno


class Record(NamedTuple):
    key: str | None
    payload: bytes | None


class Oversized(TooLarge):
    """A single message is too large for its topic."""

    def __init__(self, topic: str, record: Record) -> None:
        self.topic, self.size = topic, len(record.payload or b"")
        super().__init__(
            f'Kafka: a message of {self.size:,} bytes is too large for the topic "{topic}". Raise '
            f'its max.message.bytes (up to {LARGEST_MESSAGE}), or set output.layout = "flat".',
            record.key or "",
        )


def spread(outputs: Iterable[Output], counts: Mapping[str, int]) -> dict[Partition, list[Record]]:
    """Choose partitions by key as Kafka's own producer does. What has no key goes to the first."""
    records: dict[Partition, list[Record]] = {}
    for topic, key, payload in ((each.topic, each.key, each.payload) for each in outputs):
        partition = Partition(topic, _hash(key) % counts[topic] if key else 0)
        records.setdefault(partition, []).append(Record(key, payload))
    return records


@lru_cache(2**17)
def _hash(key: str) -> int:
    return murmur2(key.encode()) & 0x7FFFFFFF


class Producer:
    def __init__(self, link: Link, transactional_id: str | None = None) -> None:
        self._link, self._name = link, transactional_id
        self._id = self._epoch = -1
        self._is_open = False
        self._sequences: dict[Partition, int] = {}
        self._batch_bytes: dict[str, int] = {}

    async def claim(self) -> None:
        """End the open transaction of the id's former owner, and shut that one out."""
        request = InitProducerIdRequest(
            transactional_id=self._name,
            transaction_timeout_ms=_TRANSACTION_TIMEOUT_MS,
            max_version=4,
        )

        async def ask_anyone() -> Any:
            answer = await self._link.send(None, request)
            check(answer.error_code, "Write on the output topics")
            return answer

        answer = await (self._ask(request) if self._name else self._link.retrying(ask_anyone))
        self._id, self._epoch = answer.producer_id, answer.producer_epoch

    async def _ask(self, request: Any, codes: Any = lambda answer: [answer.error_code]) -> Any:
        ask = partial(self._link.ask_coordinator, TRANSACTION, self._name or "", request, codes)
        return await self._link.retrying(ask)

    @property
    def _identity(self) -> dict[str, Any]:
        return {
            "transactional_id": self._name,
            "producer_id": self._id,
            "producer_epoch": self._epoch,
        }

    async def write(self, records: Mapping[Partition, Sequence[Record]]) -> None:
        """Return once the brokers have all of them. With an id, this opens a transaction."""
        if self._name and records:
            await self._enlist(records)
        await self._link.together(self._write_to(*each) for each in records.items())

    async def _enlist(self, partitions: Iterable[Partition]) -> None:
        def codes(answer: Any) -> Iterable[int]:
            found = {
                each.partition_error_code: topic.name
                for topic in answer.results_by_topic_v3_and_below
                for each in topic.results_by_partition
            }
            if topic := found.get(errors.TopicAuthorizationFailedError.errno):
                raise denied(self._link.right_on(topic))
            return found.keys() - {errors.OperationNotAttemptedError.errno}

        fields = self._identity | {"topics": by_topic((each, each.number) for each in partitions)}
        fields = {f"v3_and_below_{name}": value for name, value in fields.items()}
        await self._ask(AddPartitionsToTxnRequest(**fields, max_version=3), codes)
        self._is_open = True

    async def _write_to(self, partition: Partition, records: Sequence[Record]) -> None:
        done = 0
        while done < len(records):
            batch, count = self._batch(partition, records, done)
            if len(batch) <= LARGEST_MESSAGE and await self._link.retrying(
                partial(self._produce, partition, batch)
            ):
                self._sequences[partition] = (self._sequences.get(partition, 0) + count) % 2**31
                done += count
            elif count > 1:
                self._batch_bytes[partition.topic] = len(batch) // 2
            else:
                raise Oversized(partition.topic, records[done])

    def _batch(self, partition: Partition, records: Sequence[Record], at: int) -> tuple[bytes, int]:
        builder = MemoryRecordsBuilder(
            magic=2,
            compression_type=0,
            batch_size=self._batch_bytes.get(partition.topic, _BATCH_BYTES),
            transactional=bool(self._name),
            producer_id=self._id,
            producer_epoch=self._epoch,
            base_sequence=self._sequences.get(partition, 0),
        )
        now = round(time.time() * 1000)
        for n in range(at, len(records)):
            key, payload = records[n]
            if builder.append(now, None if key is None else key.encode(), payload) is None:
                break
        builder.close()
        return bytes(builder.buffer()), builder.next_offset()

    async def _produce(self, partition: Partition, batch: bytes) -> bool:
        """Return False if the batch is too large."""
        request = ProduceRequest(
            transactional_id=self._name,
            acks=-1,
            timeout_ms=round(links.PATIENCE * 800),
            topic_data=[(partition.topic, [(partition.number, batch)])],
            max_version=9,
        )
        try:
            answer = await self._link.ask_leader(partition, request)
            code = answer.responses[0].partition_responses[0].error_code
            if code not in (*_TOO_LARGE, errors.DuplicateSequenceNumberError.errno):
                check(code, self._link.right_on(partition.topic))
        except errors.RetriableError:
            self._link.doubt(partition)
            raise
        return code not in _TOO_LARGE

    async def show(self, group: str, positions: Mapping[str, int]) -> None:
        """Add a group's offsets to the transaction."""
        if not (known := {Partition.of(name): at for name, at in positions.items() if at >= 0}):
            return
        entry = TxnOffsetCommitRequest.TxnOffsetCommitRequestTopic.TxnOffsetCommitRequestPartition
        topics = by_topic(
            (each, entry(partition_index=each.number, committed_offset=at, committed_metadata=""))
            for each, at in known.items()
        )

        def codes(answer: Any) -> list[int]:
            if answer.error_code == errors.GroupAuthorizationFailedError.errno:
                raise denied(f'Read on the group "{group}"')
            return [answer.error_code]

        fields = self._identity | {"group_id": group, "max_version": 3}
        await self._ask(AddOffsetsToTxnRequest(**fields), codes)
        self._is_open = True
        await commit_offsets(self._link, group, TxnOffsetCommitRequest(**fields, topics=topics))

    async def commit(self) -> None:
        request = EndTxnRequest(**self._identity, committed=True, max_version=3)

        async def attempt() -> None:
            try:
                await self._link.ask_coordinator(
                    TRANSACTION, self._name or "", request, lambda answer: [answer.error_code]
                )
            except (errors.KafkaConnectionError, errors.RequestTimedOutError) as error:
                # Were it sent again, the first might yet arrive, and end the next transaction.
                raise Trouble(f"its coordinator did not answer ({error}).") from error

        if self._is_open:
            await self._link.retrying(attempt)
        self._is_open = False


async def commit_offsets(link: Link, group: str, request: Any) -> None:
    def codes(answer: Any) -> Iterable[int]:
        for topic in answer.topics:
            for each in topic.partitions:
                if each.error_code == errors.TopicAuthorizationFailedError.errno:
                    raise denied(f'Read on the topic "{topic.name}"')
                yield each.error_code

    await link.retrying(partial(link.ask_coordinator, GROUP, group, request, codes))
