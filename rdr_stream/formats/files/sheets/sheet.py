"""A table's cells: row by row for finding its layout, and in blocks for reading it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import msgspec
import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.errors import InputError
from rdr_stream.formats.files.options import DecimalMark
from rdr_stream.formats.files.tally import Tally, printable

Cell = Any
"""Text, or in a typed file also None, a number, a bool, a datetime, a date or a time."""
Row = tuple[int, Sequence[Cell]]
"""A row's number as an editor shows it, and its cells."""

BLOCK_CELLS = 1 << 17
FEWEST_ROWS = 32
"""In a block, however wide the table: each column costs a few calls a block."""
MAX_COLUMNS = 500_000
"""Room for a value and a quality of each of the 200,000 tags that a plant may have."""
TOO_WIDE = (
    f"the table has more than {MAX_COLUMNS:,} columns, which is the limit. Times must run down "
    "the rows. Export only the plant's tags, or a row for each reading: time,tag,value."
)


class Block(Protocol):
    """Some rows of a table, all as wide as its header. A place is a row's index in the block."""

    @property
    def rows(self) -> Ints:
        """The number of each row."""

    def take(self, places: Ints) -> "Block": ...

    def cells(self, column: int, places: Ints) -> list[Cell]: ...

    def texts(self, column: int, places: Ints | None = None) -> tuple[list[str], Ints]:
        """Return the texts that occur, and which of them each cell has."""

    def numbers(self, column: int, mark: DecimalMark | None) -> Floats:
        """Return `plain` of each cell, or NaN for any that is left to a closer look."""

    def hours(self, column: int) -> tuple[Ints, Ints]:
        """Give one code to cells that differ at most in their minutes and seconds.

        Returns the codes, and those minutes and seconds in microseconds.
        """


class Sheet(msgspec.Struct, frozen=True):
    """One way to see a file as a table. Each call of `rows` or `parts` starts from the top."""

    form: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    columnar: Callable[[int, int], Iterator[Block | list[Row]]] | None = None

    def parts(self, first_row: int, width: int) -> Iterator[Block | list[Row]]:
        """Yield the rows from this one on: as blocks where all have this width, or else listed."""
        if self.columnar:
            return self.columnar(first_row, width)
        return in_lists((row for row in self.rows() if row[0] >= first_row), width)


def rows_a_block(width: int) -> int:
    return max(BLOCK_CELLS // max(width, 1), FEWEST_ROWS)


def in_lists(rows: Iterable[Row], width: int) -> Iterator[list[Row]]:
    part: list[Row] = []
    most = rows_a_block(width)
    for row in rows:
        part.append(row)
        if len(part) == most:
            yield part
            part = []
    if part:
        yield part


def text_of(cell: Cell) -> str:
    return "" if cell is None else str(cell).strip().rstrip("\0")


def plain(cell: Cell, mark: DecimalMark | None) -> float | None:
    """Read a number that has no grouping, and no decimal mark but this one."""
    if isinstance(cell, str) and mark is not DecimalMark.POINT:
        if "." in cell:
            return None
        cell = cell.replace(",", ".") if mark else cell
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        return None


class RowBlock:
    """Cells as Python has them: of a workbook, or of text that is short or irregular."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = np.array([number for number, _ in rows], np.int64)
        self._rows = rows

    def take(self, places: Ints) -> "RowBlock":
        return RowBlock([self._rows[place] for place in places.tolist()])

    def cells(self, column: int, places: Ints | None = None) -> list[Cell]:
        rows = self._rows if places is None else map(self._rows.__getitem__, places.tolist())
        return [cells[column] for _, cells in rows]

    def texts(self, column: int, places: Ints | None = None) -> tuple[list[str], Ints]:
        found: dict[str, int] = {}
        codes = [found.setdefault(text_of(c), len(found)) for c in self.cells(column, places)]
        return list(found), np.array(codes, np.int64)

    def numbers(self, column: int, mark: DecimalMark | None) -> Floats:
        numbers = (plain(cell, mark) for cell in self.cells(column))
        return np.array([math.nan if number is None else number for number in numbers])

    def hours(self, column: int) -> tuple[Ints, Ints]:
        return self.texts(column)[1], np.zeros_like(self.rows)


def whole_rows(block: Block, places: Ints, columns: Iterable[int]) -> Iterator[Sequence[Cell]]:
    return zip(*(block.cells(column, places) for column in columns), strict=True)


def firsts(codes: Ints) -> tuple[Ints, Ints]:
    """Return the first place of each code, in the order of these places, and each one's rank."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]


@contextmanager
def library_errors(tally: Tally, kind: str) -> Iterator[None]:
    # On a damaged file openpyxl and pyarrow raise errors of a dozen unrelated classes.
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise tally.error(
            f"cannot be read as {kind} ({printable(str(error)[:200])}). "
            "Export it again, or save it as CSV."
        ) from None
