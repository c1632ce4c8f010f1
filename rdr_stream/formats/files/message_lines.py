"""Files of messages: JSON Lines, one JSON document, or a bus saved one message a line."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator
from datetime import UTC, datetime
from itertools import chain, islice
from pathlib import Path
from typing import get_args

import numpy as np

from rdr_stream.engine.reading import QUALITIES, Reading
from rdr_stream.errors import InputError
from rdr_stream.formats.files.layout.names import PlantFilter, Tags
from rdr_stream.formats.files.options import FileOptions, QualityCodes
from rdr_stream.formats.files.ordering import FileReadings
from rdr_stream.formats.files.sheets.sheet import Cell, Row, Sheet
from rdr_stream.formats.files.source import Source
from rdr_stream.formats.files.tally import UNKNOWN_TAG, Tally, quoted
from rdr_stream.formats.files.times.clock import BadTime, Clock
from rdr_stream.formats.messages.base import MAX_MESSAGE_BYTES
from rdr_stream.formats.messages.decoders import Context, DecodeError, make_decoder
from rdr_stream.formats.messages.settings import FormatName, FormatSettings
from rdr_stream.formats.messages.values import load_json
from rdr_stream.sections import FOLDER
from rdr_stream.tomlfile import read_toml, validate

_OPENING = re.compile(r'\s*(\[\s*)?(\{\s*("|$)|(?<=[\[\n])$)')
_STRING_OR_BRACE = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[{}]')
_BATCH = 4096
_BINARY = ("sparkplug", "avro")
_UNREADABLE = "messages that cannot be read"
_TOPIC = re.compile(r"([^{\[].*?)[ \t]([{\[].*|\S*)", re.DOTALL)


def looks_like_json(source: Source) -> bool:
    return any(_OPENING.match(line) for line in islice(filter(str.strip, source.lines()), 3))


def records_sheet(source: Source, tally: Tally) -> Sheet | None:
    """See flat objects that are no readings of ours, as pandas writes them, as a table's rows."""

    def records(tally: Tally) -> Iterator[tuple[int, dict[str, Cell]]]:
        for row, text in _messages(source):
            try:
                record = load_json(text.encode())
            except DecodeError as error:
                tally.skip(_UNREADABLE, row, error.reason)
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


def format_settings(options: FileOptions) -> FormatSettings:
    """--format is a format's name, or a TOML file with the keys that a daemon's source has."""
    name = options.format or "rdr"
    if name in get_args(FormatName):
        table = {"format": name}
    elif name.lower().endswith(".toml"):
        table = read_toml(name)
    else:
        raise InputError(
            f"--format: {quoted(name)} is not known. Give {', '.join(get_args(FormatName))}, "
            "or a .toml file that describes the messages."
        )
    if options.quality not in (None, QualityCodes.IGNORE):
        table["quality_codes"] = str(options.quality)
    settings = validate(FormatSettings, table, name, {FOLDER: Path(name).parent})
    if not settings.has_timestamps:
        raise InputError(
            f"--format: {quoted(name)} has no timestamps, and a file needs them. "
            'Give a .toml file with format = "json" and the paths to tag, time and value.'
        )
    return settings


def in_columns(
    readings: Iterable[tuple[int, Reading]], tags: Tags, plants: PlantFilter, tally: Tally
) -> Iterator[FileReadings]:
    """Gather the plant's readings, each given with its row. Tags must look the same."""
    stream = iter(readings)
    while batch := list(islice(stream, _BATCH)):
        kept = []
        for row, reading in batch:
            tag = reading.tag if tags.open or reading.tag in tags.known else tags.alike(reading.tag)
            if tag is None:
                tally.skip(UNKNOWN_TAG, row, quoted(reading.tag))
            elif reading.plant and not plants.admits(reading.plant):
                plants.skip(reading.plant, row)
            else:
                kept.append((row, tags.number(tag), reading))
        yield FileReadings(
            np.array([number for _, number, _ in kept], np.int64),
            np.array([reading.time for _, _, reading in kept], float),
            np.array([reading.value for _, _, reading in kept], float),
            np.array([QUALITIES.index(reading.quality) for _, _, reading in kept], np.int8),
            np.array([row for row, _, _ in kept], np.int64),
        )


class MessageFile:
    def __init__(
        self, source: Source, tags: Tags, plant: str | None, options: FileOptions, tally: Tally
    ) -> None:
        self._source = source
        self._tags = tags
        self._plants = PlantFilter(plant, self._plant_names, tally)
        self._options = options
        self._tally = tally
        self._context = Context(sensors=frozenset(tags.known) - tags.signals)
        self.settings = format_settings(options)

    def readings(self) -> Iterator[FileReadings]:
        zone = self._options.timezone or self.settings.time_zone
        found = self._decoded("UTC", self._tally) if zone == "UTC" else self._localised(zone)
        for part in in_columns(found, self._tags, self._plants, self._tally):
            if self._options.quality is QualityCodes.IGNORE:
                part.qualities[:] = 0
            yield part

    def _plant_names(self) -> Iterator[str]:
        return (reading.plant or "" for _, reading in self._decoded("UTC", Tally("")))

    def _decoded(self, zone: str, tally: Tally) -> Iterator[tuple[int, Reading]]:
        decoder = make_decoder(self.settings.model_copy(update={"time_zone": zone}), self._context)
        binary, points = self.settings.format in _BINARY, self.settings.format == "influx"
        # A file has no time of arrival. Only a Sparkplug death needs one: the last time before it.
        received = math.nan
        for row, text in _lines(self._source) if points else _messages(self._source):
            topic = ""
            if self._options.format and not points and (match := _TOPIC.fullmatch(text)):
                topic, text = match.groups()
            try:
                payload = _from_hex(text) if binary else text.encode()
                readings = decoder.decode(payload, topic, None, received)
            except DecodeError as error:
                tally.skip(_UNREADABLE, row, error.reason)
                readings = error.readings
            for reading in readings:
                if math.isnan(reading.time):
                    tally.skip("readings with no time", row, quoted(reading.tag))
                    continue
                if self.settings.format == "sparkplug":
                    received = reading.time
                yield row, reading

    def _localised(self, zone: str) -> Iterator[tuple[int, Reading]]:
        """A decoder sees one message, which cannot place it in the hour that comes twice."""

        def cells(whole: object) -> Iterator[tuple[int, Hashable, datetime]]:
            for number, (_, reading, moment) in enumerate(self._moments(Tally("")), 1):
                yield number, reading.tag, moment

        by_reading = Tally(self._tally.name, "reading", notes=self._tally.notes)
        clock = Clock(FileOptions(timezone=zone), cells, by_reading)
        for number, (row, reading, moment) in enumerate(self._moments(self._tally), 1):
            try:
                time = clock.seconds(moment, number, reading.tag)
            except BadTime as reason:
                self._tally.skip(str(reason), row, moment)
            else:
                yield row, Reading(reading.tag, time, reading.value, reading.quality, reading.plant)

    def _moments(self, tally: Tally) -> Iterator[tuple[int, Reading, datetime]]:
        # A time that names no zone is one that changes with the zone that the decoder assumes.
        west = self._decoded("Etc/GMT+1", Tally(""))
        for (row, reading), (_, other) in zip(self._decoded("UTC", tally), west, strict=False):
            moment = datetime.fromtimestamp(reading.time, UTC)
            yield (
                row,
                reading,
                moment if other.time == reading.time else moment.replace(tzinfo=None),
            )


def _from_hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise DecodeError("expected a topic, a space and the payload in hexadecimal") from None


def _lines(source: Source) -> Iterator[tuple[int, str]]:
    stripped = enumerate(map(str.strip, source.lines()), 1)
    return (line for line in stripped if line[1] and not line[1].startswith(("//", "```")))


def _messages(source: Source) -> Iterator[tuple[int, str]]:
    lines = _lines(source)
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
