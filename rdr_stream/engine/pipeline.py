"""The stages from closed scans to results. Each takes and gives a whole block."""

from typing import Any

import numpy as np

from rdr_stream.arrays import Ints
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.engineering.stages import Prepared, Stages
from rdr_stream.engine.estimator import Estimates, Estimator, Habits, Scans, blank_estimates
from rdr_stream.engine.publisher import Publisher
from rdr_stream.engine.restarts import Restarting
from rdr_stream.engine.results import Results
from rdr_stream.engine.roster import BAD, LOST, Closed, Roster
from rdr_stream.engine.steady import SteadyEstimator
from rdr_stream.plant.model import Plant


class Pipeline:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._roster = Roster(plant)
        self.publisher = Publisher(plant.for_solvers())
        self._estimator = Restarting(lambda: new_estimator(plant))
        self._stages = Stages(plant)
        self.told_stale = False
        """Whether the last result said that there is no data."""

    def run(self, closed: Closed) -> Results:
        closed, counted = self._stages.count(closed)
        return self._finish(self._stages.prepare(closed, counted, *self._roster.admit(closed)))

    def no_data(self, time: int) -> Results:
        """Return the result that says that every sensor has gone stale."""
        none, no_tags, start = np.zeros(0), np.zeros(0, np.int64), np.zeros(2, np.int64)
        newest = np.where(self._roster.newest[None] == BAD, BAD, LOST)
        nobody = np.zeros(newest.shape, bool)
        scans = Scans(
            np.array([time / SECOND]), start, no_tags, none, none,
            nobody, nobody, np.zeros((1, len(self._plant.nodes)), bool), none,
        )  # fmt: skip
        closed, counted = self._stages.count(
            Closed(np.array([time]), start, no_tags, no_tags, none)
        )
        return self._finish(self._stages.prepare(closed, counted, scans, newest))

    def _finish(self, block: Prepared) -> Results:
        found = self._estimate(block.scans)
        results = self.publisher.publish(block.closed.time, block.scans, block.newest, found)
        self._stages.finish(results, block, found)
        return results

    def _estimate(self, scans: Scans) -> Estimates:
        """Keep from the estimator the scans in which no sensor is live. They have no samples."""
        if 0 < np.count_nonzero(scans.live) == scans.live.size:
            self.told_stale = False
            return self._estimator.estimate(scans)
        alive = np.asarray(scans.live.any(axis=1))
        if len(alive):
            self.told_stale = not alive[-1]
        kept = alive.nonzero()[0]
        if not len(kept):
            return blank_estimates(scans, len(self._plant.variables), len(self._plant.traced))
        if len(kept) == len(alive):
            return self._estimator.estimate(scans)
        start = scans.start[np.append(kept, len(alive))]
        rows = {name: getattr(scans, name)[kept] for name in _SCAN_ROWS}
        return _spread(self._estimator.estimate(scans._replace(start=start, **rows)), kept, alive)

    def habits(self) -> Habits | None:
        return self._estimator.habits()

    def state(self) -> dict[str, Any]:
        return {
            "told_stale": self.told_stale,
            "roster": self._roster.state(),
            "publisher": self.publisher.state(),
            "dynamic": self._plant.dynamics is not None,
            "estimator": self._estimator.state(),
            "stages": self._stages.state(),
        }

    def restore(self, state: dict[str, Any], moved: dict[int, int]) -> None:
        """`moved` gives the present index of each stored tag that the plant still has."""
        self.told_stale = state["told_stale"]
        self._roster.restore(state["roster"], moved)
        self.publisher.restore(state["publisher"])
        self._stages.restore(state.get("stages", {}))
        if state["dynamic"] == (self._plant.dynamics is not None):
            sensors = {old: new for old, new in moved.items() if new < len(self._plant.sensors)}
            self._estimator.restore(state["estimator"], sensors)


_SCAN_ROWS = "time", "live", "resumed", "suspended"
_ESTIMATE_ROWS = [
    name
    for name in Estimates._fields
    if name not in ("residuals", "outliers", "failures") and not name.startswith("fault_")
]


def _spread(found: Estimates, kept: Ints, alive: Any) -> Estimates:
    """Give the estimates of the kept scans their rows among all scans."""
    rows: dict[str, Any] = {}
    for name in _ESTIMATE_ROWS:
        column = getattr(found, name)
        blank = np.nan if column.dtype.kind == "f" else -1 if name == "steady" else 0
        rows[name] = np.full((len(alive), *column.shape[1:]), blank, column.dtype)
        rows[name][kept] = column
    failures = {kept.item(s): reason for s, reason in found.failures.items()}
    return found._replace(fault_scan=kept[found.fault_scan], failures=failures, **rows)


def new_estimator(plant: Plant) -> Estimator:
    plant = plant.for_solvers()
    if plant.dynamics:
        from rdr_stream.engine.dynamic.estimator import DynamicEstimator

        return DynamicEstimator(plant)
    if plant.diagnosis and any(sensor.lab for sensor in plant.sensors):
        from rdr_stream.engine.engineering.assays.estimator import Assaying

        return Assaying(plant, SteadyEstimator(plant))
    return SteadyEstimator(plant)
