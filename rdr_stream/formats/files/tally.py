"""The account of what a file held: what was skipped and where, and what had to be assumed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import TYPE_CHECKING

from rdr_stream.errors import InputError

if TYPE_CHECKING:
    from rdr_stream.arrays import Ints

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
    other_tags: list[str] = field(default_factory=list)
    """The columns of a wide table that were not used."""

    def skip(self, reason: str, row: int, text: object, count: int = 1) -> None:
        skips = self.skipped.get(reason) or self.skipped.setdefault(reason, Skips())
        skips.count += count
        examples, text = skips.examples, str(text)
        # Columns are read one after the other, so an earlier row may come later.
        if len(examples) < EXAMPLES or row < max(examples.values()):
            examples[text] = min(examples.get(text, row), row)
            skips.examples = dict(sorted(examples.items(), key=itemgetter(1))[:EXAMPLES])

    def skip_each(self, reason: str, rows: "Ints", texts: Sequence[str], codes: "Ints") -> None:
        """Skip these rows, each of which has the text that its code gives."""
        count = len(rows)
        for _ in range(EXAMPLES):
            if len(rows):
                self.skip(reason, rows.item(0), quoted(texts[codes[0]]), count)
                rows, codes, count = rows[codes != codes[0]], codes[codes != codes[0]], 0

    def sort_skips(self) -> None:
        """Put the reasons in the order of their first rows."""
        ranked = sorted(self.skipped.items(), key=lambda item: min(item[1].examples.values()))
        self.skipped = dict(ranked)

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
        place = f"{self.row_word} {row}: " if row else ""
        return InputError(f"{self.name}: {place}{cause}")
