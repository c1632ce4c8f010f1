"""The read-only JSON API, as functions of the board. NaN is encoded as null."""

import time
from typing import Any

import numpy as np

from rdr_stream.engine.result import GlobalTest
from rdr_stream.errors import did_you_mean
from rdr_stream.estimation.chi_squared import chi_squared_limit
from rdr_stream.times import format_time, parse_time
from rdr_stream.web.board import Board, PlantLog, Row
from rdr_stream.web.rows import Z95

PATIENCE = 10.0
"""Seconds that a result may be overdue before its plant's data count as old."""
MOST_BEHIND = 300.0
"""The same for event time, which also bears the gateways' delays and clock errors."""


class NotFound(LookupError):
    """The request names something that is not there. The message says what is."""


def answer(board: Board, path: list[str], query: dict[str, str]) -> Any:
    """Answer GET /api/v1/<path>."""
    match path:
        case ["plants"]:
            return {"plants": [_summary(log) for log in board.logs()]}
        case ["plants", name]:
            return _find(board, name).outline
        case ["plants", name, "latest"]:
            return _find(board, name).latest
        case ["plants", name, "history"]:
            return _history(_find(board, name))
        case ["plants", name, "trend"] if "kpi" in query:
            return _kpi_trend(_find(board, name), query["kpi"])
        case ["plants", name, "trend"]:
            return _trend(_find(board, name), query.get("variable"))
    raise NotFound(
        "no such route. Under /api/v1 there are /plants, /plants/NAME, /plants/NAME/latest, "
        "/plants/NAME/history and /plants/NAME/trend?variable=NAME."
    )


def _find(board: Board, name: str) -> PlantLog:
    if log := board.find(name):
        return log
    raise NotFound(f'this worker runs no plant "{name:.200}". /api/v1/plants lists its plants.')


def _summary(log: PlantLog) -> dict[str, Any]:
    result, age = log.latest, time.monotonic() - log.recorded
    summary: dict[str, Any] = {
        "name": log.plant.name,
        "loaded": format_time(log.loaded),
        "age": round(age, 1),
    }
    summary |= {"refused": log.refusals, "stall": log.stall}
    if result is None:
        nothing = dict.fromkeys(["status", "seq", "time", "behind"])
        return summary | nothing | {"old": False, "faults": 0, "disagrees": False}
    behind = time.time() - parse_time(result.time)
    expected = 3 * _interval(log) + log.plant.grace
    overdue = age > expected + PATIENCE or behind > expected + MOST_BEHIND
    return summary | {
        "status": result.status,
        "seq": result.seq,
        "time": result.time,
        "behind": round(behind, 1),
        "old": overdue or result.status == "stale",
        "faults": len(result.faults),
        "disagrees": _beyond_chance(result.global_test),
    }


def is_old(log: PlantLog) -> bool:
    """Whether a plant's latest result no longer stands for the present."""
    return bool(_summary(log)["old"])


def _beyond_chance(test: GlobalTest | None) -> bool:
    """Whether the global test fails by enough to call an operator.

    A healthy plant fails it in one scan of 20, and outliers lift a large plant's statistic by
    some per cent.
    """
    if test is None or test.passed:
        return False
    return test.statistic > max(chi_squared_limit(test.dof, 1e-4), 1.2 * test.limit)


def _interval(log: PlantLog) -> float:
    """Return the usual time between scans. A median, so that one long gap does not count."""
    if log.plant.period:
        return log.plant.period
    times = [moment for moment, _ in list(log.rows)[-6:]]
    gaps = sorted(np.diff(times))
    if not gaps:
        return min(sensor.stale_after for sensor in log.plant.sensors) / 3
    return float(gaps[(len(gaps) - 1) // 2])


def _history(log: PlantLog) -> dict[str, Any]:
    rows = list(log.rows)
    flagged = np.zeros(len(log.plant.sensors), dtype=np.int64)
    for _, row in rows:
        flagged += ~np.isnan(np.frombuffer(row)[log.layout.outlier])
    return {
        "scans": len(rows),
        "outliers": {log.plant.sensors[i].tag: int(flagged[i]) for i in np.flatnonzero(flagged)},
        "faults": [
            {"kind": e.kind, "suspects": e.suspects, "alternatives": e.alternatives}
            | {"size": e.size, "since": e.since, "until": e.until}
            for e in log.faults.episodes()
        ],
        "totals": list(log.totals.values()),
    }


def _trend(log: PlantLog, name: str | None) -> dict[str, Any]:
    names = [variable.name for variable in log.plant.variables]
    if name is None:
        raise NotFound(f"name the variable, as in trend?variable={names[0]}")
    if name not in names:
        # The search for a near name is slow, and it competes with the scans for the interpreter.
        raise NotFound(f'no variable "{name:.200}"{did_you_mean(name, names[:200])}')
    variable, layout, rows = names.index(name), log.layout, list(log.rows)
    sensors = [
        {
            "tag": sensor.tag,
            "measured": _column(rows, layout.measured, index),
            "outlier": _column(rows, layout.outlier, index),
        }
        for index, sensor in enumerate(log.plant.sensors)
        if sensor.variable == variable
    ]
    line = _line(rows, layout.value, layout.sigma, variable)
    return {"variable": name, **line, "sensors": sensors}


def _kpi_trend(log: PlantLog, name: str) -> dict[str, Any]:
    names = [kpi.name for kpi in log.plant.kpis]
    if name not in names:
        raise NotFound(f'no KPI "{name:.200}"{did_you_mean(name, names[:200])}')
    line = _line(list(log.rows), log.layout.kpi, log.layout.kpi_sigma, names.index(name))
    return {"kpi": name, **line, "sensors": []}


def _line(rows: list[Row], values: slice, sigmas: slice, index: int) -> dict[str, Any]:
    value, sigma = _column(rows, values, index), _column(rows, sigmas, index)
    return {
        "time": [format_time(moment) for moment, _ in rows],
        "value": value,
        "low": [v - Z95 * s for v, s in zip(value, sigma, strict=True)],
        "high": [v + Z95 * s for v, s in zip(value, sigma, strict=True)],
    }


def _column(rows: list[Row], part: slice, index: int) -> list[float]:
    return [row[part.start + index] for _, row in rows]
