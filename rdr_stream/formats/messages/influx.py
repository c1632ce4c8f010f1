"""InfluxDB's line protocol. A line is read as Telegraf's JSON would hold it."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.base import MAX_ENTRIES, DecodeError
from rdr_stream.formats.messages.mapped import MappedDecoder
from rdr_stream.formats.messages.values import load_text

_NAME = r"(?:[^\\,= \n]++|\\[^\n])++"
_TEXT = r'"(?:[^"\\]++|\\.)*+"'
_VALUE = rf'(?:{_TEXT}|[^",\s]++)'
_LINE = re.compile(
    rf"(?P<name>(?:[^\\, \n]++|\\[^\n])++)(?P<tags>(?:,{_NAME}={_NAME})*+) ++"
    rf"(?P<fields>{_NAME}={_VALUE}(?:,{_NAME}={_VALUE})*+)(?: ++(?P<time>-?[0-9]{{1,20}}))?"
    r"[ \t\r]*+(?:\n|\Z)",
    re.DOTALL | re.ASCII,
)
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})", re.DOTALL | re.ASCII)
_SKIPPED = re.compile(r"(?:\s++|#[^\n]*+)*+")
_ESCAPED = re.compile(r"\\([,= ])")
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")
_INTEGER = re.compile(r"[+-]?[0-9]{1,20}i|[0-9]{1,20}u")
_WORDS: dict[str, Any] = {
    **dict.fromkeys(("t", "true"), True),
    **dict.fromkeys(("f", "false"), False),
    **dict.fromkeys(("nan", "inf", "+inf", "-inf"), math.nan),
}
_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\ ", "\r": r"\ ", "\\": "/"})


class InfluxDecoder(MappedDecoder):
    def _documents(self, payload: bytes) -> Iterator[Any]:
        return _points(load_text(self._wrapping.content(payload)))

    def _undated(self, received: float) -> float:
        return received

    def _read(self, match: Any, topic: str, key: bytes | None, now: float) -> Reading | None:
        if isinstance(match[0], str):
            raise ValueError(match[0])
        return super()._read(match, topic, key, now)


def _points(text: str) -> Iterator[dict[str, Any] | str]:
    """Yield each line's point, or what is wrong with the line."""
    position = 0
    for _ in range(MAX_ENTRIES + 1):
        skipped = _SKIPPED.match(text, position)
        if (position := skipped.end() if skipped else position) >= len(text):
            return
        line = _LINE.match(text, position)
        end = line.end() if line else text.find("\n", position) + 1 or len(text)
        try:
            if line is None:
                raise ValueError("it is not measurement[,tag=text] field=value[,...] [time]")
            yield _point(line)
        except ValueError as error:
            yield f"{text[position : position + 60].strip()!r} is not line protocol: {error}"
        position = end
    raise DecodeError(f"the message has more than the limit of {MAX_ENTRIES:,} entries")


def _point(line: re.Match[str]) -> dict[str, Any]:
    name = _plain(line["name"])
    point = {
        "name": name,
        "measurement": name,
        "tags": {_plain(key): _plain(text) for key, text in _TAG.findall(line["tags"])},
        "fields": {_plain(key): _value(text) for key, text in _FIELD.findall(line["fields"])},
    }
    return point | {"timestamp": int(line["time"])} if line["time"] else point


def _plain(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> Any:
    if _NUMBER.fullmatch(text):
        return float(text)
    if text.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    raise ValueError(f"{text!r:.40} is no number, no boolean and no text in quotes")


def write_line(
    measurement: str, tags: Mapping[str, str], fields: Mapping[str, object], time: int
) -> str:
    """`time` is in ns. The protocol has no null, so a field that is None is left out."""
    series = "".join(f",{key}={text.translate(_ESCAPES)}" for key, text in tags.items())
    values = ",".join(f"{key}={text}" for key, value in fields.items() if (text := _written(value)))
    return f"{measurement}{series} {values} {time}\n"


def _written(value: object) -> str | None:
    if isinstance(value, str):
        return '"' + " ".join(value.replace("\\", "\\\\").replace('"', r"\"").splitlines()) + '"'
    if isinstance(value, int):
        return str(value).lower() if isinstance(value, bool) else f"{value}i"
    return repr(float(value)) if isinstance(value, float) and math.isfinite(value) else None
