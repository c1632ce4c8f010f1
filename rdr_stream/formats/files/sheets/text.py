"""Delimited text. Arrow splits the stretches of it that are regular, and `csv` the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice

from rdr_stream.formats.files.sheets.sheet import (
    FEWEST_ROWS,
    MAX_COLUMNS,
    TOO_WIDE,
    Block,
    Row,
    Sheet,
)
from rdr_stream.formats.files.source import Source
from rdr_stream.formats.files.tally import Tally, quoted

STRETCH = 1 << 20
"""Characters that are split at a time."""
SHORT = 1 << 18
"""A table of fewer characters is read sooner than Arrow is imported."""

_HEAD_CHARACTERS = 20_000_000
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_DAY_AND_CLOCK = re.compile(
    r"(?<![^ ])(date +time|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} +\d\d?:[\d:.,]+(?: [AP]M)?)(?!\S)",
    re.IGNORECASE,
)
_ONE_CELL = re.compile(r'"((?:[^"]++|"")*+)"\s*')


def text_sheets(source: Source, tally: Tally) -> list[Sheet]:
    """Return the file split at each delimiter that it may have, the likeliest first."""
    head = _first_lines(source, tally)
    # A spreadsheet that took each row for one cell saves it in quotes, delimiters and all.
    wrapped = not any(_evenness(head, delimiter) for delimiter in "\t;,|")
    head = list(map(_unquoted, head)) if wrapped else head
    hint = re.fullmatch(r'"?sep=(.)"? *\n', head[0], re.IGNORECASE) if head else None
    evenness = {delimiter: _evenness(head, delimiter) for delimiter in "\t;,|"}
    likely = sorted(filter(evenness.get, evenness), key=lambda d: -evenness[d])
    # With spaces between the columns, a comma can only be a decimal one.
    if not likely or (likely == [","] and not re.search(r"\D,|,\D", "".join(head[-3:]))):
        likely.append(" ")

    def rows(delimiter: str) -> Iterator[Row]:
        lines = map(_unquoted, source.lines()) if wrapped else source.lines()
        if delimiter == " ":
            lines = (_DAY_AND_CLOCK.sub(r'"\1"', line).strip() + "\n" for line in lines)
        return _split(lines, delimiter, tally)

    return [
        Sheet(
            f"text with {_DELIMITERS.get(delimiter, quoted(delimiter))}",
            partial(rows, delimiter),
            delimiter,
            None if wrapped or delimiter == " " else partial(_parts, source, delimiter, tally),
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


def _parts(
    source: Source, delimiter: str, tally: Tally, first_row: int, width: int
) -> Iterator[Block | list[Row]]:
    with source.text() as text:
        # The rows above the readings are split too, since a cell there may have several lines.
        above = _split(text, delimiter, tally, until=lambda line: line >= first_row)
        for _ in above if first_row > 1 else ():
            pass
        size = max(STRETCH, 8 * FEWEST_ROWS * width)
        number = start = text.line
        while stretch := text.stretch(size):
            block = None
            if number > start or len(stretch) >= SHORT:
                from rdr_stream.formats.files.sheets.arrow import split_text

                block = split_text(stretch, delimiter, range(number, text.line), width)
            if block is None:
                # A cell of several lines may go on past the end of the stretch.
                lines = chain(io.StringIO(stretch), text)
                rows = _split(lines, delimiter, tally, (number, width), text.line.__le__)
                yield list(rows)
            else:
                yield block
            number = text.line


def _split(
    lines: Iterable[str],
    delimiter: str,
    tally: Tally,
    start: tuple[int, int] = (1, 2),
    until: Callable[[int], bool] = lambda line: False,
) -> Iterator[Row]:
    """`start` is the first line's number and the width of the row before it."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    unclosed = 'a quotation mark (") is opened and not closed. Close or remove it.'
    number, width = start
    try:
        for cells in reader:
            following = start[0] + reader.line_num
            if following > number + 1 and _swallows_rows(cells, delimiter, width):
                raise tally.error(unclosed, number)
            yield number, cells
            number, width = following, len(cells) or width
            if until(number):
                break
    except csv.Error as error:
        several = start[0] + reader.line_num > number + 1
        raise tally.error(unclosed if several else f"this is no table ({error}).", number) from None


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Tell a stray quote, which takes whole rows into one cell, from a remark of several lines."""
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= max(width - 1, 1) for line in inner)
