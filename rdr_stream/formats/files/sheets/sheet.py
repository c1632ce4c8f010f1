"""Rows of cells from delimited text, workbooks and Parquet files."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from rdr_stream.errors import InputError, did_you_mean
from rdr_stream.formats.files.source import Source
from rdr_stream.formats.files.tally import Tally, listed, printable, quoted

Cell = Any
"""Text, or in a typed file also None, a number, a bool, a datetime, a date or a time."""
Row = tuple[int, Sequence[Cell]]
"""A row's number as an editor shows it, and its cells."""

MAX_COLUMNS = 500_000
"""Room for a value and a quality of each of the 200,000 tags that a plant may have."""
TOO_WIDE = (
    f"the table has more than {MAX_COLUMNS:,} columns, which is the limit. Times must run down "
    "the rows. Export only the plant's tags, or a row for each reading: time,tag,value."
)

_HEAD_CHARACTERS = 20_000_000
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_DAY_AND_CLOCK = re.compile(
    r"(?<![^ ])(date +time|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:[\d:.,]+(?: [AP]M)?)(?!\S)",
    re.IGNORECASE,
)
_ONE_CELL = re.compile(r'"((?:[^"]++|"")*+)"\s*')
_PARQUET_CELLS = 100_000


@dataclass(frozen=True, slots=True)
class Sheet:
    """One way to see a file as a table. Each call of `rows` starts from the top."""

    form: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None


def text_of(cell: Cell) -> str:
    return "" if cell is None else str(cell).strip().rstrip("\0")


def text_sheets(source: Source, tally: Tally) -> list[Sheet]:
    """Return the file split at each delimiter that it may have, the likeliest first."""
    lines = source.lines
    head = _first_lines(source, tally)
    # A spreadsheet that took each row for one cell saves it in quotes, delimiters and all.
    if not any(_evenness(head, delimiter) for delimiter in "\t;,|"):
        head, lines = list(map(_unquoted, head)), lambda: map(_unquoted, source.lines())
    hint = re.fullmatch(r'"?sep=(.)"? *\n', head[0], re.IGNORECASE) if head else None
    evenness = {delimiter: _evenness(head, delimiter) for delimiter in "\t;,|"}
    likely = sorted(filter(evenness.get, evenness), key=lambda d: -evenness[d])
    # With spaces between the columns, a comma can only be a decimal one.
    if not likely or (likely == [","] and not re.search(r"\D,|,\D", "".join(head[-3:]))):
        likely.append(" ")
    return [
        Sheet(
            f"text with {_DELIMITERS.get(delimiter, quoted(delimiter))}",
            partial(_text_rows, lines, delimiter, tally),
            delimiter,
        )
        for delimiter in ([hint[1]] if hint and hint[1] in ":^~" else likely)
    ]


def _first_lines(source: Source, tally: Tally) -> list[str]:
    head: list[str] = []
    for line in islice(source.lines(), 200):
        head.append(line)
        if len(line) > MAX_COLUMNS and max(map(line.count, "\t;,|")) >= MAX_COLUMNS:
            raise tally.error(TOO_WIDE, len(head))
        if sum(map(len, head)) > _HEAD_CHARACTERS:
            break
    return head


def _unquoted(line: str) -> str:
    match = _ONE_CELL.fullmatch(line)
    return match[1].replace('""', '"') + "\n" if match else line


def _evenness(lines: list[str], delimiter: str) -> int:
    """Count the lines that share the most common number of delimiters outside quotes."""
    widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
    return max((count for width, count in widths.items() if width), default=0)


def _text_rows(text: Callable[[], Iterator[str]], delimiter: str, tally: Tally) -> Iterator[Row]:
    lines = text()
    if delimiter == " ":
        lines = (_DAY_AND_CLOCK.sub(r'"\1"', line).strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    unclosed = 'a quotation mark (") is opened and not closed. Close or remove it.'
    number, width = 1, 2
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, delimiter, width):
                raise tally.error(unclosed, number)
            yield number, cells
            number, width = reader.line_num + 1, len(cells) or width
    except csv.Error as error:
        cause = unclosed if reader.line_num > number else f"this is no table ({error})."
        raise tally.error(cause, number) from None


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Tell a stray quote, which takes whole rows into one cell, from a remark of several lines."""
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= max(width - 1, 1) for line in inner)


@contextmanager
def _library_errors(tally: Tally, kind: str) -> Iterator[None]:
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


@contextmanager
def _workbook(source: Source, tally: Tally) -> Iterator[Any]:
    import openpyxl

    # Its warnings are about styles and extensions, which do not touch the values.
    warnings.filterwarnings("ignore", module="openpyxl")
    with (
        source.binary() as stream,
        _library_errors(tally, "an xlsx workbook or a zip archive of one file"),
    ):
        yield openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)


def workbook_sheets(source: Source, wanted: str | None, tally: Tally) -> list[Sheet]:
    def rows(title: str) -> Iterator[Row]:
        with _workbook(source, tally) as book:
            # Some exporters state a wrong size, which would cut the table short.
            book[title].reset_dimensions()
            yield from enumerate(book[title].iter_rows(values_only=True), 1)

    with _workbook(source, tally) as book:
        states = {sheet.title: sheet.sheet_state for sheet in book.worksheets}
    if wanted is not None and wanted not in states:
        raise tally.error(
            f"--sheet: there is no sheet {quoted(wanted)} among {listed(list(states))}"
            + printable(did_you_mean(wanted, states))
        )
    titles = [wanted] if wanted else [title for title in states if states[title] == "visible"]
    return [Sheet(f"sheet {quoted(title)}", partial(rows, title)) for title in titles or states]


def import_pyarrow(name: str) -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{name}: Parquet needs pyarrow. Install it: pip install 'rdr-stream[parquet]'"
        ) from None
    return pyarrow


def parquet_sheet(source: Source, tally: Tally) -> Sheet:
    arrow = import_pyarrow(tally.name)

    def cells(column: Any) -> list[Cell]:
        if arrow.types.is_timestamp(column.type):
            # A datetime holds no nanoseconds, and in UTC no hour comes twice.
            zone = "UTC" if column.type.tz else None
            column = column.cast(arrow.timestamp("us", zone), safe=False)
        return column.to_pylist()

    def rows() -> Iterator[Row]:
        with source.binary() as stream, _library_errors(tally, "Parquet"):
            file = arrow.parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
            names = file.schema_arrow.names
            yield 0, names
            batches = file.iter_batches(max(_PARQUET_CELLS // len(names), 100), use_threads=False)
            yield from enumerate(
                (row for batch in batches for row in zip(*map(cells, batch.columns), strict=True)),
                1,
            )

    return Sheet("Parquet", rows)
