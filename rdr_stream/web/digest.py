"""What the report remembers of a run. Its size depends on the plant, not on the run's length."""

from array import array
from collections import Counter

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.engine.result import Result
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.plant.model import Plant
from rdr_stream.times import parse_time
from rdr_stream.web.buckets import Buckets, Moments
from rdr_stream.web.episodes import FaultLog
from rdr_stream.web.imbalance import Imbalance
from rdr_stream.web.rows import RowLayout

MOST_BUCKETS = 600
FEWEST_BUCKETS = 32
MOST_EPISODES = 1000

_BUCKET_CELLS = 2_000_000
_BATCH_CELLS = 100_000


class Residuals:
    """The imbalance of one series of states: the raw or the reconciled."""

    def __init__(self, imbalance: Imbalance, variables: int, capacity: int) -> None:
        self.buckets = Buckets(capacity, len(imbalance.names))
        self.moments = Moments(len(imbalance.names))
        self._imbalance = imbalance
        self._previous = (np.nan, np.full(variables, np.nan))

    def add(self, times: Floats, states: Floats) -> None:
        time, state = self._previous
        residuals = self._imbalance.residuals(np.append(time, times), np.vstack([state, states]))
        self._previous = (times[-1], states[-1].copy())
        self.buckets.add(residuals)
        self.moments.add(residuals)


class Digest:
    """Takes results one by one, and works on them in batches. Call `settle` before reading it."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.layout = RowLayout(plant)
        self.imbalance = Imbalance(plant)
        sensors, balances = len(plant.sensors), len(self.imbalance.names)
        width = self.layout.width + 2 * balances
        capacity = min(max(_BUCKET_CELLS // width, FEWEST_BUCKETS), MOST_BUCKETS)

        self.scans = Buckets(capacity, 2)
        """Columns: the time, and 1 where the scan failed."""
        self.series = Buckets(capacity, self.layout.width)
        self.before = Residuals(self.imbalance, len(plant.variables), capacity)
        self.after = Residuals(self.imbalance, len(plant.variables), capacity)
        self.values = Moments(len(plant.variables))
        self.offsets, self.offsets_in_sigmas = Moments(sensors), Moments(sensors)

        self.statuses: Counter[str] = Counter()
        self.global_tests: Counter[bool] = Counter()
        self.outliers: Counter[str] = Counter()
        self.suspected: Counter[tuple[str, str]] = Counter()
        """Scans in which a tag was among the possible causes of a kind of fault."""
        self.faults = FaultLog()
        self.first_failure: str | None = None

        self._sigma = SigmaModel(plant)
        self._measures = np.array([sensor.variable for sensor in plant.sensors])
        self._last_outliers = np.full(sensors, np.nan)
        self._batch_size = max(_BATCH_CELLS // width, 4)
        self._rows, self._scans = array("d"), array("d")
        self._episode_limit = MOST_EPISODES

    def record(self, result: Result) -> None:
        self._rows += self.layout.row(result)
        self._scans.extend((parse_time(result.time), result.status == "failed"))
        self.statuses[result.status] += 1
        if result.status == "failed" and self.first_failure is None:
            self.first_failure = result.reason
        # Without redundancy the test passes whatever the readings are.
        if result.global_test and result.global_test.dof:
            self.global_tests[result.global_test.passed] += 1
        for outlier in result.outliers:
            self.outliers[outlier.tag] += 1
        for fault in result.faults:
            is_leak = fault.kind == "leak"
            for tag in fault.alternatives if is_leak else fault.suspects:
                self.suspected[tag, "bias" if is_leak else fault.kind] += 1
        self.faults.update(result)
        if len(self.faults.closed) > self._episode_limit:
            self.faults.join_closest()
            # A large plant may have more different faults than the limit, and none is dropped.
            self._episode_limit = max(MOST_EPISODES, 3 * len(self.faults.closed) // 2)
        if len(self._scans) == 2 * self._batch_size:
            self.settle()

    def settle(self) -> None:
        if not self._scans:
            return
        scans = np.frombuffer(self._scans).reshape(-1, 2)
        rows = np.frombuffer(self._rows).reshape(len(scans), -1)
        self._rows, self._scans = array("d"), array("d")
        measured, value = rows[:, self.layout.measured], rows[:, self.layout.value]
        self.scans.add(scans)
        self.series.add(rows)
        self.values.add(value)

        self.before.add(scans[:, 0], self.imbalance.raw_states(measured, value))
        self.after.add(scans[:, 0], value)

        # Outliers are counted apart. One wild sample must not pass for a lasting offset.
        levels = value[:, self._measures]
        offsets = np.where(self._flagged(rows), np.nan, measured - levels)
        self.offsets.add(offsets)
        sizes = Moments(len(self._measures))
        sizes.add(levels)
        self.offsets_in_sigmas.add(offsets / self._sigma.at(sizes.mean))

    def _flagged(self, rows: Floats) -> Bools:
        """Mark the readings that are outliers. A slow sensor's stays its newest for many scans."""
        outliers = np.vstack([self._last_outliers, rows[:, self.layout.outlier]])
        found_in = np.where(np.isnan(outliers), 0, np.arange(len(outliers))[:, None])
        last = np.take_along_axis(outliers, np.maximum.accumulate(found_in), axis=0)
        self._last_outliers = last[-1].copy()
        return ~np.isnan(outliers[1:]) | (rows[:, self.layout.measured] == last[1:])
