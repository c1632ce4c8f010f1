"""Any JSON or Avro, read through paths. Kepware, Telegraf and UMH are presets of this."""

from collections.abc import Iterable, Iterator
from typing import Any

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import Context, read_each
from rdr_stream.formats.messages.documents import DocumentDecoder
from rdr_stream.formats.messages.paths import MISSING, Members, Path, TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.stamps import fraction_of_second
from rdr_stream.formats.messages.values import read_tag
from rdr_stream.formats.quality import parse_quality

_NO_ERROR = ("", "0", "ok", "good", "none", "false", "success", "noerror", "no error")

_Match = tuple[Any, Members | None, Any, bool]
"""A document, the members that the stars stand for, the value, and whether its tag has failed.

A tag that only the errors name has no members, and in the value's place its name and the
members of its last neighbour, whose time it takes if each value has its own.
"""


class MappedDecoder(DocumentDecoder):
    def __init__(self, settings: FormatSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._tag = TagTemplate(settings.path("tag") or "")
        self._value = Path.parse(settings.path("value") or "")
        self._time, self._fraction, self._quality, errors = (
            Path.parse(text) if (text := settings.path(part)) else None
            for part in ("time", "time_fraction", "quality", "errors")
        )
        if errors and errors.steps[-1] == "*":
            errors = Path(errors.text, errors.steps[:-1])
        self._errors = errors
        self._fraction_unit = settings.fraction_unit
        # A preset's quality may be absent. One that the user named is more likely misspelt.
        self._required_quality = settings.quality
        self._batch_field = "metrics" if settings.format == "telegraf" else None
        self._stars = self._value.steps.count("*")
        first = self._value.steps[0]
        self._starts_in_list = first == "*" or first.lstrip("-").isdecimal()
        self._own_tag = next((path for path in self._tag.paths if "*" in path.steps), None)
        # Where every member of an object is a value, those that other paths name are not.
        named = (self._time, self._fraction, self._quality, errors, *self._tag.paths)
        self._not_values = [
            path
            for path in named
            if path and self._value.steps[-1] == "*" and self._may_clash(path)
        ]
        last = [path.steps[len(self._value.steps) - 1] for path in self._not_values]
        self._reserved = None if "*" in last else frozenset(last)

    def _may_clash(self, path: Path) -> bool:
        pairs = list(zip(path.steps, self._value.steps, strict=False))
        is_long_enough = len(pairs) == len(self._value.steps)
        return is_long_enough and all(a == b or "*" in (a, b) for a, b in pairs)

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        matches = self._matches(self._documents(payload))
        return read_each(matches, lambda match: self._read(match, topic, key, received))

    def _documents(self, payload: bytes) -> Iterable[Any]:
        message = self._wrapping.document(payload)
        if isinstance(message, dict):
            message = message.get(self._batch_field, message)
        return message if isinstance(message, list) and not self._starts_in_list else [message]

    def _matches(self, documents: Iterable[Any]) -> Iterator[_Match]:
        for document in documents:
            if self._errors is None:
                for members, raw in self._value.expand(document):
                    yield document, members, raw, False
            else:
                yield from self._matches_and_errors(document, self._errors)

    def _matches_and_errors(self, document: Any, errors: Path) -> Iterator[_Match]:
        """The path leads to the names of the tags that failed, or to an error of the entry."""
        listed = MISSING if "*" in errors.steps or not self._stars else errors.find(document)
        failed = self._failed_names(listed) if isinstance(listed, dict | list) else None
        unseen = dict.fromkeys(failed or ())
        beside: Members = ()
        for members, raw in self._value.expand(document):
            if len(members) < self._stars:
                # When every tag has failed, a gateway may leave the values out.
                if not failed:
                    yield document, members, raw, False
            elif failed is None:
                yield document, members, raw, _is_error(errors.find(document, members))
            else:
                name = str(self._own_tag.find(document, members) if self._own_tag else members[-1])
                unseen.pop(name, None)
                beside = members
                yield document, members, raw, name in failed
        yield from ((document, None, (name, beside), True) for name in unseen)

    def _failed_names(self, listed: dict[str, Any] | list[Any]) -> dict[str, None]:
        if isinstance(listed, dict):
            return {name: None for name, error in listed.items() if _is_error(error)}
        keys = [*(self._own_tag.steps[-1:] if self._own_tag else ()), "tag", "name", "id"]
        names = (
            next((each[key] for key in keys if key in each), "") if isinstance(each, dict) else each
            for each in listed
        )
        return dict.fromkeys(map(str, names))

    def _read(self, match: _Match, topic: str, key: bytes | None, now: float) -> Reading | None:
        document, members, raw, has_failed = match
        if members is None:
            name, beside = raw
            if not name:
                raise ValueError('an error names no tag: it has no "tag", "name" or "id"')
            tag = self._tag.render(topic, key, read_tag(name), document, None)
            is_dated = beside or not (self._time and "*" in self._time.steps)
            time = self._read_time(document, beside, tag, now) if is_dated else now
            return self._reading(tag, time, None, "bad")
        if len(members) < self._stars:
            raise ValueError(f'no value at "{self._value.text}"')
        if self._not_values and (self._reserved is None or members[-1] in self._reserved):
            place = self._value.bind(members)
            if any(path.bind(members)[: len(place)] == place for path in self._not_values):
                return None
        quality = "bad" if has_failed else self._read_quality(document, members)
        if raw is MISSING and quality == "good":
            raise ValueError(f'no value at "{self._value.text}"')
        name = str(members[-1]) if members else self._value.steps[-1]
        tag = self._tag.render(topic, key, name, document, members)
        time = self._read_time(document, members, tag, now)
        return self._reading(tag, time, raw, quality, self._stars > 0)

    def _read_quality(self, document: Any, members: Members) -> Quality:
        raw = self._quality.find(document, members) if self._quality else MISSING
        if raw is MISSING and self._required_quality:
            raise ValueError(f'no quality at "{self._required_quality}"')
        return "good" if raw is MISSING else parse_quality(raw, self._convention)

    def _read_time(self, document: Any, members: Members, tag: str, received: float) -> float:
        if self._time is None:
            return received
        raw = self._time.find(document, members)
        if raw is MISSING:
            return self._undated(received)
        time = self._clock.read(raw, tag, received)
        # Protobuf's JSON leaves out a fraction of zero.
        part = self._fraction.find(document, members) if self._fraction else None
        if part is not None and part is not MISSING:
            time += fraction_of_second(part, self._fraction_unit)
        return time

    def _undated(self, received: float) -> float:
        raise ValueError(f'no time at "{self._time.text if self._time else ""}"')


def _is_error(code: object) -> bool:
    if isinstance(code, str):
        return code.strip().lower() not in _NO_ERROR
    return code is not MISSING and bool(code)
