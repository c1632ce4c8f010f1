"""Text that a spreadsheet is to show, and never to run."""

import csv
import io
from collections.abc import Iterable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(cell: str | None) -> str | None:
    """Keep a spreadsheet from running a name as a formula, also one that splits at semicolons."""
    if cell is None:
        return None
    parts = cell.split(";")
    return ";".join("'" + p if p.lstrip(" ").startswith(_FORMULA_STARTS) else p for p in parts)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
