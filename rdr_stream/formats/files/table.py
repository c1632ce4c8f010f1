"""A long or a wide table's rows as readings."""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import dropwhile

from rdr_stream.engine.reading import Quality
from rdr_stream.errors import InputError
from rdr_stream.formats.files.layout.columns import Layout, ValueColumn
from rdr_stream.formats.files.layout.names import PlantFilter, Tags, fold
from rdr_stream.formats.files.layout.time_columns import TimeColumn, kind_of, with_dates
from rdr_stream.formats.files.options import FileOptions, QualityCodes
from rdr_stream.formats.files.ordering import FileReading
from rdr_stream.formats.files.sheets.sheet import Cell, Row, Sheet, text_of
from rdr_stream.formats.files.tally import UNKNOWN_TAG, Tally, listed, quoted
from rdr_stream.formats.files.times.clock import BadTime, Clock
from rdr_stream.formats.files.values.numerals import NumberReader, split_amount
from rdr_stream.formats.files.values.quality_column import QualityReader, is_raised
from rdr_stream.formats.files.values.stated_units import StatedUnits, is_unit
from rdr_stream.formats.quality import state_word

_NO_VALUE = frozenset(
    ("", "-", "--", "---", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "nat", "\\n")
)
# A historian's own states are words that nobody can list, at times behind a code in brackets.
_STATE = re.compile(r"(?:\[-?\d+\].*|#[A-Z/0]+[!?]|\D+)", re.DOTALL)
_RESPELLINGS = 100_000


class Table:
    def __init__(
        self,
        sheet: Sheet,
        layout: Layout,
        tags: Tags,
        plant: str | None,
        units: StatedUnits,
        options: FileOptions,
        tally: Tally,
    ) -> None:
        self._sheet = sheet
        self._layout = layout
        self._tags = tags
        self._plants = PlantFilter(plant, self._plant_names, tally)
        self._units = units
        self._tally = tally
        self._main_time = next(iter(layout.groups))
        if options.quality is QualityCodes.IGNORE:
            layout.doubt = None
            for column in layout.values:
                column.quality = None
        values = [column.index for column in layout.values]
        qualities = sorted({c.quality for c in layout.values if c.quality is not None})
        self._numbers = NumberReader(
            options.decimal, sheet.delimiter, lambda: self._cells(values), tally
        )
        self._qualities = QualityReader(
            options.quality,
            [layout.header[n] for n in qualities],
            lambda: self._cells(qualities),
            tally,
        )
        self._clock = Clock(
            options,
            self._time_cells,
            tally,
            self._main_time.hint,
            layout.start,
            not sheet.delimiter,
        )
        self._width = len(layout.header)
        self._respelled = {
            layout.header[c.index]: c.tag
            for c in layout.values
            if not " ".join(layout.header[c.index].split()).startswith(" ".join(c.tag.split()))
        }

    def readings(self) -> Iterator[FileReading]:
        rows = self._checked_rows()
        yield from self._wide(rows) if self._layout.tag is None else self._long(rows)
        self._numbers.finish()
        if respelled := [f"{spelling} as {tag}" for spelling, tag in self._respelled.items()]:
            self._tally.note(f"taken as the plant's tags: {listed(respelled)}")

    def _body(self) -> Iterator[Row]:
        rows = dropwhile(lambda row: row[0] < self._layout.first_row, self._sheet.rows())
        return (
            rows
            if self._main_time.clock is None
            else with_dates(rows, self._main_time, self._tally)
        )

    def _checked_rows(self) -> Iterator[Row]:
        needed = max(column.index for column in self._layout.values)
        for number, cells in self._body():
            if len(cells) != self._width:
                # In text, a delimiter too many shifts every value after it under the wrong tag.
                if self._sheet.delimiter and any(map(text_of, cells[self._width :])):
                    reason = "rows with more cells than the header"
                    self._tally.skip(reason, number, quoted(self._sheet.delimiter.join(cells)))
                    continue
                if self._sheet.delimiter and 1 < len(cells) <= needed and any(map(text_of, cells)):
                    if self._sheet.delimiter == " ":
                        # Spaces do not show which cell is the missing one.
                        self._tally.skip("rows that lack a cell", number, quoted(" ".join(cells)))
                        continue
                    self._short_row(number)
                cells = self._padded(cells)
            yield number, cells

    def _short_row(self, number: int) -> None:
        if not any(note.startswith("rows with fewer") for note in self._tally.notes):
            self._tally.note(
                f"rows with fewer cells than the header, first on line {number}, "
                "were taken to lack their last cells"
            )

    def _padded(self, cells: Sequence[Cell]) -> Sequence[Cell]:
        return [*cells, *[None] * (self._width - len(cells))]

    def _wide(self, rows: Iterator[Row]) -> Iterator[FileReading]:
        # Most cells need no more than a conversion to float, and this loop is kept that lean.
        groups = [
            (time, [(c.index, c.tag, c, self._is_plain(c)) for c in columns])
            for time, columns in self._layout.groups.items()
        ]
        renamed = None
        for number, cells in rows:
            quick = self._numbers.quick
            for time_column, columns in groups:
                time = self._time(time_column, cells, number, time_column.index)
                if time is None:
                    if time_column is self._main_time and self._renames(cells):
                        renamed = renamed or number
                    continue
                if renamed and renamed < number:
                    raise self._second_header(renamed)
                for index, tag, column, plain in columns:
                    if plain:
                        try:
                            yield FileReading(tag, time, quick(cells[index]), "good", None, number)
                            continue
                        except (ValueError, TypeError):
                            pass
                    if reading := self._reading(tag, time, column, cells, number):
                        yield reading

    def _is_plain(self, column: ValueColumn) -> bool:
        converted = self._units.conversion(column.tag, column.unit, self._layout.header_row)
        return column.quality is None and column.units is None and converted is None

    def _long(self, rows: Iterator[Row]) -> Iterator[FileReading]:
        layout = self._layout
        ((time_column, (column,)),) = layout.groups.items()
        assert layout.tag is not None
        for number, cells in rows:
            spelling = text_of(cells[layout.tag])
            tag = self._tags.find(spelling)
            if tag and tag != spelling and len(self._respelled) < _RESPELLINGS:
                self._respelled[spelling] = tag
            if not spelling:
                if found := next(filter(text_of, cells), None):
                    self._tally.skip("rows with no tag", number, quoted(found))
            elif tag is None:
                if not self._is_header(cells, number):
                    self._tally.skip(UNKNOWN_TAG, number, quoted(spelling))
            elif layout.plant is not None and not self._plants.admits(self._plant_name(cells)):
                self._plants.skip(self._plant_name(cells), number)
            elif (time := self._time(time_column, cells, number, tag)) is not None and (
                reading := self._reading(tag, time, column, cells, number)
            ):
                yield reading

    def _plant_name(self, cells: Sequence[Cell]) -> str:
        return "" if self._layout.plant is None else text_of(cells[self._layout.plant])

    def _plant_names(self) -> Iterator[str]:
        return (self._plant_name(cells) for _, cells, _ in self._tagged_rows())

    def _time(
        self, column: TimeColumn, cells: Sequence[Cell], number: int, series: Hashable
    ) -> float | None:
        cell = column.cell(cells)
        try:
            return self._clock.seconds(cell, number, series)
        except BadTime as reason:
            if text_of(cell):
                if not self._is_header(cells, number):
                    self._tally.skip(str(reason), number, quoted(cell))
            elif found := next(
                filter(text_of, (cells[c.index] for c in self._layout.groups[column])), None
            ):
                self._tally.skip("rows with no time", number, quoted(found))
            return None

    def _is_header(self, cells: Sequence[Cell], number: int) -> bool:
        """Exports that were joined end to end repeat their header."""
        header = [fold(name) for name in self._layout.header]
        found = [fold(text_of(cell)) for cell in cells[: self._width]]
        time = header[self._main_time.index]
        if found != header and time and time in found:
            raise self._second_header(number)
        return found == header

    def _renames(self, cells: Sequence[Cell]) -> bool:
        """Tell other tags or units, in a row without a time, from a remark or a repeated title."""
        texts = tuple(text_of(cells[column.index]) for column in self._layout.values)
        words = [text for text in texts if text.lower() not in _NO_VALUE and not state_word(text)]
        return (
            len(words) >= min(len(texts), 2)
            and all(kind_of(word) == "text" and word.strip("-=_*#") for word in words)
            and tuple(map(fold, texts)) not in self._layout.headings
        )

    def _second_header(self, number: int) -> InputError:
        return self._tally.error(
            "a second header, with other columns or units than the first. Split the file here, "
            "or make both parts alike. If this row is only a remark, remove it.",
            number,
        )

    def _reading(
        self, tag: str, time: float, column: ValueColumn, cells: Sequence[Cell], row: int
    ) -> FileReading | None:
        quality: Quality | None = "good"
        if column.quality is not None:
            quality = self._qualities.read(text_of(cells[column.quality]))
        if quality is None:
            reason = "qualities that are not known (see --quality ignore)"
            self._tally.skip(reason, row, quoted(cells[column.quality or 0]))
            return None
        if (doubt := self._layout.doubt) is not None and quality == "good":
            quality = "uncertain" if is_raised(text_of(cells[doubt])) else quality
        cell = cells[column.index]
        unit = column.unit if column.units is None else text_of(cells[column.units])
        try:
            value: float | None = self._numbers.quick(cell)
        except (ValueError, TypeError):
            text = text_of(cell)
            if quality == "good" and text.lower() in _NO_VALUE:
                if text:
                    self._tally.skip("cells that say there is no value", row, quoted(text))
                return None
            value = self._numbers.read(text, row)
            if value is None and (amount := split_amount(text)) and is_unit(amount[1]):
                value, unit = self._numbers.read(amount[0], row), amount[1]
        if value is None:
            if quality == "good" and not _STATE.fullmatch(text):
                self._tally.skip("values that are not numbers", row, quoted(text))
                return None
            value, quality = math.nan, (state_word(text) or "bad") if quality == "good" else quality
        elif unit and (converted := self._units.conversion(tag, unit, row)):
            value = value * converted[0] + converted[1]
        return FileReading(tag, time, value, quality, None, row)

    def _tagged_rows(self) -> Iterator[tuple[int, Sequence[Cell], str]]:
        """Go through the table again. In a long one, keep to the rows of the plant's tags."""
        for number, cells in self._body():
            if self._sheet.delimiter and any(map(text_of, cells[self._width :])):
                continue
            cells = self._padded(cells)
            if self._layout.tag is None:
                yield number, cells, ""
            elif tag := self._tags.find(text_of(cells[self._layout.tag])):
                yield number, cells, tag

    def _used_rows(self) -> Iterator[tuple[int, Sequence[Cell], str]]:
        return (row for row in self._tagged_rows() if self._plants.admits(self._plant_name(row[1])))

    def _cells(self, indices: list[int]) -> Iterator[Cell]:
        return (cells[index] for _, cells, _ in self._used_rows() for index in indices)

    def _time_cells(self) -> Iterator[tuple[int, Hashable, Cell]]:
        for number, cells, tag in self._used_rows():
            for column in self._layout.groups:
                yield number, tag or column.index, column.cell(cells)
