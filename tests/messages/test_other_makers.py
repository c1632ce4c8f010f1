"""Bytes written by Eclipse Tahu, Apache Avro, Kafka Connect and InfluxDB's own client."""

import json
import math

import pytest

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import DecodeError, make_decoder
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.sparkplug.wire import Address, rebirth_request, sequence_number
from tests.support.gateways import ARRIVAL, decode, dumps, framed, record, schema_file
from tests.support.peers import Peer

T = 1_772_352_000
MS = T * 1000
PLAIN = {"tag": "A", "time": T, "value": 100.2}
NUMBERS = {
    **{f"Int{bits}": -12 for bits in (8, 16, 32, 64)},
    **{f"UInt{bits}": 2**bits - 12 for bits in (8, 16, 32, 64)},
    "Float": 1.5,
    "Double": 100.2,
    "Boolean": True,
}


@pytest.fixture(scope="module")
def peer():
    with Peer("Writers") as running:
        yield running


def node(peer, **settings):
    decoder = make_decoder(FormatSettings(format="sparkplug", **settings))

    def send(kind, *metrics, **more):
        payload = peer.ask(writer="sparkplug", ms=MS, metrics=metrics, **more)
        return decoder.decode(payload, f"spBv1.0/site/{kind}/edge", None, ARRIVAL)

    return send


@pytest.mark.parametrize("gzip", [False, True])
def test_tahu_numbers_of_every_type_by_alias(peer, gzip):
    send = node(peer)
    metrics = [{"alias": n, "type": k, "value": v} for n, (k, v) in enumerate(NUMBERS.items())]
    expected = [Reading(kind, T, float(value)) for kind, value in NUMBERS.items()]
    assert send("NBIRTH", *({"name": m["type"], **m} for m in metrics), gzip=gzip) == expected
    assert send("NDATA", *metrics, untyped=True, seq=1, gzip=gzip) == expected


@pytest.mark.parametrize("bits", [8, 16, 32, 64])
def test_tahu_negative_number_before_its_birth_is_refused(peer, bits):
    doubtful = {"name": "A", "type": f"Int{bits}", "value": -12}
    with pytest.raises(DecodeError, match=r"'A': .* or -12, and no BIRTH") as caught:
        node(peer)("NDATA", doubtful, doubtful | {"name": "B", "value": 60}, untyped=True)
    assert caught.value.readings == [Reading("B", T, 60)]


def test_tahu_nulls_qualities_words_and_dates(peer):
    null, stale, word, date = node(peer)(
        "NBIRTH",
        {"name": "A", "type": "Double", "value": None},
        {"name": "B", "type": "Double", "value": 1, "quality": 500},
        {"name": "P", "type": "String", "value": "Running"},
        {"name": "D", "type": "DateTime", "value": MS},
    )
    assert (null.quality, stale.quality, word.value) == ("bad", "stale", 1)
    assert math.isnan(date.value)


def test_tahu_dataset_is_read_by_its_columns_and_ends_with_its_node(peer):
    columns = {"Q": "Int32", "Tag": "String", "At": "DateTime", "PV": "Int16"}
    rows = [[192, "A", MS + 250, -12], [0, "B", MS, 7], [192, "C", MS, None]]
    table = {"name": "Scan", "type": "DataSet", "columns": columns, "rows": rows}
    other = {"name": "Recipes", "type": "DataSet", "columns": {"Step": "Int8"}, "rows": [[1]]}
    names = {"tag": "Tag", "value": "PV", "time": "At", "quality": "Q"}
    send = node(peer, dataset=names, tag="{$topic.3}/{$name}")
    a, b, c = send("NBIRTH", table, other)
    assert (a, b.quality, c.quality) == (Reading("edge/A", T + 0.25, -12), "bad", "bad")
    assert {"edge/A", "edge/B", "edge/C"} == {r.tag for r in send("NDEATH") if r.quality == "stale"}
    with pytest.raises(DecodeError, match="no column 'Value', only 'Q, Tag, At, PV'"):
        node(peer, dataset=names | {"value": "Value"})("NBIRTH", table)


def test_tahu_reads_our_command_and_we_read_its_seq(peer):
    _, command = rebirth_request(Address("site", "NDATA", "edge"), T)
    read = json.loads(peer.ask(writer="sparkplug-reader", hex=command.hex()))
    assert read == {"Node Control/Rebirth": True}
    assert sequence_number(peer.ask(writer="sparkplug", ms=MS, metrics=[], seq=9)) == 9


def test_avro_with_unions_enums_and_logical_times(peer, tmp_path):
    schema = record(
        tag="string",
        time={"type": "long", "logicalType": "timestamp-micros"},
        value=["null", "double", "string"],
        quality={"type": "enum", "name": "Q", "symbols": ["GOOD", "BAD"]},
    )
    row = {"tag": "Ä", "time": MS * 1000 + 250_000, "value": {"double": 100.2}, "quality": "GOOD"}
    settings = {"format": "avro", "schema_file": schema_file(tmp_path, schema)}

    def written(**changes):
        return peer.ask(writer="avro", schema=schema, record=row | changes)

    assert decode(framed(written()), **settings) == [Reading("Ä", T + 0.25, 100.2)]
    assert decode(written(), framing="none", **settings) == [Reading("Ä", T + 0.25, 100.2)]
    assert decode(framed(written(value={"string": "ON"})), **settings)[0].value == 1
    for changes in ({"value": None}, {"quality": "BAD"}):
        assert decode(framed(written(**changes)), **settings)[0].quality == "bad"
    with pytest.raises(DecodeError, match=r"Confluent's framing, with schema id 7.*\"avro\""):
        decode(framed(written()))


def test_avro_through_paths_with_decimals_and_local_times(peer, tmp_path):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 1}
    schema = record(
        at={"type": "long", "logicalType": "local-timestamp-millis"},
        points={"type": "map", "values": decimal},
        failed={"type": "array", "items": "string"},
    )
    row = {"at": MS + 3_600_000, "points": {"A": "\x03\xea", "B": "\xf4"}, "failed": ["C"]}
    a, b, c = decode(
        framed(peer.ask(writer="avro", schema=schema, record=row)),
        format="avro",
        schema_file=schema_file(tmp_path, schema),
        errors="failed",
        tag="$name",
        time="at",
        value="points.*",
        time_zone="Europe/Berlin",
    )
    assert (a, b) == (Reading("A", T, 100.2), Reading("B", T, -1.2))
    assert (c.tag, c.time, c.quality) == ("C", T, "bad")


def test_connect_envelopes_of_text_bytes_and_records(peer):
    text = json.dumps(PLAIN)
    for request in (
        {"text": text},
        {"text": text, "schemas": False},
        {"hex": text.encode().hex()},
        {"tag": "A", "ms": MS, "decimal": "100.20"},
    ):
        assert decode(peer.ask(writer="connect", **request)) == [Reading("A", T, 100.2)]


def test_connect_envelopes_around_other_formats_and_keys(peer):
    def wrapped(payload):
        return peer.ask(writer="connect", hex=payload.hex())

    key = peer.ask(writer="connect", text="A")
    assert decode(wrapped(b"100.2"), key=key, format="number") == [Reading("A", ARRIVAL, 100.2)]
    kepware = dumps({"values": [{"id": "A", "v": 100.2, "t": MS}]})
    birth = peer.ask(
        writer="sparkplug", ms=MS, metrics=[{"name": "A", "type": "Double", "value": 100.2}]
    )
    key = peer.ask(writer="connect", text="spBv1.0/site/NBIRTH/edge")
    for name, payload in (("kepware", kepware), ("sparkplug", birth)):
        assert decode(wrapped(payload), key=key, format=name) == [Reading("A", T, 100.2)]


def test_influx_client_with_all_that_needs_escaping(peer):
    fields = {"A, b=c": 100.2, "B": -60, "P": True, "note": 'say "a=1,B=2"\\\nagain', "é": 1e-7}
    line = peer.ask(writer="influx", name="my flow", ms=MS, tags={"u n": "u=1,x"}, fields=fields)
    found = decode(line, format="influx", tag='{name}|{tags."u n"}|{$name}')
    assert {reading.time for reading in found} == {T}
    values = {r.tag.removeprefix("my flow|u=1,x|"): r.value for r in found}
    assert math.isnan(values.pop("note"))
    assert values == {"A, b=c": 100.2, "B": -60, "P": 1, "é": 1e-7}
