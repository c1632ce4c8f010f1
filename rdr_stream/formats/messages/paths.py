"""Paths into a JSON message, and templates that build a tag from them.

A path is a row of steps: `values.*.v`, `data[0]."FI-101.PV"`. The path to the value may hold `*`
for every member of a list or object. Each `*` in another path then stands for the same member as
the corresponding `*` there, so `values.*.id` is the tag beside the value.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, Final

from rdr_stream.formats.messages.values import read_tag
from rdr_stream.formats.messages.wrapping import key_text

MISSING: Final = object()

Members = tuple[str | int, ...]

_STEP = re.compile(r'\.?(?:"([^"]*)"|\[(\*|-?[0-9]+)\]|([^.\[\]"]+))')
_INDEX = re.compile(r"-?[0-9]{1,9}")
_ENVELOPE = re.compile(r"\$(topic|key|name)(?:\.(-?[0-9]{1,9})|\[(-?[0-9]{1,9})\])?")
_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")


@dataclass(frozen=True, slots=True)
class Path:
    text: str
    steps: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Path":
        """Raises ValueError if `text` is no path."""
        rest = text.removeprefix("$.")
        if not rest or _STEP.sub("", rest):
            raise ValueError(f'"{text}" is not a path such as "values.*.v"')
        return cls(text, tuple("".join(groups) for groups in _STEP.findall(rest)))

    def bind(self, members: Members) -> Members:
        """Return the steps with each `*` replaced by its member."""
        chosen = iter(members)
        return tuple([next(chosen) if step == "*" else step for step in self.steps])

    def find(self, document: Any, members: Members = ()) -> Any:
        """Return what lies at the path, or MISSING."""
        stars = 0
        step: str | int
        for step in self.steps:
            if step == "*":
                if stars == len(members):
                    return MISSING
                step, stars = members[stars], stars + 1
            is_object = type(document) is dict
            document = document.get(step, MISSING) if is_object else _child(document, step)
        return document

    def expand(self, document: Any) -> Iterator[tuple[Members, Any]]:
        """Yield each match with the members that its stars stand for; MISSING for a dead end."""
        return _expand(document, self.steps, ())


def _child(node: Any, step: str | int) -> Any:
    if isinstance(node, dict):
        return node.get(step, MISSING)
    if not isinstance(node, list) or (isinstance(step, str) and not _INDEX.fullmatch(step)):
        return MISSING
    try:
        return node[int(step)]
    except IndexError:
        return MISSING


def _expand(node: Any, steps: tuple[str, ...], members: Members) -> Iterator[tuple[Members, Any]]:
    for position, step in enumerate(steps):
        if step == "*" and isinstance(node, dict | list):
            rest = steps[position + 1 :]
            is_last = "*" not in rest
            for member, child in node.items() if isinstance(node, dict) else enumerate(node):
                if is_last:
                    yield (*members, member), reduce(_child, rest, child)
                else:
                    yield from _expand(child, rest, (*members, member))
            return
        node = MISSING if step == "*" else _child(node, step)
    yield members, node


@dataclass(frozen=True, slots=True)
class _EnvelopePart:
    """`$topic`, `$key` or `$name`, whole or one level of it."""

    source: str
    level: int | None

    def pick(self, topic: str, key: bytes | None, name: str) -> str:
        if self.source == "name":
            text = name
        else:
            text = key_text(key) if key and self.source == "key" else topic
        if self.level is None:
            return text
        levels = text.split("/" if "/" in text else ".")
        if not -len(levels) <= self.level < len(levels):
            raise ValueError(f"the {self.source} {text!r:.80} has no level {self.level}")
        return levels[self.level]


class TagTemplate:
    """One path, or text with paths in braces: `id`, `$topic.-1`, `{tags.host}/{$name}`."""

    def __init__(self, text: str) -> None:
        """Raises ValueError if `text` is neither."""
        pieces = _PLACEHOLDER.split(text if "{" in text else f"{{{text}}}")
        if any("{" in piece or "}" in piece for piece in pieces):
            raise ValueError(f'the braces in "{text}" do not pair up')
        self._parts = [
            _parse_part(piece) if position % 2 else piece
            for position, piece in enumerate(pieces)
            if piece or position % 2
        ]
        self._is_name = self._parts == [_EnvelopePart("name", None)]
        self.paths = [part for part in self._parts if isinstance(part, Path)]

    def render(
        self,
        topic: str,
        key: bytes | None,
        name: str = "",
        document: Any = None,
        members: Members | None = (),
    ) -> str:
        """Return the tag of one entry. Raises ValueError if a part of it is not there.

        Without `members` the entry is known by its name alone, which stands for any path with a *.
        """
        if self._is_name:
            return read_tag(name)
        tag = ""
        for part in self._parts:
            if isinstance(part, Path):
                is_named = members is None and "*" in part.steps
                found = name if is_named else part.find(document, members or ())
                if found is MISSING:
                    raise ValueError(f'no tag at "{part.text}"')
                tag += found if type(found) is str and found else read_tag(found)
            else:
                tag += part if isinstance(part, str) else part.pick(topic, key, name)
        return read_tag(tag)


def _parse_part(text: str) -> Path | _EnvelopePart:
    if match := _ENVELOPE.fullmatch(text):
        level = match[2] or match[3]
        return _EnvelopePart(match[1], int(level) if level else None)
    if text.startswith("$") and not text.startswith("$."):
        raise ValueError(f'"{text}" is not $topic, $key or $name, or a level such as $topic.-1')
    return Path.parse(text)
