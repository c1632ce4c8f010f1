"""The rows under a table's header, made as wide as it, as often as a doubt needs them."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from rdr_stream.arrays import Bools, Ints
from rdr_stream.formats.files.layout.columns import Layout
from rdr_stream.formats.files.layout.names import PlantFilter, Tags
from rdr_stream.formats.files.layout.time_columns import with_dates
from rdr_stream.formats.files.sheets.sheet import Block, Row, RowBlock, Sheet, text_of, whole_rows
from rdr_stream.formats.files.tally import Tally, quoted


class Body:
    def __init__(
        self, sheet: Sheet, layout: Layout, tags: Tags, plant: str | None, tally: Tally
    ) -> None:
        self.layout = layout
        self.delimiter = sheet.delimiter
        self._sheet = sheet
        self._tags = tags
        self._plants = PlantFilter(plant, self._plant_names, tally)
        self._width = len(layout.header)
        self._tally = tally

    def blocks(self, tally: Tally) -> Iterator[Block]:
        """Yield every row that fits the header, and tell `tally` of those that do not."""
        parts = self._sheet.parts(self.layout.first_row, self._width)
        blocks = (
            RowBlock(list(self._fitted(p, tally))) if isinstance(p, list) else p for p in parts
        )
        return self._dated(block for block in blocks if block.rows.size)

    def used(self) -> Iterator[tuple[Block, Ints | None]]:
        """Go through the table again. In a long one, keep to the plant's rows, with their tags."""
        for block, tags in self._tagged():
            if tags is None:
                yield block, None
            elif (places := np.flatnonzero((tags >= 0) & ~self.foreign(block, tags >= 0))).size:
                yield block.take(places), tags[places]

    def foreign(self, block: Block, among: Bools) -> Bools:
        """Tell which of these rows name another plant."""
        foreign = np.zeros_like(among)
        if self.layout.plant is not None:
            names, codes = block.texts(self.layout.plant, np.flatnonzero(among))
            foreign[among] = np.array([not self._plants.admits(name) for name in names])[codes]
        return foreign

    def _tagged(self) -> Iterator[tuple[Block, Ints | None]]:
        for block in self.blocks(Tally("")):
            if self.layout.tag is None:
                yield block, None
            else:
                spellings, codes = block.texts(self.layout.tag)
                found = map(self._tags.find, spellings)
                yield block, np.array([self._tags.number(t) if t else -1 for t in found])[codes]

    def _plant_names(self) -> Iterator[str]:
        for block, tags in self._tagged():
            assert tags is not None and self.layout.plant is not None
            yield from block.texts(self.layout.plant, np.flatnonzero(tags >= 0))[0]

    def _fitted(self, rows: list[Row], tally: Tally) -> Iterator[Row]:
        needed = max(column.index for column in self.layout.values)
        delimiter = self.delimiter
        for number, cells in rows:
            if len(cells) != self._width:
                # In text, a delimiter too many shifts every value after it under the wrong tag.
                if delimiter and any(map(text_of, cells[self._width :])):
                    reason = "rows with more cells than the header"
                    tally.skip(reason, number, quoted(delimiter.join(cells)))
                    continue
                if delimiter and 1 < len(cells) <= needed and any(map(text_of, cells)):
                    if delimiter == " ":
                        # Spaces do not show which cell is the missing one.
                        tally.skip("rows that lack a cell", number, quoted(" ".join(cells)))
                        continue
                    if not any(note.startswith("rows with fewer") for note in tally.notes):
                        tally.note(
                            f"rows with fewer cells than the header, first on line {number}, "
                            "were taken to lack their last cells"
                        )
                cells = [*cells, *[None] * (self._width - len(cells))]
            yield number, cells

    def _dated(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Fill in the dates of a table that shows the date only where it changes."""
        time = next(iter(self.layout.groups))
        last: list[Row] = []
        for block in blocks:
            if time.clock is not None:
                if "" in block.texts(time.index)[0]:
                    rows = [*last, *self._rows(block, np.arange(block.rows.size))]
                    filled = with_dates(rows, time, self._tally)
                    block = RowBlock(list(islice(filled, len(last), None)))
                dates, codes = block.texts(time.index)
                dated = np.flatnonzero(np.array(list(map(bool, dates)))[codes])
                last = self._rows(block, dated[-1:]) or last
            yield block

    def _rows(self, block: Block, places: Ints) -> list[Row]:
        cells = whole_rows(block, places, range(self._width))
        return list(zip(block.rows[places].tolist(), cells, strict=True))
