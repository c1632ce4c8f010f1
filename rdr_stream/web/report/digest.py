"""What the report remembers of a run. Its size depends on the plant, not on the run's length."""

from collections import Counter, deque

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.result import STATUSES, Totals
from rdr_stream.engine.results import Results
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.plant.model import Plant
from rdr_stream.web.episodes import FaultLog
from rdr_stream.web.report.buckets import Buckets, Moments
from rdr_stream.web.report.imbalance import Imbalance
from rdr_stream.web.rows import RowLayout

MOST_BUCKETS = 600
FEWEST_BUCKETS = 32
MOST_EPISODES = 1000

_BUCKET_CELLS = 2_000_000
_TOTAL_LINES = 20_000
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
    """Takes blocks of results in order."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.layout = RowLayout(plant)
        self.imbalance = Imbalance(plant)
        sensors, balances = len(plant.sensors), len(self.imbalance.names)
        width = self.layout.width + 2 * balances + 3 * sensors
        capacity = min(max(_BUCKET_CELLS // width, FEWEST_BUCKETS), MOST_BUCKETS)

        self.scans = Buckets(capacity, 2)
        """Columns: the time, and 1 where the scan failed."""
        self.series = Buckets(capacity, self.layout.width)
        self.deviations, self.learned, self.learned_sigmas = (
            Buckets(capacity, sensors) for _ in range(3)
        )
        """Each sensor's readings less the reconciled values, and its estimated standing offset."""
        self.before = Residuals(self.imbalance, len(plant.variables), capacity)
        self.after = Residuals(self.imbalance, len(plant.variables), capacity)
        self.values = Moments(len(plant.variables))
        self.offsets, self.offsets_in_sigmas = Moments(sensors), Moments(sensors)

        self.statuses: Counter[str] = Counter()
        self.global_tests: Counter[bool] = Counter()
        self.outliers = np.zeros(sensors, np.int64)
        self.suspected: Counter[tuple[str, str]] = Counter()
        """Scans in which a tag was among the possible causes of a kind of fault."""
        self.faults = FaultLog()
        self.first_failure: str | None = None
        self.kpis = Moments(2 * len(plant.kpis))
        """Their values and then their sigmas."""
        self.shares: list[Counter[int]] = [Counter() for _ in plant.kpis]
        """Each sensor's share of a KPI's variance, summed over the scans."""
        self.periods = 0
        lines = len(plant.variables) + balances
        self.totals: deque[Totals] = deque(maxlen=max(_TOTAL_LINES // lines, len(plant.periods)))

        self._sigma = SigmaModel(plant)
        self._measures = np.array([sensor.variable for sensor in plant.sensors])
        self._last_outliers = np.full(sensors, np.nan)
        self._batch_size = max(_BATCH_CELLS // width, 4)
        self._episode_limit = MOST_EPISODES

    def record(self, results: Results) -> None:
        self._count(results)
        self._engineering(results)
        self.faults.record(results)
        while (before := len(self.faults.closed)) > self._episode_limit:
            self.faults.join_closest()
            # A large plant may have more different faults than the limit, and none is dropped.
            if len(self.faults.closed) > 3 * before // 4:
                self._episode_limit = 3 * before // 2
        scans = np.column_stack([results.time / SECOND, results.status == STATUSES.index("failed")])
        rows = self.layout.rows(results)
        for first in range(0, len(results), self._batch_size):
            batch = slice(first, first + self._batch_size)
            self._summarise(scans[batch], rows[batch])
            self.learned.add(results.offsets[batch])
            self.learned_sigmas.add(results.offset_sigmas[batch])

    def _count(self, results: Results) -> None:
        for code, count in zip(*np.unique(results.status, return_counts=True), strict=True):
            self.statuses[STATUSES[code]] += int(count)
        failed = np.flatnonzero(results.status == STATUSES.index("failed"))
        if len(failed) and self.first_failure is None:
            self.first_failure = results.reasons.get(failed.item(0))
        # Without redundancy the test passes whatever the readings are.
        tested = (results.dof > 0) & ~np.isnan(results.statistic)
        self.global_tests.update(results.passed[tested].tolist())
        np.add.at(self.outliers, results.outlier_sensors, 1)
        lasted = np.bincount(results.fault_list, minlength=len(results.fault_lists)).tolist()
        for faults, scans in zip(results.fault_lists, lasted, strict=True):
            for fault in faults if scans else ():
                is_leak = fault.kind == "leak"
                for tag in fault.alternatives if is_leak else fault.suspects:
                    self.suspected[tag, "bias" if is_leak else fault.kind] += scans

    def _engineering(self, results: Results) -> None:
        for totals in results.totals.values():
            self.periods += len(totals)
            self.totals += totals
        if kpis := results.kpis:
            self.kpis.add(np.hstack([kpis.values, kpis.sigmas]))
            for kpi, shares in enumerate(self.shares):
                listed = (kpis.sensors[:, kpi] >= 0) & ~np.isnan(kpis.values[:, kpi, None])
                sums = np.bincount(kpis.sensors[:, kpi][listed], kpis.shares[:, kpi][listed])
                shares.update(
                    {sensor: sums.item(sensor) for sensor in np.flatnonzero(sums).tolist()}
                )

    def _summarise(self, scans: Floats, rows: Floats) -> None:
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
        self.deviations.add(offsets)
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
