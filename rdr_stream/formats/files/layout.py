"""Finding a table's header, and what each of its columns holds, from its first rows."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from rdr_stream.errors import InputError, did_you_mean
from rdr_stream.formats.files import names
from rdr_stream.formats.files.names import Tags, find_role, is_time_name, role_word
from rdr_stream.formats.files.sheets import Cell, Row, Sheet, text_of
from rdr_stream.formats.files.tally import Tally, listed, printable, quoted
from rdr_stream.formats.files.time_columns import (
    MOMENTS,
    TimeColumn,
    column_kind,
    kind_of,
    time_columns,
)

HEAD_ROWS = 200
"""The header must stand among this many rows that are not empty."""

_SAMPLE_CELLS = 20_000


class NoTable(InputError):
    """This sheet, or the text split at this delimiter, is no table of the plant's readings."""


@dataclass(slots=True)
class ValueColumn:
    index: int
    tag: str
    """Empty in a long table, where each row names its own."""
    unit: str = ""
    quality: int | None = None


@dataclass(slots=True)
class Layout:
    header: list[str]
    header_row: int
    groups: dict[TimeColumn, list[ValueColumn]]
    """The columns of values under each column of times. Most tables have one of the latter."""
    tag: int | None = None
    unit: int | None = None
    plant: int | None = None
    first_row: int = 0
    unused: list[str] = field(default_factory=list)

    @property
    def values(self) -> list[ValueColumn]:
        return [column for group in self.groups.values() for column in group]


def find_layout(sheet: Sheet, tags: Tags, tally: Tally) -> Layout:
    filled = (row for row in sheet.rows() if any(map(text_of, row[1])))
    head = list(islice(filled, HEAD_ROWS))
    try:
        return _layout(head, tags, tally)
    except _Misfit as misfit:
        raise NoTable(str(tally.error(*misfit.args))) from None


class _Misfit(Exception):
    """A cause, and the row that it concerns."""


def _layout(head: list[Row], tags: Tags, tally: Tally) -> Layout:
    position = _find_header(head, tags)
    number, cells = head[position]
    header = list(map(text_of, cells))
    sample = [row for _, row in head[position + 1 :]][: max(_SAMPLE_CELLS // len(header), 10)]
    if not sample:
        raise _Misfit("there is a header and no readings below it. Check the export.", number)
    columns = [[row[n] if n < len(row) else None for row in sample] for n in range(len(header))]
    layout = _long(header, number, columns, tags) or _wide(header, number, columns, tags, tally)
    _read_subheaders(layout, head, position)
    used = {layout.tag, layout.unit, layout.plant}
    used.update(n for time in layout.groups for n in (time.index, time.clock))
    used.update(n for column in layout.values for n in (column.index, column.quality))
    layout.unused = [name for n, name in enumerate(header) if name and n not in used]
    return layout


def _find_header(head: list[Row], tags: Tags) -> int:
    best: tuple[tuple[int, ...], int] | None = None
    data_rows = 0
    for position, (_, cells) in enumerate(head):
        header = [text for text in map(text_of, cells) if text]
        matched = 0 if tags.open else sum(tags.in_header(name) is not None for name in header)
        kinds = [kind_of(name) for name in header if tags.open or not tags.find(name)]
        timed = any(map(is_time_name, header))
        if any(kind in MOMENTS for kind in kinds) or ("number" in kinds and not timed):
            data_rows += 1
            if best and best[0][1] and data_rows * len(header) > _SAMPLE_CELLS:
                break
            continue
        long = None not in (
            find_role(header, names.TAG_NAMES),
            find_role(header, names.VALUE_NAMES),
        )
        # Notes above the table may name a tag a row, so one match counts for nothing.
        score = (
            long and timed,
            matched if matched > 1 else 0,
            timed * (len(header) > 1),
            len(header),
        )
        if best is None or score > best[0]:
            best = (score, position)
    if not head:
        raise _Misfit("the file is empty. Check the export.")
    if best is None:
        raise _Misfit(
            "there is no header. Put a row above the readings that names the columns: "
            "time,tag,value or time and then each column's tag."
        )
    return best[1]


def _time_columns(
    header: list[str], number: int, columns: list[list[Cell]], taken: set[int]
) -> list[TimeColumn]:
    if found := time_columns(header, columns, taken):
        return found
    named = next((n for n, name in enumerate(header) if is_time_name(name)), 0)
    example = next(filter(text_of, reversed(columns[named][:3])), "")
    raise _Misfit(
        f"no column holds dates with times (under {quoted(header[named])} stands {quoted(example)})."
        ' Give the table a column "time", with times such as 2026-03-01 08:00:00.',
        number,
    )


def _long(header: list[str], number: int, columns: list[list[Cell]], tags: Tags) -> Layout | None:
    tag, value = find_role(header, names.TAG_NAMES), find_role(header, names.VALUE_NAMES)
    if not tags.open:
        if any(map(tags.in_header, header)):
            return None
        hits = [sum(tags.find(text_of(cell)) is not None for cell in cells) for cells in columns]
        if max(hits) > (0 if tag is None else hits[tag]):
            tag = hits.index(max(hits))
    if tag is None or (tags.open and value is None):
        return None
    quality = find_role(header, names.QUALITY_NAMES)
    taken = {n for n in (tag, value, quality) if n is not None}
    times = _time_columns(header, number, columns, taken)
    if value is None:
        taken.update(n for time in times for n in (time.index, time.clock) if n is not None)
        numeric = [
            n for n, c in enumerate(columns) if n not in taken and column_kind(c) == "number"
        ]
        if len(numeric) != 1:
            raise _Misfit('it is not clear which column holds the values. Name it "value".', number)
        value = numeric[0]
    column = ValueColumn(value, "", names.split_unit(header[value])[1], quality)
    unit, plant = find_role(header, names.UNIT_NAMES), find_role(header, names.PLANT_NAMES)
    return Layout(header, number, {times[0]: [column]}, tag, unit, plant)


def _wide(
    header: list[str], number: int, columns: list[list[Cell]], tags: Tags, tally: Tally
) -> Layout:
    found = {n: match for n, name in enumerate(header) if (match := tags.in_header(name))}
    if not found:
        raise _Misfit(no_match(header, tags, "column"), number)
    times = _time_columns(header, number, columns, set() if tags.open else set(found))
    if tags.open:
        timed = {times[0].index, times[0].clock}
        timed.update(t.index for t in times if column_kind(columns[t.index]) in MOMENTS)
        times = [time for time in times if time.index in timed]
        found = {n: found[n] for n in found if n not in timed and _holds_values(n, header, columns)}
        if not found:
            raise _Misfit("no column beside the time holds numbers. Check the export.", number)
    values = _one_column_a_tag(found, header, number, tally)
    _attach_qualities(values, header, tags)
    return Layout(header, number, _by_time_column(values, times, header))


def _holds_values(n: int, header: list[str], columns: list[list[Cell]]) -> bool:
    """Without a plant, a column is a tag's unless it is a quality or holds times."""
    stem, suffix = names.split_suffix(header[n])
    is_quality = suffix == "quality" and any(names.split_unit(name)[0] == stem for name in header)
    is_quality |= role_word(header[n]) in names.QUALITY_NAMES and len(header[n]) > 1
    return not is_quality and column_kind(columns[n]) in ("number", "empty", "text")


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


def _attach_qualities(values: list[ValueColumn], header: list[str], tags: Tags) -> None:
    by_index = {column.index: column for column in values}
    by_tag = {column.tag: column for column in values}
    free = {n: name for n, name in enumerate(header) if n not in by_index}
    # pandas numbers repeated names: Quality, Quality.1, Quality.2.
    bare = [n for n in free if role_word(free[n]).rstrip("0123456789") in names.QUALITY_NAMES]
    bare = [n for n in bare if role_word(free[n])[0] != "q" or len(free[n]) > 3 or free[n] in "Qq"]
    for n in bare:
        # One such column speaks for the whole row; several, each for the column on its left.
        owners = values if len(bare) == 1 else [by_index[n - 1]] if n - 1 in by_index else []
        for column in owners:
            column.quality = n
    for n, name in free.items():
        stem, suffix = names.split_suffix(name)
        if suffix == "quality" and (tag := tags.find(stem)) in by_tag:
            by_tag[tag].quality = n


def _by_time_column(
    values: list[ValueColumn], times: list[TimeColumn], header: list[str]
) -> dict[TimeColumn, list[ValueColumn]]:
    """Some historians give each tag a time column of its own, on the same side of each."""
    own = [t for t in times if is_time_name(header[t.index]) or not header[t.index]]
    own.sort(key=lambda time: time.index)
    if not any(values[0].index < time.index < values[-1].index for time in own):
        return {times[0]: values}
    on_left = own[0].index < values[0].index
    groups = defaultdict(list)
    for column in values:
        side = [time for time in own if (time.index < column.index) == on_left] or own
        groups[min(side, key=lambda time: abs(time.index - column.index))].append(column)
    return dict(groups)


def _read_subheaders(layout: Layout, head: list[Row], position: int) -> None:
    """Pass over the rows between the header and the readings, and take the units from them."""
    layout.first_row = layout.header_row + 1
    extra = []
    for number, cells in head[position + 1 :]:
        if any(kind_of(_at(cells, time.index)) not in ("text", "empty") for time in layout.groups):
            break
        kinds = [kind_of(_at(cells, column.index)) for column in layout.values]
        if kinds.count("number") > kinds.count("text"):
            break
        layout.first_row = number + 1
        extra.append(cells)
    labelled = [cells for _, cells in head[:position] if _is_units_row(cells)]
    labelled += filter(_is_units_row, extra)
    for cells in labelled or sorted(extra, key=lambda cells: _mean_length(cells, layout))[:1]:
        for column in layout.values:
            column.unit = column.unit or _without_brackets(text_of(_at(cells, column.index)))


def _is_units_row(cells: Sequence[Cell]) -> bool:
    return role_word(text_of(cells[0])) in names.UNIT_NAMES and len(cells) > 2


def _mean_length(cells: Sequence[Cell], layout: Layout) -> float:
    """Units are shorter than descriptions."""
    texts = [text for column in layout.values if (text := text_of(_at(cells, column.index)))]
    return sum(map(len, texts)) / len(texts) if texts else float("inf")


def _without_brackets(unit: str) -> str:
    return unit[1:-1].strip() if unit[:1] + unit[-1:] in ("[]", "()") else unit


def _at(cells: Sequence[Cell], index: int) -> Cell:
    return cells[index] if index < len(cells) else None


def no_match(found: Iterable[str], tags: Tags, what: str) -> str:
    spellings = [name for name in found if name]
    hints = (did_you_mean(name, tags.known) for name in spellings[:10] if not is_time_name(name))
    near = next((f"{printable(hint)}" for hint in hints if hint != "."), ".")
    return (
        f"no {what} matches a sensor of the plant. The file has {listed(spellings)} and the plant "
        f"has {listed(list(tags.known))}{near} Key [sensors] by the tags as the file spells them."
    )
