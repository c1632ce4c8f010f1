"""Files of messages: JSON Lines, one JSON document, or a bus saved one message a line."""

import math
import re
from collections.abc import Hashable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

from rdr_stream.engine.reading import Reading
from rdr_stream.errors import InputError
from rdr_stream.formats.files.decoded import in_columns
from rdr_stream.formats.files.json_text import UNREADABLE, filled_lines, message_texts
from rdr_stream.formats.files.layout.names import PlantFilter, Tags
from rdr_stream.formats.files.options import FileOptions, QualityCodes
from rdr_stream.formats.files.ordering import FileReadings
from rdr_stream.formats.files.source import Source
from rdr_stream.formats.files.tally import Tally, quoted
from rdr_stream.formats.files.times.clock import BadTime, Clock
from rdr_stream.formats.messages.decoders import Context, DecodeError, make_decoder
from rdr_stream.formats.messages.settings import FormatName, FormatSettings
from rdr_stream.sections import FOLDER
from rdr_stream.tomlfile import read_toml, validate

_BINARY = ("sparkplug", "avro")
_TOPIC = re.compile(r"([^{\[].*?)[ \t]([{\[].*|\S*)", re.DOTALL)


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
        for row, text in filled_lines(self._source) if points else message_texts(self._source):
            topic = ""
            if self._options.format and not points and (match := _TOPIC.fullmatch(text)):
                topic, text = match.groups()
            try:
                payload = _from_hex(text) if binary else text.encode()
                readings = decoder.decode(payload, topic, None, received)
            except DecodeError as error:
                tally.skip(UNREADABLE, row, error.reason)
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
