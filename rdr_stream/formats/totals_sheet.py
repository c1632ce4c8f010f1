"""Balance sheets as one long table, which a spreadsheet can pivot."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rdr_stream.engine.result import Totals
from rdr_stream.formats.files.spreadsheet import as_text, csv_text


class SheetRow(NamedTuple):
    period: str
    start: str
    end: str
    kind: str
    """flow, kpi, stock or node."""
    name: str
    item: str
    """total; opening or closing; inflow, outflow, change, loss or imbalance."""
    value: float | None
    sigma: float | None
    unit: str | None
    coverage: float


def sheet_rows(sheets: Iterable[Totals]) -> Iterator[SheetRow]:
    for sheet in sheets:
        when, covered = (sheet.period, sheet.start, sheet.end), sheet.coverage
        for kind, totals in (("flow", sheet.variables), ("kpi", sheet.kpis)):
            for name, t in totals.items():
                yield SheetRow(*when, kind, name, "total", t.value, t.sigma, t.unit, t.coverage)
        for name, s in sheet.stocks.items():
            yield SheetRow(*when, "stock", name, "opening", s.opening, None, s.unit, covered)
            yield SheetRow(*when, "stock", name, "closing", s.closing, s.sigma, s.unit, covered)
        for name, node in sheet.nodes.items():
            for item in ("inflow", "outflow", "change", "loss", "imbalance"):
                sigma = node.sigma if item == "imbalance" else None
                value = getattr(node, item)
                yield SheetRow(*when, "node", name, item, value, sigma, node.unit, covered)


def sheet_csv(sheets: Iterable[Totals], header: bool = True) -> str:
    rows = ([as_text(c) if isinstance(c, str) else c for c in row] for row in sheet_rows(sheets))
    return csv_text([SheetRow._fields] * header) + csv_text(rows)
