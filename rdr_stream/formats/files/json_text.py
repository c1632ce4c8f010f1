"""A text file's JSON: cut into messages, or seen as a table."""

import re
from collections.abc import Iterator
from itertools import chain, islice

from rdr_stream.formats.files.sheets.sheet import Cell, Row, Sheet
from rdr_stream.formats.files.source import Source
from rdr_stream.formats.files.tally import Tally
from rdr_stream.formats.messages.base import MAX_MESSAGE_BYTES, DecodeError
from rdr_stream.formats.messages.values import load_json

_OPENING = re.compile(r'\s*(\[\s*)?(\{\s*("|$)|(?<=[\[\n])$)')
_STRING_OR_BRACE = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[{}]')
UNREADABLE = "messages that cannot be read"


def looks_like_json(source: Source) -> bool:
    return any(_OPENING.match(line) for line in islice(filter(str.strip, source.lines()), 3))


def records_sheet(source: Source, tally: Tally) -> Sheet | None:
    """See flat objects that are no readings of ours, as pandas writes them, as a table's rows."""

    def records(tally: Tally) -> Iterator[tuple[int, dict[str, Cell]]]:
        for row, text in message_texts(source):
            try:
                record = load_json(text.encode())
            except DecodeError as error:
                tally.skip(UNREADABLE, row, error.reason)
            else:
                yield row, record if isinstance(record, dict) else {"": [record]}

    first = [record for _, record in islice(records(Tally("")), 20)]
    nested = any(isinstance(cell, dict | list) for record in first for cell in record.values())
    ours = any({"tag", "time"} <= {key.strip().lower() for key in record} for record in first)
    if nested or ours or not any(first):
        return None
    keys = list({key: None for _, record in records(tally) for key in record})

    def rows() -> Iterator[Row]:
        yield 0, keys
        for row, record in records(Tally("")):
            yield row, [record.get(key) for key in keys]

    return Sheet("JSON records", rows)


def filled_lines(source: Source) -> Iterator[tuple[int, str]]:
    stripped = enumerate(map(str.strip, source.lines()), 1)
    return (line for line in stripped if line[1] and not line[1].startswith(("//", "```")))


def message_texts(source: Source) -> Iterator[tuple[int, str]]:
    lines = filled_lines(source)
    head = list(islice(lines, 2))
    first = head[0][1] if head else ""
    opens_list = first.startswith("[") and (len(head) == 1 or not first.endswith("]"))
    opens_object = first.startswith("{") and first.endswith(("{", "[", ","))
    whole = chain(head, lines)
    return _objects(whole) if opens_list or opens_object else whole


def _objects(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Cut the outermost objects out of JSON that is not laid out one a line."""
    parts: list[str] = []
    depth = first_row = size = 0
    for row, line in lines:
        start = 0
        for token in _STRING_OR_BRACE.finditer(line):
            if token[0] == "{":
                depth += 1
                if depth == 1:
                    first_row, start, size = row, token.start(), 0
            elif token[0] == "}" and depth:
                depth -= 1
                if not depth:
                    yield first_row, "\n".join([*parts, line[start : token.end()]])
                    parts.clear()
        # One line past the limit is enough for the decoder to refuse the message.
        if depth and size <= MAX_MESSAGE_BYTES:
            parts.append(line[start:])
            size += len(parts[-1])
    if parts:
        yield first_row, "\n".join(parts)
