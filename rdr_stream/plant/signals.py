"""On/off tags, the words that they come in, and conditions made of them.

A state is 1, 0 or UNKNOWN, which lies halfway. Then `not` is one minus, `and` the least and `or`
the most, and a condition holds only if it would whatever the unknown signals were to say.
"""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Literal

import msgspec
import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.errors import did_you_mean

UNKNOWN = 0.5

_WORDS = {
    word: value
    for pair in (
        *("off on", "false true", "no yes", "stopped running", "stop run", "notrunning started"),
        *("closed open", "close opened", "inactive active", "disabled enabled"),
        *("deenergized energized", "deenergised energised", "outofservice inservice"),
    )
    for word, value in zip(pair.split(), (0.0, 1.0), strict=True)
}
_TOKEN = re.compile(r"""'[^']+'|"[^"]+"|`[^`]+`|[()]|[^\s()]+""")
_MAX_DEPTH = 32


def switch_word(text: str) -> float | None:
    """Return 1.0 or 0.0 for a signal's word, such as ON or Stopped, or None if it is no such."""
    return _WORDS.get(re.sub(r"[\s_-]", "", text[:80].casefold()))


def read_state(value: object) -> float | None:
    """Return 1.0 or 0.0 for true/false, 1/0 and a signal's words; otherwise None."""
    if isinstance(value, str):
        digit = re.fullmatch(r"\s*([01])([.,]0*)?\s*", value[:80])
        return float(digit[1]) if digit else switch_word(value)
    if isinstance(value, Real | np.bool_) and value in (0, 1):
        return float(value)
    return None


class Signal(msgspec.Struct, frozen=True):
    name: str
    tag: str
    stale_after: float
    stale_adapts: bool = False
    description: str | None = None


class Condition(msgspec.Struct, frozen=True):
    operator: Literal["and", "or", "not"]
    parts: tuple["Condition | int", ...]
    """A number is a signal's place in the plant."""

    def holds(self, states: Floats) -> Bools:
        """The last axis of `states` runs over the plant's signals."""
        return self._truth(states) == 1

    def _truth(self, states: Floats) -> Floats:
        parts = [states[..., p] if isinstance(p, int) else p._truth(states) for p in self.parts]
        if self.operator == "not":
            return 1 - parts[0]
        return np.min(parts, axis=0) if self.operator == "and" else np.max(parts, axis=0)


def parse_condition(text: str, signals: Sequence[str]) -> Condition:
    """Read signals joined by not, and, or and brackets. Raises ValueError with cause and remedy."""
    tokens = ["", *reversed(_TOKEN.findall(text))]

    def take(word: str) -> bool:
        return tokens[-1].casefold() == word and bool(tokens.pop())

    def unexpected(wanted: str) -> ValueError:
        found = f"{tokens[-1]!r:.40}" if tokens[-1] else "the end"
        return ValueError(
            f'expected {wanted}, but found {found}. Write it like "not pump_a and (low or trip)"'
        )

    def joined(operator: Literal["and", "or"], depth: int) -> Condition:
        parts: list[Condition | int] = []
        while not parts or take(operator):
            parts.append(joined("and", depth) if operator == "or" else single(depth))
        return Condition(operator, tuple(parts))

    def single(depth: int) -> Condition | int:
        if depth > _MAX_DEPTH:
            raise ValueError(f"is nested more than {_MAX_DEPTH} deep. Simplify it")
        if take("not"):
            return Condition("not", (single(depth + 1),))
        if take("("):
            inner = joined("or", depth + 1)
            if not take(")"):
                raise unexpected('and, or or ")"')
            return inner
        if tokens[-1].casefold() in ("", ")", "and", "or"):
            raise unexpected("a signal")
        name = tokens.pop().strip("'\"`")
        if name not in signals:
            raise ValueError(
                f'unknown signal "{name:.80}"{did_you_mean(name, signals)} Declare it under'
                " [signals]"
            )
        return signals.index(name)

    condition = joined("or", 0)
    if tokens[-1]:
        raise unexpected("and or or")
    return condition
