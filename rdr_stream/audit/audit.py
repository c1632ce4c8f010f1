"""Follows one run through a log, and then tries the meters on its first part."""

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Ints
from rdr_stream.audit.outcome import LeftOut, Meter, Outcome, Verdict
from rdr_stream.audit.patterns import Patterns, Spikes
from rdr_stream.audit.rounds import rounds
from rdr_stream.audit.trial import Misses, Stretch, Trial
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.reading import Readings
from rdr_stream.engine.result import VARIABLE_CLASSES
from rdr_stream.engine.results import Results
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.plant.model import Plant

WIDENED = 1.1
"""From this factor on, a sigma is called too small."""
SUSPECT = 0.05
"""A meter is suspect if a fault names it in more than this share of the scans."""
FAR = 3.0
"""A sigma is contradicted if most readings lie more than so many from the reconciled values."""

_CELLS = {"linear": 8_000_000, "nonlinear": 200_000, "dynamic": 15_000}
"""Rounds × scans × sensors of a trial, by what a scan costs. Each takes some tens of seconds."""
_MOST_SCANS = 20_000
_FEWEST_HORIZONS = 5
_EXACT = 1e-9
"""An error below this share of the sigma is rounding, of which a ratio says nothing."""


def usual_scans(plant: Plant, chosen: Sequence[int]) -> int:
    """Return the length of a trial that takes a bounded time, whatever the log's."""
    sensors = len(plant.sensors)
    cells = _CELLS["dynamic" if plant.dynamics else "linear" if plant.linear else "nonlinear"]
    scans = cells // (sensors * len(rounds(plant, chosen or range(sensors))))
    return min(max(scans, _FEWEST_HORIZONS * plant.horizon), _MOST_SCANS)


class Audited(NamedTuple):
    outcome: Outcome
    times: Floats
    """Of the trial's scans."""
    misses: dict[int, Misses]
    """For each sensor that was left out."""


class Audit:
    """Give it the results of a run in order, and then its readings. Its memory is bounded."""

    def __init__(self, plant: Plant, scans: int | None = None, chosen: Sequence[int] = ()) -> None:
        """The trial takes the first `scans`, and leaves out the `chosen` sensors, or else all."""
        self._plant, self._chosen, sensors = plant, chosen, len(plant.sensors)
        self._room = usual_scans(plant, chosen) if scans is None else scans
        self._patterns, self._spikes = Patterns(sensors), Spikes(sensors)
        self._variables = np.array([sensor.variable for sensor in plant.sensors])
        self._index = {sensor.tag: index for index, sensor in enumerate(plant.sensors)}
        self._scans = self._tests = self._passed = self._in_fault = 0
        self._checked = np.zeros(sensors, bool)
        self._suspected = np.zeros(sensors)
        self._sums, self._counts = np.zeros((2, 3, sensors))
        """Of the levels, the widenings, and the readings that are far off."""
        self._sigmas = SigmaModel(plant)
        self._times: list[Ints] = [np.zeros(0, np.int64)]
        self._measured: list[Floats] = [np.zeros((0, sensors))]
        self._end = math.inf
        """The time of the first scan after the trial's."""

    def record(self, results: Results) -> None:
        if self._end == math.inf:
            room = self._room - self._scans
            self._times.append(results.time[:room].copy())
            self._measured.append(results.measured[:room].copy())
            if len(results) > room:
                self._end = results.time[room]
        self._scans += len(results)
        self._spikes.record(results)
        tested = (results.dof > 0) & ~np.isnan(results.statistic)
        self._tests += int(tested.sum())
        self._passed += int((tested & results.passed).sum())
        redundant = results.classes[:, self._variables] == VARIABLE_CLASSES.index("redundant")
        self._checked |= (redundant & ~np.isnan(results.measured)).any(axis=0)
        levels = results.values[:, self._variables]
        far = np.sign(np.abs(results.measured - levels) - FAR * self._sigmas.at(levels)) / 2 + 0.5
        for row, column in enumerate((results.measured, results.widenings, far)):
            self._sums[row] += np.nansum(column, axis=0)
            self._counts[row] += np.count_nonzero(~np.isnan(column), axis=0)
        lasted = np.bincount(results.fault_list, minlength=len(results.fault_lists)).tolist()
        for faults, scans in zip(results.fault_lists, lasted, strict=True):
            self._in_fault += scans * bool(faults)
            tags = {tag for fault in faults if fault.kind != "leak" for tag in fault.suspects}
            self._suspected[[self._index[tag] for tag in tags & self._index.keys()]] += scans

    def finish(
        self,
        blocks: Iterable[Readings],
        habits: Any,
        advance: Callable[[float], None] = lambda share: None,
    ) -> Audited:
        """Run the trial. `habits` are the estimator's, and `advance` hears of each share done."""
        times, early = np.concatenate(self._times), []
        for readings in blocks:
            self._patterns.read(readings)
            if count := np.count_nonzero(np.round(readings.times * SECOND) < self._end):
                early.append([column[:count].copy() for column in readings])
        checked = np.flatnonzero(self._checked).tolist()
        chosen = [each for each in dict.fromkeys(self._chosen or checked) if self._checked[each]]
        left_out, misses, twins, untried = {}, {}, [], chosen
        if len(times) and chosen:
            readings = Readings._make(map(np.concatenate, zip(*early, strict=True)))
            stretch = Stretch(readings, times, np.concatenate(self._measured))
            trial = Trial(self._plant, stretch, checked, chosen)
            for sensor, found, own in trial.left_out(lambda runs: advance(runs / trial.runs)):
                left_out[sensor], misses[sensor] = found, own
            twins = list(trial.twins(lambda runs: advance(runs / trial.runs)))
            untried = trial.untried
        meters = self._meters(habits, left_out)
        ratios = [
            tried.error / tried.classical_error
            for meter in meters
            if (tried := meter.left_out)
            and min(tried.error, tried.classical_error) > _EXACT * (meter.sigma or 0)
        ]
        outcome = Outcome(
            plant=self._plant.name,
            scans=self._scans,
            global_test_passed=_share(self._passed, self._tests),
            in_fault=_share(self._in_fault, self._scans),
            trial_scans=len(times),
            untried=[self._plant.sensors[sensor].tag for sensor in untried],
            error_ratio=geometric_mean(ratios) if ratios else None,
            meters=meters,
            twins=twins,
        )
        return Audited(outcome, times / SECOND, misses)

    def _meters(self, habits: Any, left_out: dict[int, LeftOut]) -> list[Meter]:
        series, spikes, meters = self._patterns.series, self._spikes, []
        levels, widenings, far = self._sums / np.where(self._counts, self._counts, np.nan)
        sigmas = self._sigmas.at(levels)
        for i, sensor in enumerate(self._plant.sensors):
            variable, count = self._plant.variables[sensor.variable], series.readings.item(i)
            widening, in_fault = _known(widenings[i]), self._suspected.item(i) / max(self._scans, 1)
            # A counter's steps are no rates, and it rises in a line by itself.
            step = math.nan if sensor.totaliser else series.smallest_step[i] * abs(sensor.scale)
            straight = None if sensor.totaliser else _share(series.on_a_line.item(i), count - 2)
            learned = {
                name: _known(getattr(habits, name)[i]) if habits and count else None
                for name in ("noise", "lag", "offset", "offset_sigma")
            }
            meter = Meter(
                tag=sensor.tag,
                variable=variable.name,
                unit=variable.unit,
                description=sensor.description or variable.description,
                readings=count,
                sigma=sigmas.item(i) if count else None,
                verdict=_verdict(count, in_fault, widening, far[i], self._checked[i]),
                far_off=_known(far[i]),
                widening=widening,
                in_fault=in_fault,
                repeats=_share(series.repeats.item(i), count - 1),
                longest_repeat=series.longest_run.item(i),
                on_a_line=straight,
                smallest_step=_known(step),
                spikes=spikes.count.item(i),
                spikes_upward=spikes.upward.item(i),
                spike_samples=spikes.samples.item(i),
                largest_spike=spikes.largest.item(i) or None,
                left_out=left_out.get(i),
                **learned,
            )
            meters.append(meter)
        return meters


def _verdict(
    count: int, in_fault: float, widening: float | None, far_off: float, checked: bool
) -> Verdict:
    if not count:
        return "no readings"
    if in_fault > SUSPECT:
        return "suspect"
    if widening is not None and widening >= WIDENED:
        return "too small"
    if far_off > 0.5:
        return "contradicted"
    return "credible" if checked else "unchecked"


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole > 0 else None


def _known(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
