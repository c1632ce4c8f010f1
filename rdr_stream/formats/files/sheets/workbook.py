"""The sheets of an xlsx workbook."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rdr_stream.errors import did_you_mean
from rdr_stream.formats.files.sheets.sheet import Row, Sheet, library_errors
from rdr_stream.formats.files.source import Source
from rdr_stream.formats.files.tally import Tally, listed, printable, quoted


@contextmanager
def _workbook(source: Source, tally: Tally) -> Iterator[Any]:
    import openpyxl

    # Its warnings are about styles and extensions, which do not touch the values.
    warnings.filterwarnings("ignore", module="openpyxl")
    with (
        source.binary() as stream,
        library_errors(tally, "an xlsx workbook or a zip archive of one file"),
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
