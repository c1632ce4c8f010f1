"""A result as a notebook shows it."""

from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice
from math import floor, isfinite, log10
from typing import Any

_ROWS = 60


def result_html(result: Any) -> str:
    """Take a `Result`, whose module imports this one."""
    lines = [f"{result.plant}, scan {result.seq} at {result.time}: {result.status}"]
    lines += [result.reason] if result.reason else []
    if (test := result.global_test) and test.dof:
        verdict = "passed" if test.passed else "failed"
        lines.append(f"Global test {verdict}: {test.statistic:.1f}, limit {test.limit:.1f}")
    lines += map(_fault, result.faults)
    variables = ((name, *_pair(e.value, e.sigma), e.class_) for name, e in result.variables.items())
    sensors = (
        (tag, _number(s.measured), *_pair(s.offset, s.offset_sigma), s.state)
        for tag, s in result.sensors.items()
    )
    kpis = ((name, *_pair(k.value, k.sigma)) for name, k in result.kpis.items())
    tables = [
        _table(("Variable", "Value", "Sigma", "Class"), variables, len(result.variables)),
        _table(("Sensor", "Measured", "Offset", "Sigma", "State"), sensors, len(result.sensors)),
        _table(("KPI", "Value", "Sigma"), kpis, len(result.kpis)),
    ]
    return (
        f"<p><b>{escape(lines[0])}</b>{''.join(f'<br>{escape(line)}' for line in lines[1:])}</p>"
        '<div style="display:flex;flex-wrap:wrap;gap:0 2em;align-items:flex-start">'
        f"{''.join(tables)}</div>"
    )


def _fault(fault: Any) -> str:
    size = "" if fault.size is None else f" of {fault.size:+.3g}"
    return f"Fault: {fault.kind}{size} at {' or '.join(fault.suspects)}, since {fault.since}"


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.6g}"


def _pair(value: float | None, sigma: float | None) -> tuple[str, str]:
    """Give the value as many decimals as two digits of its sigma have."""
    if value is None or sigma is None:
        return "", ""
    if not (isfinite(sigma) and sigma > 1e-9):
        return _number(value), f"{sigma:.2g}"
    decimals = max(1 - floor(log10(sigma)), 0)
    return f"{value:z.{decimals}f}", f"{sigma:.{decimals}f}"


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]], count: int) -> str:
    def line(cell: str, texts: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{cell}>{escape(text)}</{cell}>' for text in texts)}</tr>"

    body = [line("td", row) for row in islice(rows, _ROWS)]
    if count > _ROWS:
        body.append(f'<tr><td colspan="{len(heads)}">and {count - _ROWS:,} more</td></tr>')
    head = line("th", heads)
    return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>" if count else ""
