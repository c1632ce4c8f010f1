"""What we publish: results, events and dead letters, and readings for the simulator."""

import base64
import math
from collections.abc import Iterable
from typing import Any, Literal

import msgspec

from rdr_stream.engine.reading import Reading
from rdr_stream.engine.result import RESULT_FORMAT, Event, Result, Status, VariableClass
from rdr_stream.formats.messages.influx import write_line
from rdr_stream.times import format_time, parse_time

DEAD_LETTER_BYTES = 16 * 1024
"""How much of a payload its dead letter keeps. Escaped, that fits even a limit of 128 KiB."""

_encode = msgspec.json.Encoder().encode


class FlatResult(msgspec.Struct, frozen=True, gc=False):
    """One variable of one result, with no nesting, for historians and dashboards."""

    format: int
    plant: str
    seq: int
    time: str
    status: Status
    variable: str
    value: float | None
    sigma: float | None
    class_: VariableClass = msgspec.field(name="class")


class DeadLetter(msgspec.Struct, frozen=True, gc=False):
    """A message that could not be read. `payload` is its start, as text or else in base64."""

    format: int
    reason: str
    topic: str
    key: str | None
    received: str
    size: int
    encoding: str
    payload: str


def result_messages(
    result: Result, flat: bool, form: Literal["json", "influx"] = "json"
) -> list[tuple[str | None, bytes]]:
    """Return a result as one message, or as one a variable, each after its variable's name."""
    if form == "influx":
        return _as_lines(result, flat)
    if not flat:
        return [(None, result.to_json())]
    scan = (result.format, result.plant, result.seq, result.time, result.status)
    return [
        (name, _encode(FlatResult(*scan, name, estimate.value, estimate.sigma, estimate.class_)))
        for name, estimate in result.variables.items()
    ]


def _as_lines(result: Result, flat: bool) -> list[tuple[str | None, bytes]]:
    time = round(parse_time(result.time) * 1e6) * 1000

    def line(kind: str, name: str, fields: dict[str, Any], label: str = "") -> bytes:
        tags = {"plant": result.plant, label or kind: name}
        return write_line(f"rdr_{kind}", tags, fields, time).encode()

    scan = {"status": result.status, "seq": result.seq}
    values: list[tuple[str | None, bytes]] = [
        (name, line("variable", name, msgspec.to_builtins(estimate) | scan))
        for name, estimate in result.variables.items()
    ]
    if flat:
        return values
    test = msgspec.to_builtins(result.global_test) or {}
    summary = scan | {"steady": result.steady, "faults": len(result.faults)} | test
    lines = [
        line("scan", result.plant, summary, "plant"),
        *(text for _, text in values),
        *(line("sensor", tag, msgspec.to_builtins(s), "tag") for tag, s in result.sensors.items()),
    ]
    return [(None, b"".join(lines))]


def encode_event(event: Event) -> bytes:
    return _encode(event)


def dead_letter(
    reason: str, topic: str, key: bytes | None, payload: bytes, received: float
) -> bytes:
    kept = payload[:DEAD_LETTER_BYTES]
    try:
        encoding, text = "utf-8", kept.decode()
    except UnicodeDecodeError:
        encoding, text = "base64", base64.b64encode(kept).decode()
    key_text = None if key is None else key[:1024].decode(errors="replace")
    reason = reason.encode(errors="replace").decode()
    when = format_time(received)
    return _encode(
        DeadLetter(RESULT_FORMAT, reason, topic, key_text, when, len(payload), encoding, text)
    )


def encode_reading(reading: Reading) -> bytes:
    """Write one reading in our own JSON."""
    return _encode(_reading_fields(reading))


def encode_readings(readings: Iterable[Reading]) -> bytes:
    """Write several readings as one message."""
    return _encode([_reading_fields(reading) for reading in readings])


def _reading_fields(reading: Reading) -> dict[str, Any]:
    value = float(reading.value)
    fields = {
        "tag": reading.tag,
        "time": format_time(reading.time),
        # JSON has no NaN, and null would turn an invalid reading into a bad one.
        "value": value if math.isfinite(value) else str(value),
    }
    if reading.quality != "good":
        fields["quality"] = reading.quality
    if reading.plant is not None:
        fields["plant"] = reading.plant
    return fields
