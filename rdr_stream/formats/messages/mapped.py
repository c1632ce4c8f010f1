"""Any JSON, read through paths. Kepware, Telegraf and UMH are presets of this."""

from collections.abc import Iterator
from typing import Any
from zoneinfo import ZoneInfo

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import Decoder, read_each
from rdr_stream.formats.messages.paths import MISSING, Members, Path, TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.values import load_json, read_value
from rdr_stream.formats.quality import parse_quality
from rdr_stream.times import parse_time

_Match = tuple[Any, Members, Any]


class MappedDecoder(Decoder):
    def __init__(self, settings: FormatSettings) -> None:
        time, quality = settings.path("time"), settings.path("quality")
        self._tag = TagTemplate(settings.path("tag") or "")
        self._value = Path.parse(settings.path("value") or "")
        self._time = Path.parse(time) if time else None
        self._quality = Path.parse(quality) if quality else None
        # A preset's quality may be absent. One that the user named is more likely misspelt.
        self._required_quality = settings.quality
        self._convention = settings.convention
        self._zone = ZoneInfo(settings.time_zone)
        self._batch_field = "metrics" if settings.format == "telegraf" else None
        self._stars = self._value.steps.count("*")
        first = self._value.steps[0]
        self._starts_in_list = first == "*" or first.lstrip("-").isdecimal()
        # Where every member of an object is a value, those that other paths name are not.
        named = [path for path in (self._time, self._quality, *self._tag.paths) if path]
        self._not_values = named if self._value.steps[-1] == "*" else []

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        matches = self._matches(load_json(payload))
        return read_each(matches, lambda match: self._read(match, topic, key, received))

    def _matches(self, message: Any) -> Iterator[_Match]:
        if isinstance(message, dict):
            message = message.get(self._batch_field, message)
        is_batch = isinstance(message, list) and not self._starts_in_list
        for document in message if is_batch else [message]:
            for members, raw in self._value.expand(document):
                yield document, members, raw

    def _read(self, match: _Match, topic: str, key: bytes | None, now: float) -> Reading | None:
        document, members, raw = match
        if len(members) < self._stars:
            raise ValueError(f'no value at "{self._value.text}"')
        if self._not_values:
            place = self._value.bind(members)
            if any(path.bind(members)[: len(place)] == place for path in self._not_values):
                return None
        quality = self._read_quality(document, members)
        if raw is MISSING and quality == "good":
            raise ValueError(f'no value at "{self._value.text}"')
        name = str(members[-1]) if members else self._value.steps[-1]
        tag = self._tag.render(topic, key, name, document, members)
        time = self._read_time(document, members, now)
        return Reading(tag, time, *read_value(raw, quality, mixed=self._stars > 0))

    def _read_quality(self, document: Any, members: Members) -> Quality:
        raw = self._quality.find(document, members) if self._quality else MISSING
        if raw is MISSING and self._required_quality:
            raise ValueError(f'no quality at "{self._required_quality}"')
        return "good" if raw is MISSING else parse_quality(raw, self._convention)

    def _read_time(self, document: Any, members: Members, received: float) -> float:
        if self._time is None:
            return received
        raw = self._time.find(document, members)
        if raw is MISSING:
            raise ValueError(f'no time at "{self._time.text}"')
        return parse_time(raw, self._zone)
