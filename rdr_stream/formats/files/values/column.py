"""A block's column of values, with their qualities and units.

Plain numbers are converted all at once. Any other text is looked at once for each tag that has it.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Codes, Floats, Ints
from rdr_stream.engine.reading import QUALITIES
from rdr_stream.formats.files.body import Body
from rdr_stream.formats.files.layout.columns import ValueColumn
from rdr_stream.formats.files.layout.names import Tags
from rdr_stream.formats.files.options import FileOptions, QualityCodes
from rdr_stream.formats.files.sheets.sheet import Block, firsts, plain
from rdr_stream.formats.files.tally import Tally
from rdr_stream.formats.files.values.numerals import MarkFound, NumberReader, split_amount
from rdr_stream.formats.files.values.quality_column import QualityReader, is_raised
from rdr_stream.formats.files.values.stated_units import StatedUnits, is_unit
from rdr_stream.formats.quality import state_word, switch_word

SKIPPED = -1
"""In place of a quality, where a cell gives no reading."""
NO_VALUE = frozenset(
    ("", "-", "--", "---", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "nat", "\\n")
)

_GOOD, _UNCERTAIN = QUALITIES.index("good"), QUALITIES.index("uncertain")
# A historian's own states are words that nobody can list, at times behind a code in brackets.
_STATE = re.compile(r"(?:\[-?\d+\].*|#[A-Z/0]+[!?]|\D+)", re.DOTALL)
_REASONS = ("", "cells that say there is no value", "values that are not numbers")
_NAN = ("nan", "-nan")
_VOTERS = 2000


class _Meaning(NamedTuple):
    value: float = math.nan
    quality: int = _GOOD
    """What the cell makes of a reading that is otherwise good."""
    reason: int = 0
    unit: str = ""


class ValueReader:
    def __init__(
        self, body: Body, tags: Tags, units: StatedUnits, options: FileOptions, tally: Tally
    ) -> None:
        self._body = body
        self._layout = layout = body.layout
        self._tags = tags
        self._units = units
        self._tally = tally
        if options.quality is QualityCodes.IGNORE:
            layout.doubt = None
            for column in layout.values:
                column.quality = None
        self._numbers = NumberReader(options.decimal, body.delimiter, self._number_cells, tally)
        rated = sorted({c.quality for c in layout.values if c.quality is not None})
        self._qualities = QualityReader(
            options.quality,
            [layout.header[n] for n in rated],
            lambda: (text for b, _ in body.used() for n in rated for text in b.texts(n)[0]),
            tally,
        )
        for column in layout.values if layout.tag is None else ():
            units.conversion(column.tag, column.unit, layout.header_row)

    def read(
        self, block: Block, column: ValueColumn, tags: Ints, wanted: Bools | None
    ) -> tuple[Floats, Codes]:
        """Return each row's value in its sensor's unit, and its quality or SKIPPED."""
        qualities = self._rated(block, column, wanted)
        while True:
            try:
                values, places, meanings, codes = self._parsed(block, column, tags, qualities)
                break
            except MarkFound:
                continue
        if places.size:
            value, quality, reason = (np.array([m[n] for m in meanings])[codes] for n in range(3))
            values = values.copy()
            values[places] = value
            good = qualities[places] == _GOOD
            qualities[places[good]] = quality[good]
            for code in sorted(set(reason[good & (reason > 0)].tolist())):
                skipped = places[good & (reason == code)]
                texts = block.texts(column.index, skipped)
                self._tally.skip_each(_REASONS[code], block.rows[skipped], *texts)
        if column.units is None and not any(meaning.unit for meaning in meanings):
            if not column.unit:
                return values, qualities
            if column.tag:
                both = self._units.conversion(column.tag, column.unit, self._layout.header_row)
                return values * both[0] + both[1] if both else values, qualities
        units, which = [column.unit], np.zeros(len(values), np.int64)
        if column.units is not None:
            units, which = block.texts(column.units)
        if (own := np.array([bool(m.unit) for m in meanings], bool)[codes]).any():
            spelled, each = np.unique([m.unit for m in meanings], return_inverse=True)
            which[places[own]] = len(units) + each[codes[own]]
            units += spelled.tolist()
        read = np.flatnonzero((qualities != SKIPPED) & ~np.isnan(values))
        first, pairs = firsts(which[read] * len(self._tags.known) + tags[read])
        conversions = [
            self._units.conversion(self._tags.name(tags[n]), units[which[n]], block.rows.item(n))
            for n in read[first].tolist()
        ]
        if any(conversions):
            scales, offsets = np.array([both or (1.0, 0.0) for both in conversions])[pairs].T
            values = values.copy()
            values[read] = values[read] * scales + offsets
        return values, qualities

    def finish(self) -> None:
        self._numbers.finish()

    def _rated(self, block: Block, column: ValueColumn, wanted: Bools | None) -> Codes:
        qualities = np.zeros(block.rows.size, np.int8)
        if wanted is not None:
            qualities[~wanted] = SKIPPED
        if column.quality is not None:
            places = np.flatnonzero(qualities == _GOOD)
            texts, codes = block.texts(column.quality, None if wanted is None else places)
            words = map(self._qualities.read, texts)
            rated = np.array([QUALITIES.index(w) if w else SKIPPED for w in words], np.int8)[codes]
            qualities[places] = rated
            reason, unknown = (
                "qualities that are not known (see --quality ignore)",
                rated == SKIPPED,
            )
            self._tally.skip_each(reason, block.rows[places[unknown]], texts, codes[unknown])
        if self._layout.doubt is not None:
            flags, codes = block.texts(self._layout.doubt)
            raised = np.array(list(map(is_raised, flags)), bool)[codes]
            qualities[raised & (qualities == _GOOD)] = _UNCERTAIN
        return qualities

    def _parsed(
        self, block: Block, column: ValueColumn, tags: Ints, qualities: Codes
    ) -> tuple[Floats, Ints, list[_Meaning], Ints]:
        """Return the plain numbers, the places of the other cells, and which meaning each has."""
        values = block.numbers(column.index, self._numbers.mark)
        if (other := self._numbers.other_tags) and (differ := np.isin(tags, list(other))).any():
            values = np.where(differ, block.numbers(column.index, self._numbers.other_mark), values)
        places = np.flatnonzero(~np.isfinite(values) & (qualities != SKIPPED))
        if not places.size:
            return values, places, [], places
        texts, codes = block.texts(column.index, places)
        first, pairs = firsts(codes * len(self._tags.known) + tags[places])
        cells = (codes[first], tags[places[first]], block.rows[places[first]])
        found = zip(*(each.tolist() for each in cells), strict=True)
        since = block.rows.item(0)
        meanings = [self._meaning(texts[n], tag, row, since) for n, tag, row in found]
        return values, places, meanings, pairs

    def _meaning(self, text: str, tag: int, row: int, since: int) -> _Meaning:
        # A wide table needs something in each cell, and numerical programs fill in NaN.
        if text.lower() in NO_VALUE or (self._layout.tag is None and text.lower() in _NAN):
            return _Meaning(quality=SKIPPED, reason=1 if text else 0)
        if (on := switch_word(text)) is not None:
            if self._tags.open:
                # Without a plant, only the rest of its readings tell a signal from a sensor.
                self._tags.signals.add(self._tags.name(tag))
            elif self._tags.name(tag) in self._tags.signals:
                return _Meaning(on)
        value = plain(text, self._numbers.mark_of(tag))
        if value is not None or (value := self._numbers.read(text, tag, row, since)) is not None:
            return _Meaning(value)
        amount = split_amount(text)
        if amount and is_unit(amount[1]):
            value = self._numbers.read(amount[0], tag, row, since)
            if value is not None:
                return _Meaning(value, unit=amount[1])
        if _STATE.fullmatch(text):
            return _Meaning(quality=QUALITIES.index(state_word(text) or "bad"))
        return _Meaning(quality=SKIPPED, reason=2)

    def _number_cells(self, tag: int | None) -> Iterator[tuple[int, str]]:
        """Yield the cells of text, of all tags or of one, each with its row."""
        columns = self._layout.values
        if tag is not None and self._layout.tag is None:
            columns = [column for column in columns if column.tag == self._tags.name(tag)]
        step = max(_VOTERS // len(columns), 1)
        for block, tags in self._body.used():
            whole = tags is None or tag is None
            places = np.arange(block.rows.size) if whole else np.flatnonzero(tags == tag)
            for start in range(0, len(places), step):
                some = places[start : start + step]
                rows = block.rows[some].tolist()
                for column in columns:
                    cells = zip(rows, block.cells(column.index, some), strict=True)
                    yield from ((row, cell) for row, cell in cells if isinstance(cell, str))
