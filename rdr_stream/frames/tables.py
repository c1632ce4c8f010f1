"""What `rdr_stream.reconcile` returns."""

from functools import cached_property
from html import escape
from typing import Any

from rdr_stream.frames.kinds import Kind

_SHOWN = 5
"""Rows at each end of a table in a notebook, and four times as many columns."""


class Tables:
    """A run's results as data frames. In pandas, those with a row a scan are indexed by time."""

    def __init__(self, tables: dict[str, Any], summary: str, kind: Kind) -> None:
        self.summary = summary
        """What was read, assumed, skipped and flagged, as the command prints it."""
        self._tables = tables
        self._kind = kind

    @cached_property
    def values(self) -> Any:
        """A row a scan and a column a variable: its reconciled value."""
        return self._by_time("values")

    @cached_property
    def sigmas(self) -> Any:
        """The standard uncertainties of `values`."""
        return self._by_time("sigmas")

    @cached_property
    def states(self) -> Any:
        """A row a scan and a column a sensor: its state, such as "ok" or "bias"."""
        return self._by_time("states")

    @cached_property
    def kpis(self) -> Any:
        """A row a scan and a column a KPI."""
        return self._by_time("kpis")

    @cached_property
    def kpi_sigmas(self) -> Any:
        return self._by_time("kpi_sigmas")

    @cached_property
    def scans(self) -> Any:
        """A row a scan: its status and its global test."""
        return self._by_time("scans")

    @cached_property
    def totals(self) -> Any:
        """A row for each line of each period's balance sheet."""
        return self._kind.frame(self._tables["totals"])

    @cached_property
    def outliers(self) -> Any:
        """A row a flagged sample."""
        return self._kind.frame(self._tables["outliers"])

    @cached_property
    def faults(self) -> Any:
        """A row a fault, from its start to its end."""
        return self._kind.frame(self._tables["faults"])

    @cached_property
    def sensors(self) -> Any:
        """A row a sensor: its offset and the widening of its sigma, as last estimated."""
        return self._kind.frame(self._tables["sensors"])

    def _by_time(self, name: str) -> Any:
        return self._kind.frame(self._tables[name], by_time=True)

    def __repr__(self) -> str:
        return f"{self.summary}\nTables: {', '.join(self._tables)}."

    def _repr_html_(self) -> str:
        parts = [f"<pre>{escape(repr(self))}</pre>"]
        for name in ("values", "kpis", "faults"):
            table = self._tables.get(name)
            if table is not None and len(table) and table.num_columns > 1:
                parts.append(_html(name, self._kind._replace(library="arrow").frame(table)))
        return "".join(parts)


def _html(name: str, table: Any) -> str:
    shown = table.select(range(min(table.num_columns, 4 * _SHOWN)))

    def rows(part: Any) -> str:
        cells = zip(*(column.to_pylist() for column in part.columns), strict=True)
        return "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in cells)

    gap = f"<tr>{'<td>…</td>' * shown.num_columns}</tr>"
    long = len(table) > 2 * _SHOWN
    body = rows(shown[:_SHOWN]) + gap + rows(shown[-_SHOWN:]) if long else rows(shown)
    head = "".join(f"<th>{escape(heading)}</th>" for heading in shown.column_names)
    caption = f"{name}: {len(table):,} × {table.num_columns:,}"
    return (
        f"<table><caption>{caption}</caption>"
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    )


def _cell(cell: object) -> str:
    if isinstance(cell, list):
        cell = ", ".join(cell)
    text = "" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell)
    return f"<td>{escape(text)}</td>"
