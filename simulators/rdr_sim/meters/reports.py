"""What becomes of samples on their way: rounding, deadbands, and a historian that fills gaps."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

import numpy as np

from rdr_sim.meters.errors import sizes
from rdr_sim.meters.habits import Habit
from rdr_sim.truth import Truths
from rdr_stream.arrays import Bools, Floats
from rdr_stream.plant.model import Plant


class Reports:
    """Sizes that follow a level or a sigma are fixed at the first scan."""

    def __init__(self, plant: Plant, habits: list[Habit]) -> None:
        self._habits, self._variables = habits, [sensor.variable for sensor in plant.sensors]
        self._counts = np.array([sensor.totaliser for sensor in plant.sensors])
        self._sparing = np.flatnonzero([bool(h.deadband or h.every) for h in habits])
        sparing = [habits[sensor] for sensor in self._sparing]
        self._every = np.array([habit.every or math.inf for habit in sparing])
        self._holds = np.array([habit.fill == "hold" for habit in sparing], dtype=bool)
        self._lines = np.flatnonzero([habit.fill == "line" for habit in sparing])
        self._last = np.full(len(sparing), np.nan)
        self._age = np.zeros(len(sparing))
        self._steps: Floats | None = None

    @property
    def lookahead(self) -> int:
        """Every block but the last must have at least this many scans."""
        return int(self._every[self._lines].max(initial=1))

    def of(self, blocks: Iterable[Truths]) -> Iterator[Truths]:
        reported = ((block, self._report(block)) for block in blocks)
        return self._joined(reported) if len(self._lines) else (block for block, _ in reported)

    def _report(self, block: Truths) -> Bools:
        """Return which samples of the sparing sensors are passed over."""
        if self._steps is None:
            first = block.values[0, self._variables], block.sigmas[0]
            keys = ("zero_below", "resolution", "deadband")
            given = (sizes([getattr(habit, key) for habit in self._habits]) for key in keys)
            self._steps = np.array([size.at(*first) for size in given])
        least, resolution, deadband = self._steps
        measured, coarse = block.measured, (resolution > 0) & ~self._counts
        measured[np.abs(measured) < least] = 0.0
        # Adding zero leaves no negative zero.
        steps = np.round(measured[:, coarse] / resolution[coarse]) + 0.0
        measured[:, coarse] = steps * resolution[coarse]

        samples, deadband = measured[:, self._sparing], deadband[self._sparing]
        passed = np.zeros(samples.shape, dtype=bool)
        for row, skipped in zip(samples, passed, strict=True) if samples.size else ():
            self._age += 1
            change = np.abs(row - self._last)
            skipped[:] = (self._age < self._every) & ~(change > deadband) & ~np.isnan(change)
            self._age[~skipped], self._last[~skipped] = 0, row[~skipped]
            row[skipped] = np.where(self._holds, self._last, np.nan)[skipped]
        measured[:, self._sparing] = samples
        block.outliers[:, self._sparing] &= ~passed
        return passed

    def _joined(self, reported: Iterator[tuple[Truths, Bools]]) -> Iterator[Truths]:
        """Draw lines between reports. A block waits for the next, where its last line ends."""
        latest = np.full((len(self._lines), 2), np.nan)
        for (block, passed), following in pairwise(chain(reported, [None])):  # type: ignore[misc]
            both = [block, following[0]] if following else [block]
            scans = block.first + np.arange(sum(map(len, both)))
            for place, line in enumerate(self._lines):
                sensor, gaps = self._sparing[line], passed[:, line]
                values = np.concatenate([each.measured[:, sensor] for each in both])
                points = np.vstack([latest[place], np.column_stack([scans, values])])
                points = points[~np.isnan(points[:, 1])]
                if len(points):
                    own = scans[: len(block)]
                    # A line ends only at a report that came in time, and not after an outage.
                    after = np.minimum(np.searchsorted(points[:, 0], own), len(points) - 1)
                    before = np.maximum(np.searchsorted(points[:, 0], own, "right") - 1, 0)
                    joined = points[after, 0] - points[before, 0] <= self._every[line]
                    drawn = np.where(joined, np.interp(own, *points.T), points[before, 1])
                    block.measured[gaps, sensor] = drawn[gaps]
                    latest[place] = points[before[-1]]
            yield block
