"""What shows in a tag's own readings: repeats, rounding, a historian's lines, and spikes."""

from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.engine.reading import Readings
from rdr_stream.engine.results import Results
from rdr_stream.jit import kernel

_STRAIGHT = 1e-3
"""Three readings are on a line if the middle one misses it by less than this share of the rise."""


class _Series(NamedTuple):
    """One entry a sensor."""

    readings: Ints
    repeats: Ints
    run: Ints
    longest_run: Ints
    on_a_line: Ints
    smallest_step: Floats
    times: Floats
    """The two latest, oldest first, as are `values`."""
    values: Floats


class Patterns:
    """Follows the good readings of a log, which come in time order."""

    def __init__(self, sensors: int) -> None:
        counts = np.zeros((5, sensors), np.int64)
        latest = np.full((2, sensors, 2), np.nan)
        self.series = _Series._make([*counts, np.full(sensors, np.inf), *latest])

    def read(self, readings: Readings) -> None:
        good = (readings.qualities == 0) & np.isfinite(readings.values)
        good &= (readings.tags >= 0) & (readings.tags < len(self.series.readings))
        _follow(self.series, readings.tags[good], readings.times[good], readings.values[good])


@kernel
def _follow(series: _Series, sensors: Ints, times: Floats, values: Floats) -> None:
    for k, i in enumerate(sensors):
        (t0, t1), (x0, x1) = series.times[i], series.values[i]
        time, value = times[k], values[k]
        if time == t1:
            continue
        series.readings[i] += 1
        series.repeats[i] += value == x1
        series.run[i] = series.run[i] + 1 if value == x1 else 1
        series.longest_run[i] = max(series.longest_run[i], series.run[i])
        if 0 < abs(value - x1) < series.smallest_step[i]:
            series.smallest_step[i] = abs(value - x1)
        miss = x1 - x0 - (value - x0) * (t1 - t0) / (time - t0)
        series.on_a_line[i] += abs(miss) < _STRAIGHT * abs(value - x0)
        series.times[i, 0], series.times[i, 1] = t1, time
        series.values[i, 0], series.values[i, 1] = x1, value


class Spikes:
    """A spike is an unbroken run of scans in which a sensor has an outlier, all to one side."""

    def __init__(self, sensors: int) -> None:
        self.samples, self.count, self.upward = np.zeros((3, sensors), np.int64)
        self.largest = np.zeros(sensors)
        """In sigmas."""
        self._last_seq = np.full(sensors, -2)
        self._last_up = np.zeros(sensors, bool)

    def record(self, results: Results) -> None:
        if not len(results.outlier_sensors):
            return
        order = np.argsort(results.outlier_sensors, kind="stable")
        sensors, residuals = results.outlier_sensors[order], results.outlier_residuals[order]
        seq, up = np.repeat(results.seq, np.diff(results.outlier_start))[order], residuals > 0
        first = np.diff(sensors, prepend=-1) != 0
        seq_before = np.where(first, self._last_seq[sensors], np.roll(seq, 1))
        up_before = np.where(first, self._last_up[sensors], np.roll(up, 1))
        starts = (seq - seq_before > 1) | (up != up_before)
        np.add.at(self.samples, sensors, 1)
        np.add.at(self.count, sensors, starts)
        np.add.at(self.upward, sensors, starts & up)
        np.fmax.at(self.largest, sensors, np.abs(residuals))
        last = np.roll(first, -1)
        self._last_seq[sensors[last]], self._last_up[sensors[last]] = seq[last], up[last]
