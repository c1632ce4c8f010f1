"""The account of what a file held: what was skipped and where, and what had to be assumed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from rdr_stream.errors import InputError

EXAMPLES = 3
"""How many places are kept for each reason."""

UNKNOWN_TAG = "readings of tags that the plant does not have"
REPEATS = "repeats of a tag at the same time"
OTHER_PLANT = "readings of another plant"


def printable(text: str) -> str:
    """Escape whatever a terminal would obey rather than show."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(cell: object) -> str:
    text = str(cell).strip()
    return f'"{printable(text[:60])}{"..." if len(text) > 60 else ""}"'


def listed(names: Sequence[object], most: int = 6) -> str:
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@dataclass(slots=True)
class Skips:
    count: int = 0
    examples: dict[str, int] = field(default_factory=dict)
    """The first few different texts, each with the row on which it first stood."""


@dataclass(slots=True)
class Tally:
    name: str
    row_word: str = "line"
    form: str = ""
    skipped: dict[str, Skips] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def skip(self, reason: str, row: int, text: object) -> None:
        skips = self.skipped.get(reason) or self.skipped.setdefault(reason, Skips())
        skips.count += 1
        if len(skips.examples) < EXAMPLES:
            skips.examples.setdefault(str(text), row)

    def wants_example(self, reason: str) -> bool:
        return reason not in self.skipped or len(self.skipped[reason].examples) < EXAMPLES

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def skip_lines(self) -> list[str]:
        return [
            f"{reason} ({skips.count:,}): "
            + "; ".join(
                f"{self.row_word} {row}, " * (row > 0) + printable(text[:200])
                for text, row in skips.examples.items()
            )
            for reason, skips in self.skipped.items()
        ]

    def error(self, cause: str, row: int | None = None) -> InputError:
        place = "" if row is None else f"{self.row_word} {row}: "
        return InputError(f"{self.name}: {place}{cause}")
