"""What Kafka's tools put around a message: Confluent's framing, Avro, and Connect's envelope."""

import base64
import re
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from rdr_stream.formats.messages.avro import AvroSchema, read_schema_file
from rdr_stream.formats.messages.base import DecodeError, Schema, check_size
from rdr_stream.formats.messages.values import load_json

_HEADER = 5
"""A zero byte and a schema id of four."""
_ENVELOPE = re.compile(rb'\s{0,16}\{\s*"(?:schema|payload)"\s*:')
_JSON = re.compile(rb'\s*(?:\{\s*["}]|\[\s*[\[{"\]\d-]|"[\[{])')
_MOST_WRAPPERS = 4
_KEPT_SCHEMAS = 1024
_DECIMAL = "org.apache.kafka.connect.data.Decimal"


class Wrapping:
    """Takes the wrappers off one source's messages. None of them can pass for a bare message."""

    def __init__(
        self,
        schema_files: Mapping[str, Path],
        find_schema: Callable[[int], Schema | None] | None,
        *,
        is_framed: bool = True,
        opens_envelopes: bool = True,
    ) -> None:
        self._files = {key: read_schema_file(path) for key, path in schema_files.items()}
        self._find_schema = find_schema
        self._registered = lru_cache(maxsize=_KEPT_SCHEMAS)(self._ask_registry)
        self._is_framed, self._opens_envelopes = is_framed, opens_envelopes
        only = schema_files.get("*")
        self._checksum = zlib.crc32(only.read_bytes()) if only else None
        self._only_id: int | None = None
        """The id that the one schema file has turned out to stand for."""

    def document(self, payload: bytes) -> Any:
        """Return what a message holds, parsed. A tombstone is an empty list."""
        content = self._open(payload)
        if isinstance(content, bytes):
            if content is payload and self._files and not _JSON.match(payload):
                raise DecodeError(
                    'the message is not in Confluent\'s framing. For bare Avro set framing = "none"'
                )
            content = load_json(content)
        # Connect's JSON converter, with schemas turned off, writes text as a JSON string.
        if isinstance(content, str) and content.lstrip().startswith(("{", "[")):
            content = load_json(content.encode(errors="replace"))
        return content

    def content(self, payload: bytes) -> bytes:
        """Return the bytes of a message that is not JSON itself. A tombstone has none."""
        content = self._open(payload)
        is_framed = payload.startswith(b"\0")
        is_json = is_framed and isinstance(content, bytes) and _JSON.match(content)
        if is_json or (isinstance(content, dict | list) and content):
            wrapper = "Confluent's framing" if is_framed else "its envelope"
            raise DecodeError(
                f'the message is a record in {wrapper}; set format = "json" or "avro"'
            )
        return content if isinstance(content, bytes) else b"" if content == [] else _text(content)

    def _open(self, payload: bytes) -> Any:
        check_size(payload)
        content = payload if self._is_framed else _inner(self._files["*"].read(payload))
        for _ in range(_MOST_WRAPPERS):
            if not isinstance(content, bytes):
                break
            if content.startswith(b"\0") and len(content) > _HEADER:
                content = self._unframe(int.from_bytes(content[1:_HEADER]), content[_HEADER:])
            elif self._opens_envelopes and _ENVELOPE.match(content):
                content = _open_envelope(load_json(content))
            else:
                break
        return content

    def _unframe(self, number: int, body: bytes) -> Any:
        framed = f"the message is in Confluent's framing, with schema id {number}"
        if schema := self._files.get(str(number)):
            return _inner(schema.read(body))
        if schema := self._files.get("*"):
            if self._only_id not in (None, number):
                raise DecodeError(
                    f"{framed}, and schema_file was used for id {self._only_id}. Give a file for "
                    f'each: schema_file = {{ {self._only_id} = "a.avsc", {number} = "b.avsc" }}'
                )
            record, self._only_id = schema.read(body), number
            return _inner(record)
        if self._find_schema is not None:
            found = self._registered(number)
            if isinstance(found, str):
                raise DecodeError(f"{framed}, but {found}")
            return body if found is None else _inner(found.read(body))
        if not self._files and _JSON.match(body):
            return body
        raise DecodeError(
            f'{framed}, and holds no JSON. For Avro set format = "avro", with [schema_registry] or '
            "a schema_file for this id"
        )

    def _ask_registry(self, number: int) -> AvroSchema | str | None:
        """Return how to read this id: by an Avro schema, as JSON (None), or why not at all."""
        schema = self._find_schema(number) if self._find_schema else None
        if schema is None:
            # Raised, and so not kept: a mirrored registry may get it later.
            raise DecodeError(f"the schema registry has no schema with the message's id {number}")
        if schema.kind != "AVRO":
            return None if schema.kind == "JSON" else f"{schema.kind:.20} schemas are not read"
        try:
            return AvroSchema(schema.texts)
        except ValueError as error:
            return str(error)

    def state(self) -> Any:
        return None if self._only_id is None else [self._only_id, self._checksum]

    def restore(self, state: Any) -> None:
        self._only_id = state[0] if state and state[1] == self._checksum else None


def key_text(key: bytes) -> str:
    """Return a Kafka key as text. Connect's converters wrap keys as they do values."""
    if key.startswith(b'{"schema"'):
        with suppress(DecodeError):
            if isinstance(text := _open_envelope(load_json(key)), bytes):
                key = text
    elif key.startswith(b"\0"):
        # An Avro string: its length doubled, in one or two bytes, after a union's branch or not.
        for start in (_HEADER + 1, _HEADER + 2, _HEADER + 3):
            size = 2 * (len(key) - start)
            length = bytes([size] if 0 < size < 128 else [size & 127 | 128, size >> 7 & 255])
            if size > 0 and key[_HEADER:start].endswith(length):
                return key[start:].decode(errors="replace")
    return key.decode(errors="replace")


def _inner(value: Any) -> Any:
    """Text and bytes are a message of their own, as a bridge from MQTT passes one on."""
    return [] if value is None else _text(value) if isinstance(value, str) else value


def _text(value: Any) -> bytes:
    return str(value).encode(errors="replace")


def _open_envelope(message: Any) -> Any:
    if not isinstance(message, dict) or message.keys() != {"schema", "payload"}:
        return message
    try:
        return _inner(_typed(message["payload"], message["schema"]))
    except (ValueError, TypeError, KeyError, OverflowError):
        raise DecodeError(
            "the payload of the Kafka Connect envelope does not fit its schema"
        ) from None


def _typed(value: Any, schema: Any) -> Any:
    """Undo the base64 in which Connect writes bytes and decimals."""
    kind = schema.get("type") if isinstance(schema, dict) else None
    if kind == "bytes" and isinstance(value, str):
        raw = base64.b64decode(value, validate=True)
        if schema.get("name") != _DECIMAL:
            return raw
        return float(f"{int.from_bytes(raw, signed=True)}e{-int(schema['parameters']['scale'])}")
    if kind == "struct" and isinstance(value, dict):
        fields = {field["field"]: field for field in schema.get("fields", ())}
        return {name: _typed(part, fields.get(name)) for name, part in value.items()}
    if kind == "map" and isinstance(value, dict):
        return {name: _typed(part, schema.get("values")) for name, part in value.items()}
    if kind == "array" and isinstance(value, list):
        return [_typed(part, schema.get("items")) for part in value]
    return value
