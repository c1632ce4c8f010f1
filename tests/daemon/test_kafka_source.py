"""The source unpacks records itself, so it is held against kafka-python's own consumer."""

import random
import struct
from contextlib import closing

import pytest
from kafka import KafkaProducer
from kafka.errors import CorruptRecordError
from kafka.record import MemoryRecordsBuilder
from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.util import calc_crc32c

from rdr_stream.transports.base import Message
from rdr_stream.transports.kafka.records import Fetched
from rdr_stream.transports.kafka.settings import KafkaSettings
from rdr_stream.transports.kafka.source import KafkaSource
from tests.support.processes import wait_until


def read_all(kafka, topic, start):
    with closing(KafkaSource(KafkaSettings(brokers=kafka.address), {0: topic})) as source:
        ends, at, messages = source.ends(), {f"{topic}:0": start}, []

        def read_on():
            for batch in source.read(at, 0.01):
                messages.extend(batch.messages)
                at[batch.log] = batch.next
            return at == ends

        wait_until(read_on)
    return messages


def test_it_sees_what_the_plain_consumer_sees(kafka):
    """With every codec, headers, tombstones, absent keys, and aborted transactions."""
    topic, rng = kafka.unique("in"), random.Random(0)
    kafka.create(topic)
    for number, codec in enumerate((None, "gzip", "snappy", "lz4", "zstd")):
        options = {"compression_type": codec, "transactional_id": f"{topic}.{number}"}
        producer = KafkaProducer(bootstrap_servers=kafka.address, linger_ms=500, **options)
        producer.init_transactions()
        for end in (producer.commit_transaction, producer.abort_transaction) * 2:
            producer.begin_transaction()
            for _ in range(20):
                key = rng.choice([None, b"", b"k" * 200])
                value = rng.choice([b"", b"v" * rng.randrange(20_000), None if key else b"1"])
                stamp = 1_700_000_000_000 + rng.randrange(-(10**9), 10**9)
                headers = [("name", b"header")] * rng.randrange(3)
                producer.send(topic, value, key, headers=headers, timestamp_ms=stamp)
            producer.flush()
            end()
        producer.close()
    reader = kafka.reader(topic)
    wait_until(lambda: len(reader.poll()) >= 5 * 2 * 20)
    assert len(reader.records) == 5 * 2 * 20
    plain = [
        (r.offset, r.key, r.value, r.timestamp / 1000)
        for r in reader.records
        if r.value is not None
    ]
    for start in (-1, 7):
        ours = [(m.offset, m.key, m.payload, m.received) for m in read_all(kafka, topic, start)]
        assert ours == [record for record in plain if record[0] >= start]


def test_a_header_that_is_not_text_stops_nothing():
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1000)
    builder.append(0, 5000, b"k", b"first", [("name", b"")])
    builder.append(1, 4000, None, b"second", [])
    batch = builder.build().replace(b"name", b"\xff" * 4)
    struct.pack_into(">I", batch, 17, calc_crc32c(batch[21:]))
    assert Fetched("t", 0, 0, bytes(batch), []).take(10) == [
        Message(0, "t", b"k", b"first", 5.0, 0),
        Message(1, "t", None, b"second", 4.0, 0),
    ]


def test_a_damaged_batch_is_refused_and_one_that_is_cut_short_waits():
    batch = in_transaction(0, b"k", b"value")
    assert not Fetched("t", 0, 0, batch[:-1], [])
    with pytest.raises(CorruptRecordError):
        Fetched("t", 0, 0, batch.replace(b"value", b"valve"), []).take(10)


def test_the_format_from_before_transactions():
    builder = MemoryRecordsBuilder(1, 1, 1000)
    for n in range(3):
        builder.append(1000, None, b"%d" % n)
    builder.close()
    batch = bytearray(builder.buffer())
    struct.pack_into(">q", batch, 0, 12)  # The broker gives a wrapper its last offset.
    fetched = Fetched("t", 0, 11, bytes(batch), [])
    assert [(each.offset, each.payload) for each in fetched.take(10)] == [(11, b"1"), (12, b"2")]
    assert fetched.next == 13


def in_transaction(offset, key=None, value=None, is_marker=False):
    """Return a batch of one offset. Without a key it has no record, as after compaction."""
    builder = DefaultRecordBatchBuilder(2, 0, True, 7, 0, 0, 1000)
    if key is not None:
        builder.append(0, 5000, key, value, [])
    batch = builder.build()
    batch[22] |= 0x20 * is_marker
    struct.pack_into(">q", batch, 0, offset)
    struct.pack_into(">I", batch, 17, calc_crc32c(batch[21:]))
    return bytes(batch)


def test_the_empty_batches_that_compaction_leaves_stop_nothing():
    abort, commit = b"\0\0\0\0", b"\0\0\0\1"
    log = [
        in_transaction(3),
        in_transaction(4, is_marker=True),
        in_transaction(10, b"aborted", b"1"),
        in_transaction(11, abort, bytes(6), is_marker=True),
        in_transaction(12, b"committed", b"2"),
        in_transaction(13, commit, bytes(6), is_marker=True),
        in_transaction(20, is_marker=True),
    ]
    fetched = Fetched("t", 0, 0, b"".join(log), [(10, 7)])
    assert [(record.offset, record.key) for record in fetched.take(10)] == [(12, b"committed")]
    assert fetched.next == 21
