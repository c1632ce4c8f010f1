"""Avro records, read by fastavro under a schema that is first checked against our limits."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rdr_stream.formats.messages.base import MAX_DEPTH, MAX_ENTRIES, MAX_MESSAGE_BYTES, DecodeError

_MOST_VALUES_A_BYTE = 64


class AvroSchema:
    def __init__(self, texts: Sequence[str | bytes]) -> None:
        """`texts` ends with the writer's schema, after those it refers to. Raises ValueError."""
        try:
            import fastavro
        except ImportError:
            raise ValueError("Avro needs an extra: pip install 'rdr-stream[avro]'") from None
        named: dict[str, Any] = {}
        try:
            for text in texts:
                # Only a parsed record carries along the types that it refers to.
                field = {"name": "content", "type": json.loads(text)}
                holder = {"type": "record", "name": f"_Holder{len(named)}", "fields": [field]}
                parsed = fastavro.parse_schema(holder, named)
            _measure(parsed, named, {}, -1)
        except _TooBig as error:
            raise ValueError(str(error)) from None
        except Exception as error:  # The library lets through whatever a malformed schema causes.
            raise ValueError(f"it is no Avro schema ({error!r:.120})") from None
        self._parsed, self._read = parsed, fastavro.schemaless_reader

    def read(self, body: bytes) -> Any:
        """Return the one record that fills `body`."""
        stream = io.BytesIO(body)
        try:
            holder: Any = self._read(stream, self._parsed)
        except Exception:
            raise DecodeError("the message does not fit its Avro schema") from None
        # Avro has no tags and no checksum, so this is the only sign of another writer's schema.
        if left := len(body) - stream.tell():
            raise DecodeError(f"the message is {left} bytes longer than its Avro schema allows")
        return holder["content"]


def read_schema_file(path: Path) -> AvroSchema:
    """Raises ValueError. The file holds a schema, or a registry's answer with one in it."""
    try:
        with path.open("rb") as file:
            text = file.read(MAX_MESSAGE_BYTES)
        saved = json.loads(text)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON, as an Avro schema is: {error}") from None
    is_answer = isinstance(saved, dict) and "type" not in saved and "schema" in saved
    try:
        return AvroSchema([saved["schema"] if is_answer else text])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _TooBig(Exception):
    """Under this schema a small message could take any amount of stack, time or memory."""


class _Size(NamedTuple):
    depth: int
    values: int
    """At most, not counting the items of arrays and maps."""
    width: int
    """In bytes, at least."""


def _measure(schema: Any, named: dict[str, Any], known: dict[str, _Size], level: int) -> _Size:
    def measure(part: Any, deeper: int) -> _Size:
        return _measure(part, named, known, level + deeper)

    if level > MAX_DEPTH:
        raise _TooBig(f"the Avro schema is recursive, or nested deeper than {MAX_DEPTH} levels")
    kind = schema["type"] if isinstance(schema, dict) else schema
    if isinstance(kind, list):
        choices = [measure(choice, 0) for choice in kind]
        return _Size(max(c.depth for c in choices), max(c.values for c in choices), 1)
    if kind in named:
        size = known[kind] = known.get(kind) or measure(named[kind], 0)
        measure("null", size.depth)
        return size
    if kind in ("array", "map"):
        item = measure(schema["items" if kind == "array" else "values"], 1)
        if item.values > _MOST_VALUES_A_BYTE * (item.width + (kind == "map")):
            raise _TooBig("the Avro schema has an array whose items take no room")
        return _Size(item.depth + 1, 1, 1)
    if kind in ("record", "error"):
        parts = [measure(field["type"], 1) for field in schema["fields"]]
        if (values := 1 + sum(part.values for part in parts)) > MAX_ENTRIES:
            raise _TooBig(f"the Avro schema has more than {MAX_ENTRIES:,} fields")
        depth = 1 + max((part.depth for part in parts), default=0)
        return _Size(depth, values, sum(part.width for part in parts))
    return _Size(0, 1, schema["size"] if kind == "fixed" else int(kind != "null"))
