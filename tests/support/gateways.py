"""Messages as gateways write them. Nothing here uses the product's encoders or protobuf."""

import json
import struct
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.decoders import make_decoder
from rdr_stream.formats.messages.settings import FormatSettings

ARRIVAL = 1_800_000_000.0

Sent = tuple[str, bytes]
"""A topic and a payload."""


def decode(payload: Any, topic: str = "site/line", key: bytes | None = None, **settings: str):
    """Decode one message, given as bytes or as what JSON would make of them."""
    raw = payload if isinstance(payload, bytes) else dumps(payload)
    return make_decoder(FormatSettings(**settings)).decode(raw, topic, key, ARRIVAL)


def dumps(document: Any) -> bytes:
    return json.dumps(document).encode()


def framed(body: bytes, schema_id: int = 7) -> bytes:
    return struct.pack(">bI", 0, schema_id) + body


def record(**fields: Any) -> dict[str, Any]:
    """An Avro schema."""
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return {"type": "record", "name": "Row", "fields": listed}


def schema_file(folder: Path, schema: Any) -> Path:
    (folder / "row.avsc").write_bytes(dumps(schema))
    return folder / "row.avsc"


_SCHEMA_FILE = Path(__file__).with_name("reading.avsc")
READING_SCHEMA = json.loads(_SCHEMA_FILE.read_text())


def avro_reading(reading: Reading) -> bytes:
    tag, quality = (
        _varint(2 * len(text)) + text for text in (reading.tag.encode(), reading.quality.encode())
    )
    return tag + struct.pack("<dd", reading.time, reading.value) + quality


def field(number: int, value: int | float | str | bytes) -> bytes:
    """One protobuf field: an int as a varint, a float as a double, the rest with a length."""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    if isinstance(value, float):
        return _varint(number << 3 | 1) + struct.pack("<d", value)
    content = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


_METRIC_FIELDS = {
    "name": 1,
    "alias": 2,
    "ms": 3,
    "datatype": 4,
    "historical": 5,
    "null": 7,
    "int": 10,
    "long": 11,
    "double": 13,
    "boolean": 14,
    "text": 15,
    "template": 18,
}


def metric(quality: int | None = None, extra: bytes = b"", **parts: Any) -> bytes:
    """A Sparkplug metric, as field 2 of a payload or of a template."""
    content = b"".join(field(_METRIC_FIELDS[name], value) for name, value in parts.items())
    if quality is not None:
        content += field(9, field(1, "Quality") + field(2, field(1, 3) + field(3, quality)))
    return field(2, content + extra)


def _iso(reading: Reading) -> str:
    return datetime.fromtimestamp(reading.time, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f0Z")


def _ms(reading: Reading) -> int:
    return round(reading.time * 1000)


def _good(reading: Reading) -> bool:
    return reading.quality == "good"


def _rdr(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    return [
        ("in", dumps({"tag": r.tag, "time": _iso(r), "value": r.value, "quality": r.quality}))
        for r in scan
    ]


def _kepware(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    values = [{"id": r.tag, "v": r.value, "q": _good(r), "t": _ms(r)} for r in scan]
    return [("in", dumps({"timestamp": int(ARRIVAL * 1000), "values": values}))]


def _telegraf(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    metrics = [
        {
            "name": "opcua",
            "tags": {"host": "a"},
            "fields": {r.tag: r.value, "Quality": "OK (0x0)" if _good(r) else "OK? (0x80310000)"},
            "timestamp": round(r.time),
        }
        for r in scan
    ]
    return [("in", dumps({"metrics": metrics}))]


def _opcua(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    fields = {
        r.tag: {"Value": r.value, "SourceTimestamp": _iso(r)}
        | ({} if _good(r) else {"StatusCode": {"Code": 0x80310000}})
        for r in scan
    }
    return [("in", dumps({"MessageType": "ua-data", "Messages": [{"Payload": fields}]}))]


def _umh(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    return [
        (f"umh/v1/site/{r.tag}", dumps({"timestamp_ms": _ms(r), "value": _or_word(r)}))
        for r in scan
    ]


def _number(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    return [(r.tag, str(_or_word(r)).encode()) for r in scan]


def _or_word(reading: Reading) -> float | str:
    return reading.value if _good(reading) else "Bad Input"


def _json(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    points = {r.tag: [_ms(r) * 10**6, str(r.value), 192 * _good(r)] for r in scan}
    return [("in", dumps({"points": points}))]


def _avro(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    return [("in", framed(avro_reading(r))) for r in scan]


def _influx(scan: Sequence[Reading], _first: bool) -> list[Sent]:
    lines = (f'plc,host=a {r.tag}={r.value},Quality="{r.quality}" {_ms(r)}000000' for r in scan)
    return [("in", "\n".join(lines).encode())]


def _sparkplug(scan: Sequence[Reading], first: bool) -> list[Sent]:
    payload = b"".join(
        metric(
            **({"name": r.tag, "datatype": 10} if first else {}),
            alias=int.from_bytes(r.tag.encode()[-8:]),
            ms=_ms(r),
            double=float(r.value),
            quality=192 * _good(r),
        )
        for r in scan
    )
    return [(f"spBv1.0/site/{'DBIRTH' if first else 'DDATA'}/edge/plc", payload)]


GATEWAYS: dict[str, tuple[Callable[[Sequence[Reading], bool], list[Sent]], dict[str, str]]] = {
    "rdr": (_rdr, {}),
    "kepware": (_kepware, {}),
    "telegraf": (_telegraf, {}),
    "opcua": (_opcua, {}),
    "sparkplug": (_sparkplug, {}),
    "avro": (_avro, {"schema_file": str(_SCHEMA_FILE)}),
    "influx": (_influx, {}),
    "umh": (_umh, {"tag": "$topic.-1"}),
    "number": (_number, {}),
    "json": (
        _json,
        {"tag": "$name", "time": "points.*.0", "value": "points.*.1", "quality": "points.*.2"}
        | {"quality_codes": "opc-da"},
    ),
}
"""By format: what writes a scan (told whether it is the first), and the source's settings."""


def through_gateway(name: str, scans: Sequence[Sequence[Reading]]) -> list[Reading]:
    """Return what the product decodes when that gateway sends these scans."""
    write, settings = GATEWAYS[name]
    decoder = make_decoder(FormatSettings(format=name, **settings))
    return [
        reading
        for number, scan in enumerate(scans)
        for topic, payload in write(scan, number == 0)
        for reading in decoder.decode(payload, topic, None, scan[0].time)
    ]
