"""The source unpacks records itself, so it is held against kafka-python's own consumer."""

import random
import struct
from contextlib import closing
from types import SimpleNamespace

import pytest
from kafka import KafkaProducer, TopicPartition
from kafka.protocol.consumer import IsolationLevel
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder
from kafka.record.util import calc_crc32c

from rdr_stream.transports.kafka.records import _fields, deliver_messages, pass_empty_markers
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
    batch = DefaultRecordBatch(builder.build().replace(b"name", b"\xff" * 4))
    assert list(_fields(batch)) == [(0, 5000, b"k", b"first"), (1, 4000, None, b"second")]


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


@pytest.mark.parametrize("adapt", [pass_empty_markers, lambda c: deliver_messages(c, {"t": 0})])
def test_the_empty_batches_that_apache_kafkas_compaction_leaves_stop_nothing(adapt):
    """noida-db leaves none, so this fetch is written by hand."""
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
    consumer = SimpleNamespace(_fetcher=SimpleNamespace())
    adapt(consumer)
    fetched = consumer._fetcher.PartitionRecords(
        0,
        TopicPartition("t", 0),
        MemoryRecords(b"".join(log)),
        isolation_level=IsolationLevel.READ_COMMITTED,
        aborted_transactions=[SimpleNamespace(producer_id=7, first_offset=10)],
    )
    assert [(record.offset, record.key) for record in fetched.take()] == [(12, b"committed")]
    assert fetched.next_fetch_offset == 21
