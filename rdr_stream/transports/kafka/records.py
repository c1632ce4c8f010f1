"""Unpack a partition's part of a fetch into the committed Messages.

The layout is that of "Record Batch" in Apache Kafka's documentation. kafka-python's reader builds
an object and decodes the headers for each record, which costs more than to reconcile it.
"""

import struct
import time
from collections import deque
from collections.abc import Iterable

from kafka import codec
from kafka.errors import CorruptRecordError
from kafka.record import MemoryRecords
from kafka.record.util import calc_crc32c, decode_varint

from rdr_stream.transports.base import Message

_START = struct.Struct(">qiib")
"""Every format begins with the offset, the length of the rest, a word and the format's number."""
_HEADER = struct.Struct(">17xIhiqqq6xi")
_CHECKED_FROM = 21
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_DECODERS = {
    1: codec.gzip_decode,
    2: codec.snappy_decode,
    3: codec.lz4_decode,
    4: codec.zstd_decode,
}
_ABORT = b"\0\0\0\0"

STATE = -1
"""The source of the state topic, whose tombstones count. They come as empty payloads."""


class Fetched:
    """Batches that begin at or before the offset `next`. The last one may be cut short."""

    def __init__(
        self, topic: str, source: int, offset: int, data: bytes, aborted: Iterable[tuple[int, int]]
    ) -> None:
        """`aborted` has the first offset and the producer of each aborted transaction."""
        self.next = offset
        self._topic, self._source = topic, source
        self._data, self._at = data, 0
        self._aborted, self._void = deque(sorted(aborted)), set[int]()

    def __bool__(self) -> bool:
        """Whether a whole batch is left."""
        left = len(self._data) - self._at
        return left >= _START.size and left >= 12 + _START.unpack_from(self._data, self._at)[1]

    def take(self, enough: int) -> list[Message]:
        """Unpack batches until there are enough messages."""
        messages: list[Message] = []
        start = self.next
        while self and len(messages) < enough:
            first, length, _, magic = _START.unpack_from(self._data, self._at)
            batch = self._data[self._at : self._at + 12 + max(length, 0)]
            self._at += len(batch)
            messages += self._unpack(batch, first) if magic >= 2 else self._unpack_old(batch)
        if messages and messages[0].offset < start:
            return [each for each in messages if each.offset >= start]
        return messages

    def _unpack(self, batch: bytes, first: int) -> list[Message]:
        checksum, flags, span, stamp, last_stamp, producer, count = _HEADER.unpack_from(batch)
        if calc_crc32c(batch[_CHECKED_FROM:]) != checksum:
            raise CorruptRecordError(f"{self._topic} is damaged at offset {first}")
        # Compaction and transaction markers leave offsets without a message.
        self.next = max(self.next, first + span + 1)
        while self._aborted and self._aborted[0][0] <= first + span:
            self._void.add(self._aborted.popleft()[1])
        is_void = flags & _TRANSACTIONAL and producer in self._void
        if not count or bool(is_void) != bool(flags & _CONTROL):
            return []
        data = batch[_HEADER.size :]
        if flags & _CODEC:
            data = bytes(_DECODERS[flags & _CODEC](data))
        appended = last_stamp if flags & _APPEND_TIME else None
        messages = self._records(data, first, stamp, appended)
        if not is_void:
            return messages
        if messages[0].key == _ABORT:
            self._void.discard(producer)
        return []

    def _records(self, data: bytes, first: int, stamp: int, appended: int | None) -> list[Message]:
        topic, source, messages = self._topic, self._source, []
        at, end, last_later, received = 0, len(data), None, 0.0
        while at < end:
            length, at = decode_varint(data, at)
            if length <= 0:
                raise CorruptRecordError(f"{topic} is damaged after offset {first}")
            following = at + length
            later, at = decode_varint(data, at + 1)
            if later != last_later:
                last_later, received = later, _seconds(appended or stamp + later)
            further, at = decode_varint(data, at)
            size, at = decode_varint(data, at)
            key = None if size < 0 else data[at : (at := at + size)]
            size, at = decode_varint(data, at)
            if size >= 0 or source == STATE:
                payload = data[at : at + size]
                messages.append(Message(first + further, topic, key, payload, received, source))
            at = following
        return messages

    def _unpack_old(self, batch: bytes) -> list[Message]:
        """Brokers before Kafka 4 may hold the formats from before transactions."""
        records = list(MemoryRecords(batch).next_batch())
        self.next = max(self.next, records[-1].offset + 1)
        return [
            Message(r.offset, self._topic, r.key, r.value, _seconds(r.timestamp), self._source)
            for r in records
            if r.value is not None
        ]


def _seconds(stamp: int | None) -> float:
    """A producer sets the timestamp, so it may be absent or absurd."""
    return stamp / 1000 if stamp and 0 < stamp < 7e12 else time.time()
