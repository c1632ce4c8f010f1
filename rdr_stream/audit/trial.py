"""The trial that needs no truth: leave a meter out, and predict its readings from the others.

The same readings go through the engine as the plant file sets it up, and through classical weighted
least squares. A meter is left out from the first scan, so neither learns anything from it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.audit.outcome import LeftOut, Twins
from rdr_stream.audit.rounds import rounds, twins
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.reading import Readings
from rdr_stream.engine.reconciler import Reconciler
from rdr_stream.engine.results import Results
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.plant.model import Plant

Z95 = 1.959964
"""Half the width of a 95% interval, in sigmas."""

_MOST_TWINS = 3
_CELLS_A_PUSH = 250_000


class Stretch(NamedTuple):
    """The first scans of a log, as a run with all the meters saw them."""

    readings: Readings
    time: Ints
    """Of each scan, in microseconds."""
    measured: Floats
    """Scans by sensors."""


class Misses(NamedTuple):
    """A left-out meter's readings less the predictions, a scan; NaN where either is missing."""

    ours: Floats
    classical: Floats


def classical(plant: Plant) -> Plant:
    """Each scan alone; but a dynamic plant's equations say nothing without their window."""
    horizon = plant.horizon if plant.dynamics else 1
    return replace(plant, method="ls", horizon=horizon, diagnosis=False)


class Trial:
    def __init__(
        self, plant: Plant, stretch: Stretch, checked: Sequence[int], chosen: Sequence[int]
    ) -> None:
        """The `chosen` sensors are some or all of those that are `checked`."""
        # These cost time, as deriving a cutoff does, and change no value.
        plant = replace(plant, kpis=(), traced=(), periods=(), cutoff=np.inf)
        self._plants, self._stretch = (plant, classical(plant)), stretch
        self._variables = np.array([sensor.variable for sensor in plant.sensors])
        self._rounds = rounds(plant, chosen)
        wanted = set(chosen)
        self.untried = sorted(wanted.difference(*self._rounds))
        self._twins = [each[:_MOST_TWINS] for each in twins(plant, checked) if wanted & {*each}]
        self._sides = max(map(len, self._twins), default=0)
        self.runs = 2 * (len(self._rounds) + self._sides)

    def left_out(self, advance: Callable[[int], None]) -> Iterator[tuple[int, LeftOut, Misses]]:
        """Yield each sensor's outcome. One that the others cannot predict has none."""
        readings = self._fresh_readings()
        stated = SigmaModel(self._plants[0]).at(readings)
        for sensors in self._rounds:
            values, sigmas = self._estimates(sensors, self._variables[sensors], advance)
            misses = readings[:, sensors] - values
            within = np.abs(misses) <= Z95 * np.hypot(sigmas, stated[:, sensors])
            for place, sensor in enumerate(sensors):
                miss = misses[..., place]
                both = ~np.isnan(miss).any(axis=0)
                if both.any():
                    errors = np.sqrt(np.mean(miss[:, both] ** 2, axis=1)).tolist()
                    shares = within[:, both, place].mean(axis=1).tolist()
                    yield sensor, LeftOut(int(both.sum()), *errors, *shares), Misses(*miss)

    def twins(self, advance: Callable[[int], None]) -> Iterator[Twins]:
        """Run the first meters of all sets alone, then the second, and compare the intervals."""
        sensors = self._plants[0].sensors
        variables = self._variables[[each[0] for each in self._twins]]
        sides = []
        for side in range(self._sides):
            kept = [each[side] for each in self._twins if side < len(each)]
            sides.append(
                self._estimates(np.delete(np.arange(len(sensors)), kept), variables, advance)
            )
        for place, each in enumerate(self._twins):
            for first, second in combinations(range(len(each)), 2):
                one, other = sides[first][..., place], sides[second][..., place]
                apart, reach = np.abs(one[0] - other[0]), Z95 * np.hypot(one[1], other[1])
                both = ~np.isnan(apart + reach).any(axis=0)
                if both.any():
                    tags = sensors[each[first]].tag, sensors[each[second]].tag
                    shares = (apart <= reach)[:, both].mean(axis=1).tolist()
                    yield Twins(tags, int(both.sum()), *shares)

    def _fresh_readings(self) -> Floats:
        """Return each sensor's readings, with NaN at the scans to which it brought no new one."""
        (tags, times, _, qualities), scans, measured = self._stretch
        rows = np.searchsorted(scans, np.round(times * SECOND), "right") - 1
        good = (qualities == 0) & (rows >= 0) & (tags >= 0) & (tags < measured.shape[1])
        fresh = np.zeros(measured.shape, bool)
        fresh[rows[good], tags[good]] = True
        return np.where(fresh, measured, np.nan)

    def _estimates(
        self, without: Sequence[int] | Ints, variables: Ints, advance: Callable[[int], None]
    ) -> Floats:
        """Return the values and then the sigmas, each as methods by scans by variables."""
        readings, scans = self._stretch.readings, self._stretch.time
        kept = ~np.isin(readings.tags, without)
        readings = Readings._make(column[kept] for column in readings)
        found = np.full((2, len(self._plants), len(scans), len(variables)), np.nan)
        # A run with few meters has many scans for its readings, and results have a cell for all.
        step = max(1, _CELLS_A_PUSH * len(readings.tags) // max(self._stretch.measured.size, 1))
        for method, plant in enumerate(self._plants):
            for results in _reconciled(plant, readings, step):
                rows = np.minimum(np.searchsorted(scans, results.time), len(scans) - 1)
                same = scans[rows] == results.time
                found[0, method, rows[same]] = results.values[:, variables][same]
                found[1, method, rows[same]] = results.sigmas[:, variables][same]
            advance(1)
        return found


def _reconciled(plant: Plant, readings: Readings, step: int) -> Iterator[Results]:
    reconciler = Reconciler(plant)
    for start in range(0, len(readings.tags), step):
        yield reconciler.push_block(Readings._make(each[start : start + step] for each in readings))
    yield reconciler.flush_block()
