"""Blocks of results, gathered into whole tables."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.result import SENSOR_STATES, STATUSES
from rdr_stream.engine.results import Results
from rdr_stream.formats.files.arrow_arrays import texts_to_arrow, to_arrow
from rdr_stream.formats.files.results.arrow import arrays
from rdr_stream.formats.files.results.columns import (
    Columns,
    Kind,
    closed_periods,
    global_passed,
    kpi_columns,
    latest,
)
from rdr_stream.formats.totals_sheet import SheetRow, sheet_rows
from rdr_stream.frames.kinds import UTC_TIME
from rdr_stream.plant.model import Plant
from rdr_stream.times import parse_time
from rdr_stream.web.episodes import FaultLog

_LEARNED = ("offset", "offset_sigma", "widening")
_FAULTS = {
    "kind": pa.string(),
    **dict.fromkeys(("suspects", "alternatives"), pa.list_(pa.string())),
    "size": pa.float64(),
    **dict.fromkeys(("since", "until"), UTC_TIME),
}
_TOTALS = {
    **dict.fromkeys(("start", "end"), UTC_TIME),
    **dict.fromkeys(("value", "sigma", "coverage"), pa.float64()),
}
"""The other columns are text."""


class Gatherer:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._tags = [sensor.tag for sensor in plant.sensors]
        self._batches: dict[str, list[Any]] = defaultdict(list)
        self._learned = np.full((len(_LEARNED), len(self._tags)), np.nan)
        self._faults = FaultLog()
        self._totals: list[SheetRow] = []

    def record(self, results: Results) -> None:
        time = to_arrow(results.time, kind=UTC_TIME)

        def add(table: str, names: Sequence[str], columns: list[Any]) -> None:
            heading = "time"
            while heading in names:
                heading += "_"
            batch = pa.RecordBatch.from_arrays([time, *columns], [heading, *names])
            self._batches[table].append(batch)

        add("values", results.names.variables, _arrays("number", results.values))
        add("sigmas", results.names.variables, _arrays("number", results.sigmas))
        add("states", self._tags, _arrays("word", results.states, SENSOR_STATES))
        for table, cells in zip(("kpis", "kpi_sigmas"), kpi_columns(results), strict=True):
            add(table, [kpi.name for kpi in self._plant.kpis], _arrays("number", cells))
        reasons = pa.nulls(len(results), pa.string())
        if results.reasons:
            reasons = pa.array(map(results.reasons.get, range(len(results))), pa.string())
        scans = {
            "status": _arrays("word", results.status, STATUSES)[0],
            "steady": _arrays("flag", results.steady)[0],
            "global_statistic": _arrays("number", results.statistic)[0],
            "global_passed": _arrays("flag", global_passed(results))[0],
            "reason": reasons,
        }
        add("scans", list(scans), list(scans.values()))
        outliers = {
            "time": to_arrow(
                np.rint(results.outlier_times * SECOND).astype(np.int64), kind=UTC_TIME
            ),
            "tag": texts_to_arrow(self._tags).take(to_arrow(results.outlier_sensors)),
            "value": to_arrow(results.outlier_values),
            "residual": to_arrow(results.outlier_residuals),
        }
        self._batches["outliers"].append(pa.RecordBatch.from_pydict(outliers))
        if len(results):
            learned = (results.offsets, results.offset_sigmas, results.widenings)
            self._learned = np.array(list(map(latest, learned, self._learned)))
            self._faults.record(results)
            self._totals += sheet_rows(closed_periods(results))

    def tables(self) -> dict[str, Any]:
        tables = {name: pa.Table.from_batches(batches) for name, batches in self._batches.items()}
        learned = _arrays("number", self._learned.T)
        tables["sensors"] = pa.table([texts_to_arrow(self._tags), *learned], ["tag", *_LEARNED])
        tables["totals"] = pa.table(
            {
                name: _column([row[n] for row in self._totals], _TOTALS.get(name, pa.string()))
                for n, name in enumerate(SheetRow._fields)
            }
        )
        episodes = sorted(self._faults.episodes(), key=lambda episode: parse_time(episode.since))
        tables["faults"] = pa.table(
            {
                name: _column([getattr(episode, name) for episode in episodes], kind)
                for name, kind in _FAULTS.items()
            }
        )
        return tables


def _column(cells: list[Any], kind: Any) -> Any:
    return pa.array(cells, pa.string()).cast(kind) if kind == UTC_TIME else pa.array(cells, kind)


def _arrays(kind: Kind, cells: Any, words: Sequence[str] = ()) -> list[Any]:
    return arrays(Columns(slice(None), kind, cells[:, None] if cells.ndim == 1 else cells, words))
