"""Cells in Arrow's columns, and the splitting of regular text into them.

Importing this takes a quarter of a second, so nothing does until it is needed.
"""

import csv
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rdr_stream.arrays import Floats, Ints
from rdr_stream.formats.files.arrow_arrays import to_arrow, to_numpy
from rdr_stream.formats.files.options import DecimalMark
from rdr_stream.formats.files.sheets.sheet import (
    Cell,
    text_of,
)

_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?$"
_STAMP = r"^([^:]*[ T_])?([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d([.,]\d+)?)?([^\d:.,].*)?$"
_WORTH = (
    600 * 10**6,
    60 * 10**6,
    None,
    10**7,
    10**6,
    None,
    10**5,
    10**4,
    1000,
    100,
    10,
    1,
    0,
    0,
    0,
)
"""In microseconds, of each digit after the hour in 13:05:07.123456789. None stands for a mark."""
_HOUR = 3_600_000_000


class ArrowBlock:
    def __init__(self, rows: Ints, columns: Sequence[Any]) -> None:
        self.rows = rows
        self._columns = columns

    def take(self, places: Ints) -> "ArrowBlock":
        indices = to_arrow(places)
        return ArrowBlock(self.rows[places], [column.take(indices) for column in self._columns])

    def cells(self, column: int, places: Ints) -> list[Cell]:
        return self._columns[column].take(to_arrow(places)).to_pylist()

    def texts(self, column: int, places: Ints | None = None) -> tuple[list[str], Ints]:
        cells = self._columns[column]
        distinct, codes = _distinct(cells if places is None else cells.take(to_arrow(places)))
        return list(map(text_of, distinct.to_pylist())), codes

    def numbers(self, column: int, mark: DecimalMark | None) -> Floats:
        cells, kind = self._columns[column], self._columns[column].type
        if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return _floats(cells)
        if pa.types.is_decimal(kind):
            return _floats(cells.cast(pa.string()))
        if not pa.types.is_string(kind):
            return np.full(len(cells), np.nan)
        if mark is not DecimalMark.POINT:
            cells = _without_points(cells, mark)
        try:
            numbers = _floats(cells)
        except pa.ArrowInvalid:
            cells = pc.ascii_trim_whitespace(cells)
            fit = pc.match_substring_regex(cells, _NUMBER)
            numbers = np.full(len(cells), np.nan)
            numbers[to_numpy(fit, np.bool_)] = _floats(cells.filter(fit))
        return numbers

    def hours(self, column: int) -> tuple[Ints, Ints]:
        cells = self._columns[column]
        if pa.types.is_timestamp(cells.type) and not cells.null_count:
            return np.divmod(to_numpy(cells, np.int64), _HOUR)
        if pa.types.is_string(cells.type) and (found := _hours_of_texts(cells)):
            return found
        return _distinct(cells)[1], np.zeros(len(cells), np.int64)


def _hours_of_texts(cells: Any) -> tuple[Ints, Ints] | None:
    """Take the minutes and seconds out of each stamp, and see which are then the same."""
    distinct, codes = _distinct(cells)
    fit = np.flatnonzero(to_numpy(pc.match_substring_regex(distinct, _STAMP), np.bool_))
    if not fit.size:
        return None
    starts, text = _bytes(distinct)
    letters = np.frombuffer(text + bytes(16), np.uint8).copy()
    colons = to_numpy(pc.find_substring(distinct.take(to_arrow(fit)), ":"), np.int32) + starts[fit]
    ends, past = starts[fit + 1], np.zeros(len(distinct), np.int64)
    going = np.ones(fit.size, bool)
    for step, worth in enumerate(_WORTH, 1):
        places = colons + step
        found = letters[places]
        going &= places < ends
        if worth is None:
            going &= np.isin(found, list(b":" if step == 3 else b".,"))
        else:
            going &= found - ord("0") < 10
            past[fit] += going * (found.astype(np.int64) - ord("0")) * worth
            letters[places[going]] = ord("0")
        if not going.any():
            break
    return _distinct(_respelled(distinct, starts, letters))[1][codes], past[codes]


def _distinct(cells: Any) -> tuple[Any, Ints]:
    encoded = cells.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, to_numpy(encoded.indices, np.int32).astype(np.int64)


def _floats(cells: Any) -> Floats:
    return to_numpy(cells.cast(pa.float64(), safe=False), np.float64)


def _without_points(cells: Any, mark: DecimalMark | None) -> Any:
    """Make a cell with a point no number, and turn a decimal comma into a point."""
    starts, text = _bytes(cells)
    return _respelled(
        cells, starts, text.translate(bytes.maketrans(b".,", b"?." if mark else b"?,"))
    )


def _bytes(cells: Any) -> tuple[Any, bytes]:
    """Return where each cell's text starts and the last one ends, and all the texts in a row."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return starts - starts[0], data[starts[0] : starts[-1]].to_pybytes() if data else b""


def _respelled(cells: Any, starts: Any, text: Any) -> Any:
    """Return the cells with other letters in the same places."""
    offsets = np.concatenate([np.zeros(cells.offset, np.int32), starts])
    buffers = [cells.buffers()[0], pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers, offset=cells.offset)


def split_text(text: str, delimiter: str, lines: range, width: int) -> ArrowBlock | None:
    """Split whole lines as `csv` would, or return None unless each is one row of this width."""
    if '"' in text:
        last = text[text.rfind("\n", 0, -1) + 1 :]
        # Only `csv` sees a quote after a space as one, and finds where an open one ends.
        if ' "' in text or len(last) > csv.field_size_limit():
            return None
        if any("\n" in cell for cell in next(csv.reader([last], delimiter=delimiter), ())):
            return None
    # Each row may end in more delimiters than the header.
    first = text[: text.find("\n")]
    spare = first.endswith(delimiter) and '"' not in first
    names = list(map(str, range(max(width, first.count(delimiter) + 1 if spare else 0))))
    data = text.encode(errors="replace")
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    if len(table) != len(lines) or any(c.null_count < len(c) for c in columns[width:]):
        return None
    return ArrowBlock(np.arange(lines.start, lines.stop), columns[:width])
