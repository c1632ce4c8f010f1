"""Small plants and results written by hand, for tests of what shows results."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from prometheus_client import CollectorRegistry

from rdr_sim.benchmarks import plant_path
from rdr_stream.daemon.http import HttpServer
from rdr_stream.engine.result import (
    SENSOR_STATES,
    STATUSES,
    VARIABLE_CLASSES,
    Estimate,
    Result,
    SensorResult,
)
from rdr_stream.engine.results import KpiColumns, Names, Results
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time, parse_time
from rdr_stream.web.board import Board

START = 1_772_352_000.0
"""2026-03-01T08:00:00Z."""
MARKUP = "</script><img src=x onerror=alert(1)>[bold]&amp;"
"""A name that would run, break out or change style if anything took it for markup."""


def header(name: str = "header", tags: Sequence[str] = ("FI-1", "FI-2", "FI-3")) -> Plant:
    """One node, F1 = F2 + F3, with a sensor on each of the first `len(tags)` flows."""
    return compile_plant(
        {
            "name": name,
            "scan": {"period": "1s"},
            "variables": {f"F{n}": {"unit": "t/h"} for n in (1, 2, 3)},
            "sensors": {tag: {"variable": f"F{n}", "sigma": 1.0} for n, tag in enumerate(tags, 1)},
            "nodes": {"header": {"in": ["F1"], "out": ["F2", "F3"]}},
        }
    )


def pipeline(nodes: int, name: str = "pipeline") -> Plant:
    """A main M0, M1, ... with an offtake at each node: 2 * nodes + 1 sensors."""
    flows = [f"M{n}" for n in range(nodes + 1)] + [f"O{n}" for n in range(nodes)]
    return compile_plant(
        {
            "name": name,
            "scan": {"period": "1s"},
            "sensors": {flow: {"sigma": 1.0} for flow in flows},
            "nodes": {
                f"n{n}": {"in": [f"M{n}"], "out": [f"M{n + 1}", f"O{n}"]} for n in range(nodes)
            },
        }
    )


def smn_with_markup(folder: Path) -> Path:
    """Write the steam network as a user's plant file, in which the tag of F8 is MARKUP."""
    text = plant_path("smn").read_text(encoding="utf-8")
    path = folder / "plant.toml"
    renamed = text.replace("F8 = { sigma", f'"{MARKUP}" = {{ variable = "F8", sigma')
    path.write_text(renamed, encoding="utf-8")
    return path


def made_result(
    plant: Plant,
    seq: int,
    measured: Sequence[float | None] | None = None,
    values: Sequence[float | None] | None = None,
    start: float = START,
    **fields: Any,
) -> Result:
    """Scan `seq`, a second after the one before. Every sigma is 0.5, and what is not given is 1."""
    measured = [1.0] * len(plant.sensors) if measured is None else measured
    values = [1.0] * len(plant.variables) if values is None else values
    defaults: dict[str, Any] = {
        "time": format_time(start + seq),
        "status": "ok",
        "reason": None,
        "steady": True,
        "variables": {
            variable.name: Estimate(None, None, "unobservable")
            if value is None
            else Estimate(value, 0.5, "redundant")
            for variable, value in zip(plant.variables, values, strict=True)
        },
        "sensors": {
            sensor.tag: SensorResult(value, value, "stale" if value is None else "ok")
            for sensor, value in zip(plant.sensors, measured, strict=True)
        },
        "outliers": [],
        "faults": [],
        "events": [],
        "global_test": None,
    }
    return Result(plant=plant.name, seq=seq, **(defaults | fields))


def as_block(plant: Plant, made: Iterable[Result]) -> Results:
    """Turn results, with no events, into the columns that the engine would give."""
    results, tags = list(made), [sensor.tag for sensor in plant.sensors]
    outliers = [outlier for result in results for outlier in result.outliers]
    tests = [result.global_test for result in results]
    lists, which = [[]], []
    for result in results:
        faults = [replace(fault, size=None) for fault in result.faults]
        lists += [faults] * (faults != lists[-1])
        which.append(len(lists) - 1)

    def table(part: str, field: str, words: Sequence[str] = ()) -> np.ndarray:
        cells = [getattr(each, field) for r in results for each in getattr(r, part).values()]
        column = np.array([words.index(cell) for cell in cells] if words else cells, float)
        shape = len(results), len(getattr(plant, part))
        return column.astype(np.int8 if words else float).reshape(shape)

    def starts(part: str) -> np.ndarray:
        return np.cumsum([0, *(len(getattr(result, part)) for result in results)])

    return Results(
        names=Names(plant.name, [variable.name for variable in plant.variables], tags),
        first_seq=results[0].seq if results else 0,
        time=np.array([round(1e6 * parse_time(result.time)) for result in results], int),
        status=np.array([STATUSES.index(result.status) for result in results], np.int8),
        reasons={row: result.reason for row, result in enumerate(results) if result.reason},
        steady=np.ones(len(results), np.int8),
        values=table("variables", "value"),
        sigmas=table("variables", "sigma"),
        classes=table("variables", "class_", VARIABLE_CLASSES),
        measured=table("sensors", "measured"),
        locations=table("sensors", "location"),
        states=table("sensors", "state", SENSOR_STATES),
        offsets=table("sensors", "offset"),
        offset_sigmas=table("sensors", "offset_sigma"),
        widenings=table("sensors", "widening"),
        statistic=np.array([test and test.statistic for test in tests], float),
        dof=np.array([test.dof if test else 0 for test in tests], int),
        outlier_start=starts("outliers"),
        outlier_sensors=np.array([tags.index(each.tag) for each in outliers], int),
        outlier_times=np.zeros(len(outliers)),
        outlier_values=np.array([each.value for each in outliers], float),
        outlier_residuals=np.array([each.residual for each in outliers], float),
        fault_lists=lists,
        fault_list=np.array(which, int),
        fault_start=starts("faults"),
        fault_sizes=np.array([fault.size for result in results for fault in result.faults], float),
        events={},
        kpis=_kpi_columns(results, tags) if plant.kpis else None,
        totals={row: result.totals for row, result in enumerate(results) if result.totals},
    )


def _kpi_columns(results: list[Result], tags: list[str]) -> KpiColumns:
    """Every KPI must have as many shares as the others."""
    kpis = [list(result.kpis.values()) for result in results]

    def table(of: Any, kind: type) -> np.ndarray:
        return np.array([[of(kpi) for kpi in row] for row in kpis], kind)

    return KpiColumns(
        names=list(results[0].kpis),
        values=table(lambda kpi: kpi.value, float),
        sigmas=table(lambda kpi: kpi.sigma, float),
        sensors=table(lambda kpi: [tags.index(tag) for tag in kpi.shares], int),
        shares=table(lambda kpi: list(kpi.shares.values()), float),
        reasons={},
    )


def record(board: Board, result: Result) -> None:
    board.record_block(as_block(board.find(result.plant).plant, [result]))


def board_of(*plants: Plant) -> Board:
    board = Board()
    for plant in plants:
        board.add(plant)
    return board


@contextmanager
def serving(board: Board, token: str | None = None, **changes: Any) -> Iterator[HttpServer]:
    """Serve a board on a free port of loopback."""
    arguments = {
        "host": "127.0.0.1",
        "port": 0,
        "registry": CollectorRegistry(),
        "healthy": lambda: True,
        "ready": lambda: True,
    }
    server = HttpServer(token=token, board=board, **(arguments | changes))
    server.start()
    try:
        yield server
    finally:
        server.stop()
