"""Finding what each of a table's columns holds, from its first rows."""

import string
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from rdr_stream.errors import InputError, did_you_mean
from rdr_stream.formats.files.layout import names
from rdr_stream.formats.files.layout.companions import companions, is_heading, stem_of
from rdr_stream.formats.files.layout.header import (
    Head,
    Misfit,
    cell_at,
    first_reading,
    read_head,
    stated_units,
)
from rdr_stream.formats.files.layout.names import Tags, find_role, is_time_name, role_word
from rdr_stream.formats.files.layout.time_columns import (
    MOMENTS,
    TimeColumn,
    column_kind,
    kind_of,
    lost_clock,
    time_columns,
)
from rdr_stream.formats.files.sheets.sheet import Cell, Sheet, text_of
from rdr_stream.formats.files.tally import Tally, listed, printable, quoted
from rdr_stream.formats.quality import state_word, switch_word


class NoTable(InputError):
    """This sheet, or the text split at this delimiter, is no table of the plant's readings."""


@dataclass(slots=True)
class ValueColumn:
    index: int
    tag: str
    """Empty in a long table, where each row names its own."""
    unit: str = ""
    quality: int | None = None
    units: int | None = None
    """The column that gives each value's unit, in place of `unit`."""


@dataclass(slots=True)
class Layout:
    header: list[str]
    header_row: int
    groups: dict[TimeColumn, list[ValueColumn]]
    """The columns of values under each column of times. Most tables have one of the latter."""
    tag: int | None = None
    plant: int | None = None
    doubt: int | None = None
    """A column of flags that call a reading into question, beside its quality."""
    start: str = ""
    """The moment from which elapsed times count, if the file states one."""
    first_row: int = 0
    unused: list[str] = field(default_factory=list)
    passed: list[Cell] = field(default_factory=list)
    """The labels of rows above the first reading that hold numbers, such as counts or limits."""
    headings: set[tuple[str, ...]] = field(default_factory=set)
    """What each row above the first reading has in the columns of values."""

    @property
    def values(self) -> list[ValueColumn]:
        return [column for group in self.groups.values() for column in group]


def find_layout(sheet: Sheet, tags: Tags, tally: Tally) -> Layout:
    try:
        head = read_head(sheet, tags)
        layout = _long(head, tags) or _wide(head, tags, tally)
    except Misfit as misfit:
        raise NoTable(str(tally.error(*misfit.args))) from None
    values = [column.index for column in layout.values]
    extra = first_reading(head, [time.index for time in layout.groups], values)
    layout.first_row = (head.below[extra - 1][0] if extra else head.number) + 1
    for column, unit in zip(layout.values, stated_units(head, extra, values), strict=True):
        column.unit = column.unit or unit
    layout.start = head.start
    layout.passed = [
        next(filter(text_of, cells))
        for _, cells in head.below[:extra]
        if any(kind_of(cell_at(cells, n)) == "number" for n in values)
    ]
    layout.headings = {
        tuple(names.fold(text_of(cell_at(cells, n))) for n in values) for cells in head.rows(extra)
    }
    used = {layout.tag, layout.plant, layout.doubt, *values}
    used.update(n for time in layout.groups for n in time.indices)
    used.update(n for column in layout.values for n in (column.quality, column.units))
    layout.unused = [name for n, name in enumerate(head.names) if name and n not in used]
    return layout


def _time_columns(head: Head, taken: set[int]) -> list[TimeColumn]:
    if found := time_columns(head.names, head.columns, taken):
        if (lost := lost_clock(found[0], head.names, head.columns, taken)) is not None:
            raise Misfit(
                f"{quoted(head.names[found[0].index])} has only dates, and "
                f"{quoted(next(filter(text_of, head.columns[lost])))} under "
                f"{quoted(head.names[lost])} is no time of day. Write those like 08:00:00.",
                head.number,
            )
        return found
    named = next((n for n, name in enumerate(head.names) if is_time_name(name)), 0)
    example = next(filter(text_of, reversed(head.columns[named][:3])), "")
    raise Misfit(
        f"no column holds dates with times (under {quoted(head.names[named])} stands "
        f'{quoted(example)}). Give the table a column "time", with times such as '
        "2026-03-01 08:00:00.",
        head.number,
    )


def _long(head: Head, tags: Tags) -> Layout | None:
    header = head.names
    kinds = [column_kind(cells) for cells in head.columns] if len(header) < 100 else []
    value = find_role(header, names.VALUE_NAMES)
    by_ending = names.ending_in(header, ("value", "wert")) if kinds else []
    by_ending = [n for n in by_ending if kinds[n] == "number" and not is_time_name(header[n])]
    if value is None and len(by_ending) == 1:
        value = by_ending[0]
    quality = find_role(header, names.QUALITY_NAMES)
    if quality is None:
        quality = next(iter(names.ending_in(header, ("quality", "status"))), None)
    unit, plant = find_role(header, names.UNIT_NAMES), find_role(header, names.PLANT_NAMES)
    tag = find_role(header, names.TAG_NAMES)
    if not tags.open:
        tag = _column_of_tags(head, tags, tag)
    elif value is None and any(header):
        return None
    elif tag is None and kinds.count("number") <= 2:
        texts = (n for n, kind in enumerate(kinds) if kind == "text")
        tag = next((n for n in texts if n not in (quality, unit, plant)), None)
    if tag is None:
        return None
    taken = {n for n in (tag, value, quality) if n is not None}
    time = _time_columns(head, taken)[0]
    if value is None:
        taken.update(time.indices)
        numeric = [n for n, kind in enumerate(kinds) if n not in taken and kind == "number"]
        if len(numeric) != 1 or (not any(header) and len(header) > len(taken) + 1):
            raise _unnamed(head, 'it is not clear which column holds the values. Name it "value".')
        value = numeric[0]
    column = ValueColumn(value, "", names.split_unit(header[value])[1], quality, unit)
    doubt = find_role(header, names.DOUBT_NAMES)
    return Layout(header, head.number, {time: [column]}, tag, plant, doubt)


def _column_of_tags(head: Head, tags: Tags, named: int | None) -> int | None:
    def count(cells: list[Cell]) -> int:
        return sum(tags.find(text_of(cell)) is not None for cell in cells)

    found = 0 if named is None else count(head.columns[named])
    if not found and any(map(tags.in_header, head.names)):
        return None
    hits = list(map(count, head.columns))
    return hits.index(max(hits)) if max(hits) > found else named


def _unnamed(head: Head, cause: str) -> Misfit:
    if any(head.names):
        return Misfit(cause, head.number)
    return Misfit(
        "there is no header. Put a row above the readings that names the columns: "
        "time,tag,value or time and then each column's tag. Times must run down the rows."
    )


def _wide(head: Head, tags: Tags, tally: Tally) -> Layout:
    header, columns = head.names, head.columns
    found = {n: match for n, name in enumerate(header) if (match := tags.in_header(name))}
    if not found and find_role(header, ("value",)) is not None:
        raise _unnamed(head, 'no column names the tag of each value. Add a column "tag".')
    if not found:
        raise _unnamed(head, no_match(header, tags, "column"))
    # A time column "t" is not the plant's tag "T".
    taken = {n for n in found if header[n] in tags.known or not is_time_name(header[n])}
    times = _time_columns(head, set() if tags.open else taken)
    found = {n: found[n] for n in found if n not in times[0].indices}
    if tags.open:
        timed = set(times[0].indices)
        timed.update(t.index for t in times if column_kind(columns[t.index]) in MOMENTS)
        times = [time for time in times if time.index in timed]
        stems = {stem_of(tag) for tag, _ in found.values() if not _is_companion(tag)}
        found = {
            n: match
            for n, match in found.items()
            if n not in timed and _holds_values(header[n], columns[n], stems)
        }
    if not found:
        raise Misfit("no column beside the time holds readings. Check the export.", head.number)
    values = _one_column_a_tag(found, header, head.number, tally)
    owners = {column.index: column.tag for column in values}
    qualities = dict(companions(header, owners, tags, "quality"))
    named = companions(header, owners, tags, "unit")
    units = {owner: n for owner, n in named if column_kind(columns[n]) == "text"}
    for column in values:
        column.quality, column.units = qualities.get(column.index), units.get(column.index)
    return Layout(header, head.number, _by_time_column(values, times, header))


def _is_companion(name: str) -> bool:
    return names.split_suffix(name)[1] in ("quality", "unit")


def _holds_values(name: str, cells: list[Cell], tags: set[str]) -> bool:
    """Without a plant, a column is a tag's unless it holds qualities, times or remarks."""
    if _is_companion(name) and stem_of(name) in tags:
        return False
    if is_heading(name, "quality") and len(name) > 1:
        return False
    kind = column_kind(cells)
    if kind != "text":
        return kind in ("number", "empty")
    words = set(map(text_of, cells)) - {""}
    return any(map(state_word, words)) or None not in map(switch_word, words)


def _one_column_a_tag(
    found: dict[int, tuple[str, str]], header: list[str], number: int, tally: Tally
) -> list[ValueColumn]:
    rivals = defaultdict(list)
    for n, (tag, _) in found.items():
        rivals[tag].append(n)
    values = []
    for tag, indices in rivals.items():
        best = [n for n in indices if header[n] == tag] or indices
        if len(best) > 1:
            raise tally.error(
                f"columns {best[0] + 1} and {best[1] + 1} both stand for the tag {quoted(tag)}. "
                "Remove or rename one of them.",
                number,
            )
        values.append(ValueColumn(best[0], *found[best[0]]))
    return sorted(values, key=lambda column: column.index)


def _by_time_column(
    values: list[ValueColumn], times: list[TimeColumn], header: list[str]
) -> dict[TimeColumn, list[ValueColumn]]:
    """Some historians give each tag a time column of its own, on the same side of each."""
    own = [t for t in times if is_time_name(header[t.index]) or not header[t.index]]
    # Among elapsed times, "Residence time" is some other quantity and "Time 2" is not.
    own = [t for t in own if t.dated or _alike(header[t.index], header[times[0].index])]
    own.sort(key=lambda time: time.index)
    if not any(values[0].index < time.index < values[-1].index for time in own):
        return {times[0]: values}
    on_left = own[0].index < values[0].index
    groups = defaultdict(list)
    for column in values:
        side = [time for time in own if (time.index < column.index) == on_left] or own
        groups[min(side, key=lambda time: abs(time.index - column.index))].append(column)
    return dict(groups)


def _alike(first: str, second: str) -> bool:
    return role_word(first).rstrip(string.digits) == role_word(second).rstrip(string.digits)


def no_match(found: Iterable[str], tags: Tags, what: str) -> str:
    spellings = [name for name in found if name]
    hints = (did_you_mean(name, tags.known) for name in spellings[:10] if not is_time_name(name))
    near = next((f"{printable(hint)}" for hint in hints if hint != "."), ".")
    return (
        f"no {what} matches a sensor of the plant. The file has {listed(spellings)} and the plant "
        f"has {listed(list(tags.known))}{near} Key [sensors] by the tags as the file spells them."
    )
