"""Unpack fetched records straight into Messages.

kafka-python builds two objects with a dozen fields for each record, which costs as much as all the
reconciling. It also gives up a partition for good over one header that is not UTF-8, and we need no
header. So only the step from a batch to its records is ours; the layout is that of "Record Batch"
in Apache Kafka's documentation.
"""

import time
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError
from kafka.record.util import decode_varint

from rdr_stream.transports.base import Message

_Fields = tuple[int, int | None, bytes | None, bytes | None]
"""Offset, timestamp in ms, key and value."""


def pass_empty_markers(consumer: Any) -> None:
    """Make a read_committed consumer get through a compacted topic."""
    consumer._fetcher.PartitionRecords = _Records


def deliver_messages(consumer: Any, sources: Mapping[str, int]) -> None:
    """Make a read_committed consumer return Messages. `sources` gives each topic's number."""
    consumer._fetcher.PartitionRecords = partial(_Messages, sources)


class _Records(Fetcher.PartitionRecords):
    def _contains_abort_marker(self, batch: Any) -> bool:
        # Compaction can leave a marker's batch without its record, and the client fails on that.
        marker = next(batch, None) if batch.is_control_batch else None
        return marker is not None and marker.abort


class _Messages(_Records):
    def __init__(self, sources: Mapping[str, int], *fetched: Any, **options: Any) -> None:
        self._sources = sources
        super().__init__(*fetched, **options)

    def _unpack_records(self, partition: Any, batches: Any, *_: Any) -> Iterator[Message]:
        topic, now = partition.topic, time.time()
        source = self._sources[topic]
        while (batch := batches.next_batch()) is not None:
            if not batch.validate_crc():
                raise CorruptRecordError(f"{topic} is damaged at offset {batch.base_offset}")
            for offset, stamp, key, value in self._committed(batch):
                self.next_fetch_offset = offset + 1
                if value is not None:
                    # A producer sets the timestamp, so it may be absent or absurd.
                    received = stamp / 1000 if stamp and 0 < stamp < 7e12 else now
                    yield Message(offset, topic, key, value, received, source)
            if batch.magic == 2:
                # Compaction and transaction markers leave offsets without a message.
                self.next_fetch_offset = batch.next_offset
        self.drain()

    def _committed(self, batch: Any) -> Iterator[_Fields]:
        if batch.magic != 2:
            return ((each.offset, each.timestamp, each.key, each.value) for each in batch)
        self.leader_epoch = batch.leader_epoch
        if batch.has_producer_id():
            self._consume_aborted_transactions_up_to(batch.last_offset)
            if self._contains_abort_marker(batch):
                self.aborted_producer_ids.discard(batch.producer_id)
        is_void = batch.is_control_batch or self._is_batch_aborted(batch)
        return iter(()) if is_void else _fields(batch)


def _fields(batch: Any) -> Iterator[_Fields]:
    iter(batch)  # This decompresses it.
    data, at = bytes(batch._buffer), batch._pos
    first_offset, first_stamp = batch.base_offset, batch.first_timestamp
    appended = batch.max_timestamp if batch.timestamp_type == batch.LOG_APPEND_TIME else None
    while at < len(data):
        length, at = decode_varint(data, at)
        if length <= 0:
            raise CorruptRecordError(f"a record after offset {first_offset} has no length")
        end = at + length
        later, at = decode_varint(data, at + 1)
        further, at = decode_varint(data, at)
        size, at = decode_varint(data, at)
        key = None if size < 0 else data[at : (at := at + size)]
        size, at = decode_varint(data, at)
        value = None if size < 0 else data[at : at + size]
        yield first_offset + further, appended or first_stamp + later, key, value
        at = end
