"""A long or a wide table as readings, a block of rows at a time."""

from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from rdr_stream.arrays import Ints
from rdr_stream.errors import InputError
from rdr_stream.formats.files.body import Body
from rdr_stream.formats.files.layout.columns import Layout, ValueColumn
from rdr_stream.formats.files.layout.names import Tags, fold
from rdr_stream.formats.files.layout.time_columns import TimeColumn, kind_of
from rdr_stream.formats.files.options import FileOptions
from rdr_stream.formats.files.ordering import FileReadings, joined
from rdr_stream.formats.files.sheets.sheet import Block, Cell, Sheet, text_of, whole_rows
from rdr_stream.formats.files.tally import OTHER_PLANT, UNKNOWN_TAG, Tally, listed, quoted
from rdr_stream.formats.files.times.clock import Clock
from rdr_stream.formats.files.times.column import landmarks, read_times, time_cells
from rdr_stream.formats.files.values.column import NO_VALUE, SKIPPED, ValueReader
from rdr_stream.formats.files.values.stated_units import StatedUnits
from rdr_stream.formats.quality import state_word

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
        self._layout = layout
        self._tags = tags
        self._tally = tally
        self._body = Body(sheet, layout, tags, plant, tally)
        self._values = ValueReader(self._body, tags, units, options, tally)
        self._main_time = next(iter(layout.groups))
        hint, typed = self._main_time.hint, not sheet.delimiter
        self._clock = Clock(options, self._time_cells, tally, hint, layout.start, typed)
        self._renamed: int | None = None
        """A row without a time that looks like another header, should readings follow it."""
        self._respelled = {
            layout.header[c.index]: c.tag
            for c in layout.values
            if not " ".join(layout.header[c.index].split()).startswith(" ".join(c.tag.split()))
        }

    def readings(self) -> Iterator[FileReadings]:
        for block in self._body.blocks(self._tally):
            tags = None
            if self._layout.tag is not None:
                block, tags = self._tagged(block, self._layout.tag)
            parts = [self._group(block, time, tags) for time in self._layout.groups]
            part = joined(parts)
            yield part.take(np.argsort(part.rows, kind="stable")) if len(parts) > 1 else part
        self._values.finish()
        self._tally.sort_skips()
        if respelled := [f"{spelling} as {tag}" for spelling, tag in self._respelled.items()]:
            self._tally.note(f"taken as the plant's tags: {listed(respelled)}")

    def _tagged(self, block: Block, column: int) -> tuple[Block, Ints]:
        """Keep to the rows of this plant's tags, and return the number of each one's tag."""
        spellings, codes = block.texts(column)
        found = list(map(self._tags.find, spellings))
        for spelling, tag in zip(spellings, found, strict=True):
            if tag and tag != spelling and len(self._respelled) < _RESPELLINGS:
                self._respelled[spelling] = tag
        tags = np.array([self._tags.number(tag) if tag else -1 for tag in found], np.int64)[codes]
        if (tags < 0).any():
            self._skip_untagged(block, np.flatnonzero(tags < 0), column)
        foreign = np.flatnonzero(self._body.foreign(block, tags >= 0))
        if foreign.size and self._layout.plant is not None:
            names, codes = block.texts(self._layout.plant, foreign)
            self._tally.skip_each(OTHER_PLANT, block.rows[foreign], names, codes)
            tags[foreign] = -1
        used = np.flatnonzero(tags >= 0)
        return (block, tags) if used.size == tags.size else (block.take(used), tags[used])

    def _skip_untagged(self, block: Block, places: Ints, column: int) -> None:
        spellings, codes = block.texts(column, places)
        headings = {"", *map(fold, self._layout.header)}
        doubtful = np.array([fold(spelling) in headings for spelling in spellings])[codes]
        rows = block.rows[places]
        self._tally.skip_each(UNKNOWN_TAG, rows[~doubtful], spellings, codes[~doubtful])
        looked_at = whole_rows(block, places[doubtful], range(len(self._layout.header)))
        for number, cells in zip(rows[doubtful].tolist(), looked_at, strict=True):
            if text_of(cells[column]):
                if not self._is_header(cells, number):
                    self._tally.skip(UNKNOWN_TAG, number, quoted(cells[column]))
            elif found := next(filter(text_of, cells), None):
                self._tally.skip("rows with no tag", number, quoted(found))

    def _group(self, block: Block, time: TimeColumn, tags: Ints | None) -> FileReadings:
        """Read the columns of values that go by one column of times, row after row."""
        columns = self._layout.groups[time]
        times, reasons = read_times(block, time, self._clock, tags)
        rows = block.rows
        if reasons:
            self._skip_untimed(block, time, reasons)
        timed = ~np.isnan(times)
        if self._renamed and (rows[timed] > self._renamed).any():
            raise self._second_header(self._renamed)
        shape = len(rows), len(columns)
        values, qualities = np.empty(shape[::-1]), np.empty(shape[::-1], np.int8)
        numbers = self._numbers(columns) if tags is None else tags[:, None]
        numbers = np.broadcast_to(numbers, shape)
        wanted = timed if reasons else None
        for n, column in enumerate(columns):
            values[n], qualities[n] = self._values.read(block, column, numbers[:, n], wanted)
        part = FileReadings(
            numbers.ravel(),
            times.repeat(len(columns)),
            values.T.ravel(),
            qualities.T.ravel(),
            rows.repeat(len(columns)),
        )
        return part.take(part.qualities != SKIPPED) if (qualities == SKIPPED).any() else part

    def _numbers(self, columns: list[ValueColumn]) -> Ints:
        return np.array([self._tags.number(column.tag) for column in columns])

    def _skip_untimed(self, block: Block, time: TimeColumn, reasons: dict[int, str]) -> None:
        places = np.array(sorted(reasons))
        own = [column.index for column in self._layout.groups[time]]
        cells = zip(time_cells(block, time, places), whole_rows(block, places, own), strict=True)
        may_rename = time is self._main_time and self._layout.tag is None
        closer = []
        for place, (cell, values) in zip(places.tolist(), cells, strict=True):
            found = next(filter(text_of, values), None)
            if text_of(cell) or (may_rename and found):
                closer.append((place, cell))
            if found and not text_of(cell):
                self._tally.skip("rows with no time", int(block.rows[place]), quoted(found))
        if not closer:
            return
        places = np.array([place for place, _ in closer])
        rows = whole_rows(block, places, range(len(self._layout.header)))
        for (place, cell), row in zip(closer, rows, strict=True):
            number = int(block.rows[place])
            if text_of(cell) and not self._is_header(row, number):
                self._tally.skip(reasons[place], number, quoted(cell))
            if may_rename and self._renamed is None and self._renames(row):
                self._renamed = number

    def _is_header(self, cells: Sequence[Cell], number: int) -> bool:
        """Exports that were joined end to end repeat their header."""
        header = [fold(name) for name in self._layout.header]
        found = [fold(text_of(cell)) for cell in cells]
        time = header[self._main_time.index]
        if found != header and time and time in found:
            raise self._second_header(number)
        return found == header

    def _renames(self, cells: Sequence[Cell]) -> bool:
        """Tell other tags or units, in a row without a time, from a remark or a repeated title."""
        texts = tuple(text_of(cells[column.index]) for column in self._layout.values)
        words = [text for text in texts if text.lower() not in NO_VALUE and not state_word(text)]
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

    def _time_cells(
        self, whole: Callable[[Cell, int], bool]
    ) -> Iterator[tuple[int, Hashable, Cell]]:
        for block, tags in self._body.used():
            for time in self._layout.groups:
                places = landmarks(block, time, tags, whole)
                series = [time.index] * len(places) if tags is None else tags[places].tolist()
                cells = time_cells(block, time, places)
                yield from zip(block.rows[places].tolist(), series, cells, strict=True)
