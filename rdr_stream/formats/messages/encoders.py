"""What we publish: results, events and dead letters, and readings for the simulator."""

import base64
import math
from collections.abc import Iterable
from typing import Any

import msgspec

from rdr_stream.engine.reading import Reading
from rdr_stream.engine.result import RESULT_FORMAT, Event, Result, Status, VariableClass
from rdr_stream.times import format_time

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


def result_messages(result: Result, flat: bool) -> list[tuple[str | None, bytes]]:
    """Return a result as one message, or as one a variable, each after its variable's name."""
    if not flat:
        return [(None, result.to_json())]
    scan = (result.format, result.plant, result.seq, result.time, result.status)
    return [
        (name, _encode(FlatResult(*scan, name, estimate.value, estimate.sigma, estimate.class_)))
        for name, estimate in result.variables.items()
    ]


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
