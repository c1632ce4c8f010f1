"""The parts of a reading, out of loosely typed JSON."""

import json
import math
import re
from decimal import Decimal
from itertools import accumulate
from typing import Any

import msgspec

from rdr_stream.engine.reading import Quality
from rdr_stream.formats.messages.base import MAX_DEPTH, MAX_TAG_LENGTH, DecodeError, check_size
from rdr_stream.formats.quality import state_word, switch_word

_TOO_DEEP = f"the message is nested deeper than the limit of {MAX_DEPTH} levels"
# The closing quote is optional so that an unclosed string is passed over once, not once a quote.
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_PADDING = re.compile(r"[\s\0]*")

_NUMERALS = (float, int, str, Decimal)

_strict = msgspec.json.Decoder().decode
_lenient = json.JSONDecoder(parse_int=lambda text: int(text) if len(text) < 20 else float(text))


def load_json(payload: bytes) -> Any:
    """Parse a message. Several documents in a row, as in JSON Lines, come back as a list."""
    check_size(payload)
    if payload.count(b"[") + payload.count(b"{") > MAX_DEPTH and _depth(payload) > MAX_DEPTH:
        raise DecodeError(_TOO_DEEP)
    try:
        return _strict(payload)
    except (ValueError, RecursionError):
        return _load_leniently(payload)


def _depth(payload: bytes) -> int:
    steps = _STRING.sub(b"", payload).translate(_STEPS, _NOT_BRACKETS)
    return max(accumulate(memoryview(steps).cast("b")), default=0)


def _load_leniently(payload: bytes) -> Any:
    """Take what real senders add to JSON: NaN, 1e999, a byte-order mark, a closing zero byte."""
    text = load_text(payload)
    documents: list[Any] = []
    position = 0
    try:
        while position < len(text) or not documents:
            document, end = _lenient.raw_decode(text, position)
            documents.append(document)
            padding = _PADDING.match(text, end)
            position = padding.end() if padding else end
    except RecursionError:
        raise DecodeError(_TOO_DEEP) from None
    except ValueError as error:
        raise DecodeError(f"the message is not JSON: {error}") from None
    return documents[0] if len(documents) == 1 else documents


def load_text(payload: bytes) -> str:
    encoding = "utf-16" if payload.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return payload.decode(encoding).rstrip("\0").strip()
    except UnicodeDecodeError as error:
        raise DecodeError(f"the message is not UTF-8 text (byte {error.start})") from None


def read_tag(raw: object) -> str:
    """Return a tag as text. Some gateways number their tags."""
    if type(raw) is str and raw.isascii() and 0 < len(raw) <= MAX_TAG_LENGTH:
        return raw
    tag = str(raw) if type(raw) is int else raw
    if not isinstance(tag, str) or not tag:
        raise ValueError(f"tag {raw!r:.60} is not a name")
    if len(tag) > MAX_TAG_LENGTH:
        raise ValueError(f"tag {tag!r:.60} is longer than the limit of {MAX_TAG_LENGTH} characters")
    if not tag.isascii() and tag.encode(errors="replace").decode() != tag:
        raise ValueError(f"tag {tag!r:.60} is not valid Unicode")
    return tag


def read_value(
    raw: object, quality: Quality, *, mixed: bool = False, is_sensor: bool = False
) -> tuple[float, Quality]:
    """Return a value and its quality, which a null or a state word in the value's place lowers.

    NaN and huge values pass, for the engine to count. In a `mixed` message, where a gateway sends
    its text tags among the numbers, so does a value that is no number: it becomes NaN.
    """
    if isinstance(raw, _NUMERALS):
        try:
            return float(raw), quality
        except OverflowError:
            return math.inf, quality
        except ValueError:
            if (position := switch_word(str(raw))) is not None:
                # A flow meter that says Stopped has not measured zero.
                return (math.nan if is_sensor else position), quality
            quality = state_word(str(raw)) or quality
    if raw is None and quality == "good":
        quality = "bad"
    if quality == "good" and not mixed:
        raise ValueError(f"value {raw!r:.60} is not a number")
    return math.nan, quality
