"""The source unpacks records itself, so it is held against kafka-python's own consumer."""

import random
from contextlib import closing

from kafka import KafkaProducer
from kafka.record.default_records import DefaultRecordBatch, DefaultRecordBatchBuilder

from rdr_stream.transports.kafka_records import _fields
from rdr_stream.transports.kafka_settings import KafkaSettings
from rdr_stream.transports.kafka_source import KafkaSource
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
    assert len(reader.poll()) == 5 * 2 * 20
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
