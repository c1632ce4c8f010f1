"""A block of results as one flat table, with a row a scan."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdr_stream.arrays import Floats, Ints
from rdr_stream.engine.result import SENSOR_STATES, STATUSES, FaultKind, Totals
from rdr_stream.engine.results import Results
from rdr_stream.plant.model import Plant

Kind = Literal["time", "count", "number", "word", "flag"]


class Columns(NamedTuple):
    """Columns of one kind. Times are microseconds, and flags 1, 0 or -1 for null."""

    places: slice
    kind: Kind
    cells: NDArray[Any]
    """A row a scan. Numbers are NaN for null."""
    words: Sequence[str] = ()
    """What the cells of words index. An empty one is null."""


def column_names(plant: Plant) -> list[str]:
    """The endings keep a spreadsheet from turning a tag such as 1-2 into a date."""
    tags = [sensor.tag for sensor in plant.sensors]
    return [
        *("time", "seq", "status"),
        *(f"{v.name}.{field}" for v in plant.variables for field in ("value", "sigma")),
        *(f"{tag}.{field}" for tag in tags for field in ("measured", "state")),
        *("outliers", "faults", "steady", "global_statistic", "global_passed", "reason"),
        *(f"{kpi.name}.{field}" for kpi in plant.kpis for field in ("value", "sigma")),
        *(f"{tag}.{field}" for tag in tags for field in ("offset", "offset_sigma", "widening")),
    ]


def columns(results: Results) -> list[Columns]:
    """Return the cells under `column_names`."""
    faults = [
        " | ".join(fault_label(f.kind, f.suspects, f.alternatives) for f in each)
        for each in results.fault_lists
    ]
    reasons = {
        text: code for code, text in enumerate({"": 0, **dict.fromkeys(results.reasons.values())})
    }
    reason = np.zeros(len(results), np.int64)
    reason[list(results.reasons)] = [reasons[text] for text in results.reasons.values()]
    # The members of each group take turns: value, sigma, value, sigma.
    groups: list[list[tuple[Any, ...]]] = [
        [("time", results.time)],
        [("count", results.seq)],
        [("word", results.status, STATUSES)],
        [("number", results.values), ("number", results.sigmas)],
        [("number", results.measured), ("word", results.states, SENSOR_STATES)],
        [("count", np.diff(results.outlier_start))],
        [("word", results.fault_list, faults)],
        [("flag", results.steady)],
        [("number", results.statistic)],
        [("flag", global_passed(results))],
        [("word", reason, list(reasons))],
        [("number", m) for m in kpi_columns(results)],
        [("number", m) for m in (results.offsets, results.offset_sigmas, results.widenings)],
    ]
    found, start = [], 0
    for group in groups:
        for turn, (kind, cells, *words) in enumerate(group):
            cells = cells[:, None] if cells.ndim == 1 else cells
            end = start + len(group) * cells.shape[1]
            found.append(Columns(slice(start + turn, end, len(group)), kind, cells, *words))
        start = end
    return found


def kpi_columns(results: Results) -> tuple[Floats, Floats]:
    none = np.zeros((len(results), 0))
    return (results.kpis.values, results.kpis.sigmas) if results.kpis else (none, none)


def closed_periods(results: Results) -> list[Totals]:
    return [sheet for row in sorted(results.totals) for sheet in results.totals[row]]


def global_passed(results: Results) -> Ints:
    return np.where(np.isnan(results.statistic), -1, results.passed)


def latest(table: Floats, before: Floats) -> Floats:
    """Return each column's last number that is not NaN, or else what it had before."""
    last = table[-1].copy()
    if (missing := np.flatnonzero(np.isnan(last))).size:
        rows = np.isnan(table[::-1, missing]).argmin(axis=0)
        last[missing] = table[-1 - rows, missing]
    return np.where(np.isnan(last), before, last)


def fault_label(kind: FaultKind, suspects: list[str], alternatives: list[str]) -> str:
    label = f"{kind} at {' or '.join(suspects)}"
    other = "bias" if kind == "leak" else "leak"
    return f"{label}, or {other} at {' or '.join(alternatives)}" if alternatives else label
