"""What the live page knows: each plant's latest result and its recent history.

The run loop is the only writer, and takes no lock. Readers on other threads copy a container in
one step before they walk it, and never change anything.
"""

import time
from array import array
from collections import deque

import msgspec

from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.result import Result, Totals
from rdr_stream.engine.results import Results
from rdr_stream.plant.model import Plant
from rdr_stream.web.episodes import FaultLog
from rdr_stream.web.outline import outline
from rdr_stream.web.refusal import Refusal
from rdr_stream.web.rows import RowLayout

HISTORY_BYTES = 64_000_000
"""What the history of all plants together may take."""
MOST_SCANS = 600
FEWEST_SCANS = 2
PAST_FAULTS = 20

_ROW_OVERHEAD = 250
_SMALL_BLOCK = 8

Row = tuple[float, array]
"""A scan's time and its numbers."""


class PlantLog:
    """One plant's part of the board."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.layout = RowLayout(plant)
        # Made here, so that no reader's thread touches the plant's compiled equations.
        self.outline = msgspec.Raw(msgspec.json.encode(outline(plant)))
        self.loaded = time.time()
        self.newest: Results | Result | None = None
        """The last result, or a small block that ends with it."""
        self.recorded = time.monotonic()
        self.rows: deque[Row] = deque()
        self.faults = FaultLog()
        self.totals: dict[str, Totals] = {}
        """The latest of each period."""
        self.refusals: list[Refusal] = []
        self.stall: str | None = None
        """Why the plant publishes nothing, though it gets readings."""

    @property
    def latest(self) -> Result | None:
        newest = self.newest
        return newest[-1] if isinstance(newest, Results) else newest

    @property
    def row_bytes(self) -> int:
        return 8 * self.layout.width + _ROW_OVERHEAD

    def take_over(self, old: "PlantLog") -> None:
        """Keep the history of a reloaded plant, if its columns still mean the same."""
        if _columns(old.plant) == _columns(self.plant):
            self.newest, self.recorded = old.newest, old.recorded
            self.rows, self.faults, self.totals = old.rows, old.faults, old.totals


class Board:
    """The plants of one worker. All keep the same number of scans: as many as the budget holds."""

    def __init__(self, history_bytes: int = HISTORY_BYTES) -> None:
        self._logs: dict[str, PlantLog] = {}
        self._budget = history_bytes
        self._scan_bytes = 0
        self._depth = MOST_SCANS

    def add(self, plant: Plant) -> None:
        """Show a plant, in place of any other of its name."""
        log = PlantLog(plant)
        if old := self._logs.get(plant.name):
            log.take_over(old)
        self._logs[plant.name] = log
        self._share_budget(log.row_bytes - (old.row_bytes if old else 0))

    def remove(self, name: str) -> None:
        if log := self._logs.pop(name, None):
            self._share_budget(-log.row_bytes)

    def record_block(self, results: Results) -> None:
        log = self._logs.get(results.names.plant)
        if log is None or not len(results):
            return
        log.faults.record(results)
        for totals in results.totals.values():
            log.totals.update((each.period, each) for each in totals)
        first = max(len(results) - self._depth, 0)
        # The copy sheds the room to grow that a new array is given.
        rows = [array("d", row.tobytes())[:] for row in log.layout.rows(results, first)]
        times = (results.time[first:] / SECOND).tolist()
        for row in zip(times, rows, strict=True):
            if log.rows and row[0] <= log.rows[-1][0]:
                # The plant went back to a checkpoint, or its clocks were set back.
                log.rows.clear()
            log.rows.append(row)
        while len(log.rows) > self._depth:
            log.rows.popleft()
        log.faults.forget_beyond(PAST_FAULTS)
        log.newest = results if len(results) <= _SMALL_BLOCK else results[-1]
        log.recorded = time.monotonic()

    def logs(self) -> list[PlantLog]:
        return list(self._logs.values())

    def find(self, name: str) -> PlantLog | None:
        return self._logs.get(name)

    def _share_budget(self, more_bytes: int) -> None:
        self._scan_bytes += more_bytes
        depth = min(max(self._budget // max(self._scan_bytes, 1), FEWEST_SCANS), MOST_SCANS)
        if depth < self._depth:
            for log in self._logs.values():
                while len(log.rows) > depth:
                    log.rows.popleft()
        self._depth = depth


def _columns(plant: Plant) -> list[tuple[str, object]]:
    variables = [(variable.name, variable.unit) for variable in plant.variables]
    variables += [(kpi.name, kpi.unit) for kpi in plant.kpis]
    return [*variables, *((sensor.tag, sensor.variable) for sensor in plant.sensors)]
