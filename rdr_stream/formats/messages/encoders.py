"""What we publish: results, events and dead letters, and readings for the simulator."""

import base64
import math
from collections.abc import Iterable, Iterator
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
    """One variable or KPI of one result, with no nesting, for historians and dashboards."""

    format: int
    plant: str
    seq: int
    time: str
    status: Status
    variable: str
    value: float | None
    sigma: float | None
    class_: VariableClass | Literal["kpi"] = msgspec.field(name="class")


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
    """Return a result as one message, or as one a variable, KPI and total, each after its name."""
    if form == "influx":
        return _as_lines(result, flat)
    if not flat:
        return [(None, result.to_json())]
    head = {"format": result.format, "plant": result.plant, "seq": result.seq}
    return [
        *((each.variable, _encode(each)) for each in _flat_values(result)),
        *((key, _encode(head | names | fields)) for key, names, fields in _flat_totals(result)),
    ]


def _flat_values(result: Result) -> Iterator[FlatResult]:
    scan = (result.format, result.plant, result.seq, result.time, result.status)
    for name, estimate in result.variables.items():
        yield FlatResult(*scan, name, estimate.value, estimate.sigma, estimate.class_)
    for name, kpi in result.kpis.items():
        yield FlatResult(*scan, name, kpi.value, kpi.sigma, "kpi")


def _flat_totals(result: Result) -> Iterator[tuple[str, dict[str, str], dict[str, Any]]]:
    """Yield each line of each period's sheet: its key, what names it, and what it holds."""
    for sheet in result.totals:
        span = {"start": sheet.start, "end": sheet.end}
        for group in ("variables", "kpis", "stocks", "nodes"):
            for name, total in getattr(sheet, group).items():
                names = {"period": sheet.period, "group": group, "name": name}
                yield (
                    "/".join(("totals", *names.values())),
                    names,
                    span | msgspec.to_builtins(total),
                )


def _as_lines(result: Result, flat: bool) -> list[tuple[str | None, bytes]]:
    def line(kind: str, names: dict[str, str], fields: dict[str, Any]) -> bytes:
        time = round(parse_time(fields.get("end", result.time)) * 1e6) * 1000
        return write_line(f"rdr_{kind}", {"plant": result.plant} | names, fields, time).encode()

    scan = {"status": result.status, "seq": result.seq}
    lines: list[tuple[str | None, bytes]] = []
    for each in _flat_values(result):
        fields = {"value": each.value, "sigma": each.sigma, "class": each.class_} | scan
        lines.append((each.variable, line("variable", {"variable": each.variable}, fields)))
    lines += [(key, line("total", names, fields)) for key, names, fields in _flat_totals(result)]
    if flat:
        return lines
    test = msgspec.to_builtins(result.global_test) or {}
    summary = line(
        "scan", {}, scan | {"steady": result.steady, "faults": len(result.faults)} | test
    )
    sensors = (
        line("sensor", {"tag": t}, msgspec.to_builtins(s)) for t, s in result.sensors.items()
    )
    return [(None, b"".join([summary, *(text for _, text in lines), *sensors]))]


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
