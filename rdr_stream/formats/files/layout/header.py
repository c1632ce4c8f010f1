"""Finding a table's header among title rows, and what the rows around it say."""

import re
from collections.abc import Sequence
from itertools import islice, zip_longest

import msgspec

from rdr_stream.formats.files.layout import names
from rdr_stream.formats.files.layout.names import Tags, find_role, is_time_name, role_word
from rdr_stream.formats.files.layout.time_columns import MOMENTS, Kind, column_kind, kind_of
from rdr_stream.formats.files.sheets.sheet import MAX_COLUMNS, TOO_WIDE, Cell, Row, Sheet, text_of
from rdr_stream.formats.files.values.numerals import plain_number, split_amount
from rdr_stream.formats.files.values.stated_units import is_surely_unit, is_unit

HEAD_ROWS = 200
"""The header must stand among this many rows that are not empty."""

_SAMPLE_CELLS = 20_000
_HEAD_CELLS = 2_000_000
_TIMES = frozenset((*MOMENTS, "clock"))
_TAG_TAIL = re.compile(r"\d\d")
"""No unit has two digits in a row."""
_ROLES = frozenset((*names.VALUE_NAMES, *names.QUALITY_NAMES, *names.UNIT_NAMES))


class Misfit(Exception):
    """Why a sheet is no table of the plant's readings, and the row that it concerns."""


class Head(msgspec.Struct, frozen=True):
    """The top of a table. `names` are all empty where it has no header."""

    names: list[str]
    number: int
    above: list[Sequence[Cell]]
    own: list[Sequence[Cell]]
    """The header's one or two rows, as they stand."""
    below: list[Row]
    columns: list[list[Cell]]
    """The first cells under each name."""

    def rows(self, extra: int) -> list[Sequence[Cell]]:
        """Return the rows down to the header, and this many below it."""
        return [*self.above, *self.own, *(cells for _, cells in self.below[:extra])]

    @property
    def start(self) -> str:
        """Return when the record starts, if rows above it are labelled Date and Time."""
        stated = {role_word(text_of(row[0])): text_of(row[1]) for row in self.above if len(row) > 1}
        day, clock = stated.get("date", ""), stated.get("time", "")
        return f"{day} {clock}" if (kind_of(day), kind_of(clock)) == ("date", "clock") else ""


def read_head(sheet: Sheet, tags: Tags) -> Head:
    rows: list[Row] = []
    cells = 0
    for row in islice((row for row in sheet.rows() if any(map(text_of, row[1]))), HEAD_ROWS):
        if len(row[1]) > MAX_COLUMNS:
            raise Misfit(TOO_WIDE, row[0] or None)
        rows.append(row)
        cells += len(row[1])
        if cells > _HEAD_CELLS and len(rows) > 20:
            break
    if not rows:
        raise Misfit("the file is empty. Check the export.")
    position = _find_header(rows, tags)
    if position is None:
        position, number = -1, rows[0][0] - 1
        header = [""] * len(rows[0][1])
    else:
        number, header = rows[position][0], list(map(text_of, rows[position][1]))
    first = last = position
    # The row that was found may be either of two that make the header together.
    for upper in (position, position - 1) if len(set(header)) < len(header) else (position,):
        if 0 <= upper < len(rows) - 1 and (joined := _join_levels(rows[upper], rows[upper + 1])):
            header, first, last, number = joined, upper, upper + 1, rows[upper + 1][0]
            break
    top, below = [cells for _, cells in rows[: last + 1]], rows[last + 1 :]
    if not below:
        raise Misfit("there is a header and no readings below it. Check the export.", number)
    header = _align(header, below, sheet.delimiter == " ")
    return Head(header, number, top[:first], top[first:], below, _columns(below, len(header)))


def _columns(rows: list[Row], width: int) -> list[list[Cell]]:
    sample = rows[: max(_SAMPLE_CELLS // width, 10)]
    return [[cell_at(cells, n) for _, cells in sample] for n in range(width)]


def _find_header(rows: list[Row], tags: Tags) -> int | None:
    best: tuple[tuple[float, ...], int] | None = None
    data_rows = 0
    last = rows[-10:]
    columns = list(map(column_kind, _columns(last, max(len(cells) for _, cells in last))))
    numeric = [n for n, kind in enumerate(columns) if kind == "number"]
    for position, (_, cells) in enumerate(rows):
        header = [text for text in map(text_of, cells) if text]
        is_data = any(kind_of(n) in _TIMES and (tags.open or not tags.find(n)) for n in header)
        if not is_data:
            matched = 0 if tags.open else sum(tags.in_header(name) is not None for name in header)
            timed = any(map(is_time_name, header))
            others = (name for name in header if tags.open or not tags.find(name))
            numbered = not timed and matched < 2 and "number" in map(_name_kind, others)
            # Tags may be numbers. Their row then differs from those below it in having no time.
            may_name = not data_rows and not _TIMES.isdisjoint(columns) and _are_labels(header)
            is_data = numbered and not may_name
        if is_data:
            data_rows += 1
            sure = best and (best[0][1] or data_rows > 10)
            if sure and data_rows * len(header) > _SAMPLE_CELLS:
                break
            continue
        roles = find_role(header, names.TAG_NAMES), find_role(header, names.VALUE_NAMES)
        # Tags differ from each other, where a row of units, types or roles repeats itself.
        over_numbers = {text_of(cell_at(cells, n)) for n in numeric} - {""}
        score = (
            timed and None not in roles,
            # Notes above the table may name a tag a row, so one match counts for nothing.
            matched if matched > 1 else 0,
            # A row of counts or limits has numbers too, so any row of words goes before it.
            min(len(over_numbers), 0.5) if numbered else len(over_numbers),
            timed and len(header) > 1,
            len(header),
        )
        if best is None or score > best[0]:
            best = (score, position)
    return None if best is None else best[1]


def _name_kind(name: str) -> Kind:
    """10FT001 starts like a number with its unit, and is a tag."""
    amount = split_amount(name) if plain_number(name) is None else None
    is_tag = amount and (_TAG_TAIL.search(amount[1]) or not is_unit(amount[1]))
    kind = kind_of(name)
    return "text" if is_tag and kind == "number" else kind


def _are_labels(names: list[str]) -> bool:
    whole = all(name.isdecimal() or plain_number(name) is None for name in names)
    return whole and len(set(names)) == len(names)


def _join_levels(first: Row, second: Row) -> list[str] | None:
    """Join a row of tags, merged or repeated, with a row of "Value" and "Quality" below it."""
    upper, lower = (list(map(text_of, cells)) for _, cells in (first, second))
    words = [role_word(name) for name in lower if name]
    roles = _ROLES
    # A row of units such as V, mV and min differs in that no tag spans two of them.
    if len({name for name in upper if name and not is_time_name(name)}) < sum(
        not is_time_name(word) for word in words
    ):
        roles |= set(names.OTHER_VALUE_NAMES)
    if set(words).isdisjoint(names.VALUE_NAMES) or len(set(words)) < 2:
        return None
    if not all(word in roles or is_time_name(word) for word in words):
        return None
    joined, owner = [], ""
    for name, role in zip_longest(upper, lower, fillvalue=""):
        owner = name or owner
        plain = role_word(role) in names.VALUE_NAMES
        joined.append(f"{owner} {'value' if plain else role}".strip() if role else name)
        if plain and (unit := names.split_unit(role)[1]):
            joined[-1] += f" [{unit}]"
    return joined


def _align(header: list[str], below: list[Row], spaced: bool) -> list[str]:
    """Put each name above its numbers, and leave out none of these."""
    width = len(header)
    kinds = [column_kind(cells) for cells in _columns(below[-10:], width + 1)]
    # R gives its row numbers no cell in the header, and a printed pandas table its times.
    shifted = kinds[1] in MOMENTS if is_time_name(header[0]) else spaced and kinds[0] in MOMENTS
    if shifted and kinds[width] != "empty" and all(len(cells) == width + 1 for _, cells in below):
        return ["", *header]
    # A tag may stand above its times, with its values in a column of no name beside them.
    header = [*header, ""]
    times = [n for n in range(width) if kinds[n] in MOMENTS]
    for n in times if len(times) > 1 else ():
        if kinds[n + 1] == "number" and not header[n + 1] and not is_time_name(header[n]):
            header[n], header[n + 1] = "", header[n]
    return header if header[-1] else header[:-1]


def first_reading(head: Head, times: Sequence[int], values: Sequence[int]) -> int:
    """Return how many rows under the header hold descriptions, units or counts."""
    for position, (_, cells) in enumerate(head.below):
        labels = [text_of(cell_at(cells, n)) for n in times]
        if any(kind_of(label) not in ("text", "empty") for label in labels):
            return position
        kinds = [kind_of(cell_at(cells, n)) for n in values]
        is_label = any(labels) and not any(map(str.isdigit, "".join(labels)))
        if kinds.count("number") > kinds.count("text") and not is_label:
            return position
    return len(head.below)


def stated_units(head: Head, extra_rows: int, values: Sequence[int]) -> list[str]:
    """Return the unit that a row of units gives each of these columns."""
    extra = [cells for _, cells in head.below[:extra_rows]]
    labelled = [cells for cells in (*head.above, *extra) if _is_units_row(cells)]
    # Lines that begin with # describe the columns to a program: D is a double, not a debye.
    if any(text_of(cells[0]).startswith("#") for cells in extra):
        extra = []
    rows = [[_unit(cell_at(cells, n)) for n in values] for cells in labelled or extra]
    rows = [row for row in rows if any(row)]
    if head.above and not labelled:
        # Titles stand there too, so this row must hold nothing but units.
        over = [_unit(cell_at(head.above[-1], n)) for n in values]
        if any(map(is_surely_unit, over)) and all(map(is_unit, filter(None, over))):
            rows.append(over)
    if len(rows) > 1:
        rows.sort(key=lambda row: -sum(map(is_unit, row[:20])))
    return rows[0] if rows else [""] * len(values)


def _is_units_row(cells: Sequence[Cell]) -> bool:
    return role_word(text_of(cells[0])) in names.UNIT_NAMES and len(cells) > 2


def _unit(cell: Cell) -> str:
    text = text_of(cell)
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1].strip()
    return text if text.strip("-=+") and kind_of(text) == "text" else ""


def cell_at(cells: Sequence[Cell], index: int) -> Cell:
    return cells[index] if index < len(cells) else None
