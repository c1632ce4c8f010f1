"""One reading of each tag and no time at all, as for an acceptance test."""

from collections.abc import Iterator
from itertools import islice

from rdr_stream.formats.files.layout.columns import Layout, NoTable, find_layout
from rdr_stream.formats.files.layout.header import cell_at
from rdr_stream.formats.files.layout.names import Tags, is_time_name
from rdr_stream.formats.files.layout.time_columns import kind_of
from rdr_stream.formats.files.sheets.sheet import MAX_COLUMNS, Row, Sheet, text_of
from rdr_stream.formats.files.tally import Tally

_STAMP = "2000-01-01T00:00:00Z"


def one_scan(sheet: Sheet, tags: Tags, tally: Tally) -> tuple[Sheet, Layout] | None:
    """Give the sheet a column of times, unless it has one by name or holds several scans."""

    def rows() -> Iterator[Row]:
        for number, cells in sheet.rows():
            has_values = any(kind_of(c) == "number" and not tags.find(text_of(c)) for c in cells)
            yield number, [_STAMP if has_values else "", *cells]

    if any(len(cells) > MAX_COLUMNS for _, cells in islice(sheet.rows(), 1)):
        return None
    stamped = Sheet(sheet.form, rows, sheet.delimiter)
    try:
        layout = find_layout(stamped, tags, tally)
    except NoTable:
        return None
    if any(map(is_time_name, layout.unused)):
        return None
    body = (cells for number, cells in rows() if number >= layout.first_row and cells[0])
    seen = set()
    for cells in body:
        key = "" if layout.tag is None else text_of(cell_at(cells, layout.tag))
        if key in seen:
            return None
        seen.add(key)
    tally.note(f"there are no times, so the readings are one scan, on {_STAMP[:10]}")
    return stamped, layout
