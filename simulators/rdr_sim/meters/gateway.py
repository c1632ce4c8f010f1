"""Samples as the readings that a gateway sends: in the tags' own units, and some of them late."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rdr_sim.meters.habits import Habit
from rdr_sim.truth import Truth, Truths
from rdr_stream.arrays import Floats, Ints
from rdr_stream.engine.reading import QUALITIES, Reading, Readings
from rdr_stream.plant.model import Plant


class SimulatedScan(NamedTuple):
    readings: list[Reading]
    truth: Truth


class Sent(NamedTuple):
    """What was sent during some scans."""

    truths: Truths
    tags: list[str]
    table: Floats
    """Scans by tags, each reading at the scan that it stands for. NaN for no good one."""
    readings: Readings
    starts: Ints
    """Scan s sent the readings from `starts[s]` up to `starts[s + 1]`."""

    def scans(self) -> Iterator[SimulatedScan]:
        numbers, times, values, qualities = (column.tolist() for column in self.readings)
        tags, words = map(self.tags.__getitem__, numbers), map(QUALITIES.__getitem__, qualities)
        readings = list(map(Reading, tags, times, values, words))
        parts = (readings[first:end] for first, end in pairwise(self.starts.tolist()))
        return map(SimulatedScan, parts, self.truths)


class Gateway:
    """Give it every scan, in order."""

    def __init__(self, plant: Plant, habits: list[Habit], period: float) -> None:
        self._tags, sensors = plant.tags, plant.sensors
        self._scales, self._offsets = np.array([(s.scale, s.offset) for s in sensors]).T
        self._counters = np.flatnonzero([sensor.totaliser for sensor in sensors])
        self._steps = np.array([(habits[i].resolution or (0,))[0] for i in self._counters])
        delays = [round((habit.delay or 0) / period) for habit in habits]
        self._delays = np.array(delays + [0] * len(plant.signals))
        # Signals go first: without a period, a scan closes at its last sensor's reading.
        self._order = np.roll(np.arange(len(self._tags)), len(plant.signals))
        self._waiting: list[np.ndarray] = []

    def send(self, block: Truths) -> Sent:
        table = np.hstack([(block.measured - self._offsets) / self._scales, block.signals])
        with np.errstate(all="ignore"):
            steps = self._steps
            counts = np.where(steps > 0, np.floor(block.counts / steps) * steps, block.counts)
        table[:, self._counters] = np.where(np.isnan(table[:, self._counters]), np.nan, counts)

        bad = np.pad(block.bad, ((0, 0), (0, block.signals.shape[1])))
        rows, places = np.nonzero((bad | ~np.isnan(table))[:, self._order])
        tags = self._order[places]
        qualities = bad[rows, tags].astype(np.int8) * np.int8(QUALITIES.index("bad"))
        values, due = np.where(qualities, 0.0, table[rows, tags]), block.scans[rows]
        columns = [due + self._delays[tags], tags, block.times[rows], values, qualities]
        if self._delays.any():
            columns = self._in_turn(columns, block.scans[-1])
        starts = np.append(np.searchsorted(columns[0], block.scans), len(columns[0]))
        return Sent(block, self._tags, table, Readings._make(columns[1:]), starts)

    def _in_turn(self, columns: list[np.ndarray], last: int) -> list[np.ndarray]:
        """Sort readings by the scan at which they are due, and keep those of later scans back."""
        if self._waiting:
            columns = list(map(np.concatenate, zip(self._waiting, columns, strict=True)))
        order = np.argsort(columns[0], kind="stable")
        now, later = np.split(order, [np.count_nonzero(columns[0] <= last)])
        self._waiting = [column[later] for column in columns]
        return [column[now] for column in columns]


Send = Callable[[Sent], None]
"""Returns once the target has the scans."""
