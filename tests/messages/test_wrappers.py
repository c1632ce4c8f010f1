"""Confluent's framing, the schema registry, Connect's envelopes and line protocol."""

import base64
import json
import math
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from pydantic import ValidationError

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import Context, DecodeError, make_decoder
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.transports.base import BusError
from rdr_stream.transports.schema_registry import RegistrySettings, SchemaRegistry
from tests.support.gateways import (
    ARRIVAL,
    READING_SCHEMA,
    avro_reading,
    decode,
    dumps,
    framed,
    record,
    schema_file,
)
from tests.support.loop import UnevenBus, running
from tests.support.site import PROMPT, header, simulated, unbroken

T = 1_772_352_000
A = Reading("A", T, 100.2)
PLAIN = {"tag": "A", "time": T, "value": 100.2}
LOGIN = {"username": "key", "password": "secret"}


class Registry(BaseHTTPRequestHandler):
    """Answers as Confluent's REST API is documented to."""

    def do_GET(self):
        path, server = self.path.partition("?")[0], self.server
        server.asked.append(path)
        if self.headers["Authorization"] != "Basic " + base64.b64encode(b"key:secret").decode():
            status, answer = 401, {}
        elif path in server.schemas:
            status, answer = server.status, server.schemas[path]
        else:
            status, answer = 404, {"error_code": 40403 if path.startswith("/schemas") else 404}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(dumps(answer))

    def log_message(self, *_):
        pass


@pytest.fixture
def registry():
    batch = {"type": "array", "items": "Row"}
    with HTTPServer(("127.0.0.1", 0), Registry) as server:
        server.asked, server.status = [], 200
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.schemas = {
            "/schemas/ids/7": {"schema": json.dumps(READING_SCHEMA)},
            "/schemas/ids/8": {"schema": "{}", "schemaType": "JSON"},
            "/schemas/ids/9": {"schema": "message A {}", "schemaType": "PROTOBUF"},
            "/schemas/ids/10": {
                "schema": json.dumps(batch),
                "references": [{"name": "Row", "subject": "a/b", "version": 2}],
            },
            "/subjects/a%2Fb/versions/2": {"schema": json.dumps(READING_SCHEMA)},
        }
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def reader(url, **login):
    context = Context(find_schema=SchemaRegistry(RegistrySettings(url=url, **login)).find)
    decoder = make_decoder(FormatSettings(format="avro"), context)
    return lambda payload: decoder.decode(payload, "in", None, ARRIVAL)


def test_the_registry_is_asked_once_for_each_schema(registry):
    read, body = reader(registry.url, **LOGIN), avro_reading(A)
    assert read(framed(body)) == read(framed(body)) == read(framed(dumps(PLAIN), 8)) == [A]
    assert registry.asked == ["/schemas/ids/7", "/schemas/ids/8"]
    assert read(framed(b"\x04" + body * 2 + b"\0", 10)) == [A, A]
    for number, reason in ((9, "PROTOBUF schemas are not read"), (11, "no schema with .* id 11")):
        with pytest.raises(DecodeError, match=reason):
            read(framed(body, number))


def test_a_wrong_address_or_password_is_not_the_fault_of_the_message(registry):
    with pytest.raises(BusError, match=r"401\. Check username and password"):
        reader(registry.url)(framed(avro_reading(A)))
    with pytest.raises(BusError, match=r"404\. Check url"):
        reader(registry.url + "/elsewhere", **LOGIN)(framed(avro_reading(A)))


def test_the_daemon_waits_for_a_registry_that_is_away_and_loses_nothing(registry):
    plant, bus = header(text=PROMPT), UnevenBus()
    scans = simulated(plant, 12)
    bus.send((r.tag, framed(avro_reading(r))) for scan in scans for r in scan)
    registry.status = 503
    settings = {
        "sources": [{"topic": "in", "format": "avro"}],
        "schema_registry": {"url": registry.url, **LOGIN},
    }
    with running(bus, [plant], settings) as run:
        run.wait_for(lambda: len(registry.asked) > 1)
        registry.status = 200
        run.wait_for(lambda: len(bus.published()) == len(scans))
    assert bus.published() == unbroken(plant, scans)
    assert not bus.published("rdr.dead-letters")


def test_framed_json_needs_no_setting():
    assert decode(framed(dumps(PLAIN))) == [A]
    assert decode(framed(dumps({"value": 100.2, "timestamp_ms": T})), "A", format="umh") == [A]


@pytest.mark.parametrize("name", ["number", "influx", "sparkplug"])
@pytest.mark.parametrize("body", [dumps(PLAIN), avro_reading(A)])
def test_with_the_wrong_format_the_reason_names_the_framing(name, body):
    with pytest.raises(DecodeError, match="Confluent's framing"):
        decode(framed(body), "spBv1.0/site/NDATA/edge", format=name)


def test_a_schema_file_stands_for_one_id_only(tmp_path):
    settings = FormatSettings(format="avro", schema_file=schema_file(tmp_path, READING_SCHEMA))
    first, second = make_decoder(settings), make_decoder(settings)
    assert first.decode(framed(avro_reading(A)), "in", None, ARRIVAL) == [A]
    second.restore(json.loads(json.dumps(first.state())))
    with pytest.raises(DecodeError, match="schema id 8, and schema_file was used for id 7"):
        second.decode(framed(avro_reading(A), 8), "in", None, ARRIVAL)
    with pytest.raises(DecodeError, match='set framing = "none"'):
        first.decode(avro_reading(A), "in", None, ARRIVAL)
    files = {"8": settings.schema_file["*"]}
    assert decode(framed(avro_reading(A), 8), format="avro", schema_file=files) == [A]


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (avro_reading(A)[:-3], "does not fit"),
        (avro_reading(A) + b"\0", "1 bytes longer"),
        (b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f", "does not fit"),
        pytest.param(bytes(9 * 2**20), "larger than the limit", id="large"),
    ],
)
def test_avro_that_does_not_fit_is_a_dead_letter(tmp_path, body, reason):
    with pytest.raises(DecodeError, match=reason):
        decode(framed(body), format="avro", schema_file=schema_file(tmp_path, READING_SCHEMA))


def nested(depth):
    return {"type": "array", "items": nested(depth - 1)} if depth else "double"


def doubling(depth):
    fields = {"a": doubling(depth - 1), "b": f"R{depth - 1}"} if depth else {"a": "null"}
    return record(**fields) | {"name": f"R{depth}"}


@pytest.mark.parametrize(
    ("schema", "reason"),
    [
        (record(next=["null", "Row"]), "recursive"),
        (nested(65), "deeper than 64"),
        ({"type": "array", "items": "null"}, "take no room"),
        (doubling(40), "more than 200,000 fields"),
        ({"type": "record"}, "no Avro schema"),
    ],
)
def test_schemas_under_which_a_small_message_could_be_endless_are_refused(tmp_path, schema, reason):
    with pytest.raises(ValidationError, match=reason):
        FormatSettings(format="avro", schema_file=schema_file(tmp_path, schema))


def envelope(payload, kind="string"):
    return {"schema": {"type": kind}, "payload": payload}


def test_envelopes_keep_the_limits_and_paths_into_them_still_work():
    with pytest.raises(DecodeError, match="nested deeper"):
        decode(envelope("[" * 100))
    with pytest.raises(DecodeError, match="envelope does not fit"):
        decode(envelope("not base64!", "bytes"))
    assert decode({"schema": None, "payload": None}) == []
    paths = {"tag": "payload.tag", "time": "payload.time", "value": "payload.value"}
    assert decode(envelope(PLAIN, "struct"), format="json", **paths) == [A]


def test_a_key_that_is_an_avro_string():
    for key in (framed(b"\x02A"), framed(b"\x02\x02A")):
        assert decode(b"1", key=key, format="number")[0].tag == "A"


def test_line_protocol():
    text = f"# a remark\r\nflow,unit=u1 A=100.2,B=60i {T}000000000\r\n\nflow C=4e1,P=t,N=7u,X=NaN"
    *readings, nan = decode(text.encode(), format="influx")
    dated = [A, Reading("B", T, 60)]
    assert readings == dated + [Reading(t, ARRIVAL, v) for t, v in (("C", 40), ("P", 1), ("N", 7))]
    assert math.isnan(nan.value)
    line = f'pv,name=A value=100.2,Quality="OK (0x0)" {T}\npv,name=B value=1,Quality="Bad" {T}'
    a, b = decode(line.encode(), format="influx", tag="tags.name", value="fields.value")
    assert (a, b.quality) == (A, "bad")


@pytest.mark.parametrize("line", ["flow", "flow A=1,5", "flow A=-3u", "flow A=1 noon", 'f A="x'])
def test_a_wrong_line_costs_only_itself(line):
    with pytest.raises(DecodeError, match="is not line protocol") as caught:
        decode(f"{line}\nflow A=100.2 {T}".encode(), format="influx")
    assert caught.value.readings == [A]


@pytest.mark.parametrize("unit", [b"a ", b'a b="\n', b"\\", b",a=", b"a\n", b"a b=1\n", b"a=1,"])
def test_a_megabyte_of_lines_that_would_be_slow_for_a_naive_parser(unit, monkeypatch):
    monkeypatch.setattr("rdr_stream.formats.messages.base.MAX_ENTRIES", 2000)
    with pytest.raises(DecodeError):
        decode(b"m " + unit * 200_001, format="influx")
