"""Numbers with a decimal point or a decimal comma, and the doubt over "1,234"."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

from rdr_stream.formats.files.options import DecimalMark
from rdr_stream.formats.files.sheets.sheet import Cell
from rdr_stream.formats.files.tally import Tally, quoted

POINT, COMMA = DecimalMark.POINT, DecimalMark.COMMA

_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|\d+|(?=[{sign}]\d))"
        rf"(?:[{sign}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, sign, group in ((POINT, ".", ","), (COMMA, ",", "."))
}
_POINT_ONLY = re.compile(r"-?\d+\.(?!\d{3}$)\d+", re.ASCII)
_TO_PYTHON = {
    POINT: str.maketrans("", "", ", '\u2019"),
    COMMA: str.maketrans(",", ".", ". '\u2019"),
}
# One letter is no unit here: "1.2 K" may be twelve hundred.
_AMOUNT = re.compile(r"(.*?\d)\s*(%|(?![eE][-+\d])(?:°|[^\W\d])[^\s]+)")
_VOTERS = 2000
_TAG_VOTERS = 100


def _tidy(text: str) -> str:
    """Undo full-width digits, no-break spaces and the other ways to write a minus."""
    if not text.isascii():
        # Only widths and spaces: folding "10²" would make it 102.
        text = "".join(c if c.isdigit() else unicodedata.normalize("NFKC", c) for c in text)
        text = text.replace("\u2212", "-").replace("\u2013", "-")
    text = text.strip()
    if text.endswith("-"):
        return "-" + text[:-1]
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def meanings(text: str) -> dict[DecimalMark, float]:
    """Return the number that the text means under each decimal mark that it fits."""
    if _POINT_ONLY.fullmatch(text):
        return {POINT: float(text)}
    text = _tidy(text)
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def plain_number(cell: Cell) -> float | None:
    """Return a cell's number, taking any mark in it for the decimal one; None if it has none."""
    if isinstance(cell, str) and not cell.replace(".", "", 1).isdecimal():
        return min(meanings(cell).values(), key=abs, default=None)
    try:
        return None if isinstance(cell, bool) else float(cell)
    except (TypeError, OverflowError):
        return None


def split_amount(text: str) -> tuple[str, str] | None:
    """Split "12.5 t/h" or "12,5%" into the number and what may be its unit."""
    match = _AMOUNT.fullmatch(text) if len(text) < 80 else None
    return (match[1], match[2]) if match and meanings(match[1]) else None


class MarkFound(Exception):
    """A decimal mark has just been settled, so the cells at hand must be read again."""


def _amounts(cell: str) -> dict[DecimalMark, float]:
    return meanings(cell) or meanings((split_amount(cell.strip()) or ("",))[0])


class NumberReader:
    """Reads a table's values. It looks through the file at the first decimal mark, and through a
    tag's values at the first that has the other mark.

    `cells` yields the cells of text with their rows: of one tag, or for None of all.
    """

    def __init__(
        self,
        given: DecimalMark | None,
        delimiter: str | None,
        cells: Callable[[int | None], Iterator[tuple[int, str]]],
        tally: Tally,
    ) -> None:
        self.mark = given
        self.other_tags: set[int] = set()
        """Those whose values have the other mark, as when two exports are pasted together."""
        self._given = given
        self._delimiter = delimiter
        self._cells = cells
        self._tally = tally
        self._polled: set[int] = set()
        self._doubtful: dict[int, tuple[int, str]] = {}
        self._contrary: tuple[int, str] | None = None

    @property
    def other_mark(self) -> DecimalMark:
        return COMMA if self.mark is POINT else POINT

    def mark_of(self, tag: int) -> DecimalMark | None:
        return self.other_mark if tag in self.other_tags else self.mark

    def read(self, text: str, tag: int, row: int, since: int) -> float | None:
        """Raises MarkFound. `since` is the first row that can still be read again."""
        found = meanings(text)
        values = set(found.values())
        if len(found) != 1 and len(values) <= 1:
            return values.pop() if values else None
        mark = self.mark_of(tag)
        if mark is None:
            self.mark = self._settle(text, row)
            raise MarkFound
        if mark not in found:
            if not self._given and tag not in self._polled:
                self._poll(tag, (row, text), since)
            self._contrary = min(self._contrary or (row, text), (row, text))
        elif len(values) == 2 and abs(found[mark]) >= 1000:
            self._doubtful.setdefault(tag, (row, text))
        return found.get(mark)

    def _poll(self, tag: int, contrary: tuple[int, str], since: int) -> None:
        """Give a tag the other mark, if its first values show no sign of the file's."""
        self._polled.add(tag)
        votes = 0
        misread = None
        for row, cell in self._cells(tag):
            found = _amounts(cell)
            if list(found) == [self.mark]:
                return
            if row < since and len(set(found.values())) == 2:
                misread = misread or (row, cell)
            votes += len(found) == 1
            if votes == _TAG_VOTERS:
                break
        if misread:
            raise self._both_marks(misread, contrary)
        self.other_tags.add(tag)
        self._doubtful.pop(tag, None)
        self._tally.note("some tags have decimal points and others commas, and each kept its own")
        raise MarkFound

    def _settle(self, text: str, row: int) -> DecimalMark:
        votes: Counter[DecimalMark] = Counter()
        whole_numbers = False
        texts = (cell for _, cell in self._cells(None))
        while not votes and (block := list(islice(texts, _VOTERS))):
            for cell in block:
                found = _amounts(cell)
                if len(found) == 1:
                    votes.update(found.keys())
                elif found and "." in cell and self._delimiter == ",":
                    votes[POINT] += 1
                elif found and found[POINT] == found[COMMA]:
                    whole_numbers |= 0 < abs(found[POINT]) < 1000
        if votes:
            return votes.most_common(1)[0][0]
        return self._by_custom(text, row, whole_numbers)

    def _by_custom(self, text: str, row: int, whole_numbers: bool) -> DecimalMark:
        """Every mark in the file has three digits after it, and so may group thousands."""
        mark = COMMA if "," in text else POINT
        # Semicolons are what a spreadsheet turns to where the comma is the decimal mark.
        semicolons = self._delimiter == ";"
        if not (semicolons if mark is COMMA else not (semicolons and whole_numbers)):
            raise self._either(text, row, "nothing else in the file settles it")
        self._tally.note(
            f"the {mark} in {quoted(text)} was read as a decimal {mark} (see --decimal)"
        )
        return mark

    def finish(self) -> None:
        """Refuse a file that uses both marks, if that leaves any number in doubt."""
        if not self._doubtful or self._given:
            return
        doubtful = min(self._doubtful.values())
        if self._contrary:
            raise self._both_marks(doubtful, self._contrary)
        self._tally.note(f"{quoted(doubtful[1])} was read as grouped in thousands (see --decimal)")

    def _both_marks(self, doubtful: tuple[int, str], contrary: tuple[int, str]) -> Exception:
        place = f"{self._tally.row_word} {contrary[0]}: {quoted(contrary[1])}"
        return self._either(doubtful[1], doubtful[0], f"the file uses both marks ({place})")

    def _either(self, text: str, row: int, why: str) -> Exception:
        small, large = sorted(meanings(text).values(), key=abs)
        return self._tally.error(
            f"{quoted(text)} may mean {small:g} or {large:g}, and {why}. "
            "Add --decimal comma or --decimal point.",
            row,
        )
