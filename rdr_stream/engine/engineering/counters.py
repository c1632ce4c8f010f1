"""Totalisers: counts to mean rates, and to amounts for the totals.

A step of a counter is believed if the flow could have made it. A count that it could not have
made is held in doubt, and gives no rate. The next count shows what it was: a glitch, if the
counter goes on from the count before; a reset, if it goes on from the doubted one; or a true
surge, if it goes on as fast.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Ints, Records, record
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.engineering.rows import load_rows, store_rows
from rdr_stream.engine.estimator import Scans
from rdr_stream.engine.roster import Closed
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

_SURGE = 20.0
"""A rate is doubted if it is this many times the guess and the highest yet."""
_WRAP = 3.0
"""A fall is a rollover only if that takes at most this many times those."""
_FILLED = 3.0
"""The interval with a reset is filled in from the rates around it, if it is at most this many
times as long as the next."""
_FINEST = 1e-9

_SETUP = record("rollover typical least most scale")
_COUNTER = record("count time doubt doubted rate peak decimal", "double")
"""The last believed count and its time; the doubted one and its time; the last rate and the
highest, in counts a second; the power of ten that divides all counts; whether any needed more
digits than a 32-bit float has."""


class Counted(NamedTuple):
    """What each reading of a block of closed scans adds. All is zero for other tags' readings."""

    since: Floats
    """The amount was counted from this time to the reading's."""
    amount: Floats
    """In the variable's unit times seconds, like the next two."""
    guessed: Floats
    """The sigma of the part that was filled in over a reset."""
    resolution: Floats
    blur: Floats
    """The sigma that the resolution gives the rate."""


class Counters:
    def __init__(self, plant: Plant) -> None:
        sensors = [sensor for sensor in plant.sensors if sensor.totaliser]
        self._names = [f"{sensor.tag} {sensor.scale}" for sensor in sensors]
        self._places = np.full(len(plant.tags), -1)
        self._places[[i for i, s in enumerate(plant.sensors) if s.totaliser]] = range(len(sensors))
        setups = []
        for sensor in sensors:
            variable = plant.variables[sensor.variable]
            least = variable.lower if -math.inf < variable.lower < 0 else 0.0
            rates = abs(variable.guess or 0.0), 2 * least, 2 * variable.upper
            setups.append(
                (sensor.rollover or 0.0, *(rate / sensor.scale for rate in rates), sensor.scale)
            )
        self._setups = np.array(setups, _SETUP)
        self._counters = np.array([(*[math.nan] * 4, 0, 0, 1, 0)] * len(sensors), _COUNTER)

    def to_rates(self, closed: Closed) -> tuple[Closed, Counted]:
        """A count that gives no rate becomes an uncertain reading."""
        values, counted = closed.values.copy(), np.zeros((len(Counted._fields), len(closed.tags)))
        seconds = closed.times / SECOND
        _count(closed.tags, seconds, values, self._places, self._setups, self._counters, counted)
        return closed._replace(values=values), Counted(*counted)

    def state(self) -> dict[str, Any]:
        return store_rows(self._counters, self._names)

    def restore(self, state: dict[str, Any] | None) -> None:
        load_rows(state, self._counters, self._names)


def with_blur(scans: Scans, closed: Closed, counted: Counted) -> Scans:
    """Give each sample, which is one of the closed scans' readings, the blur of that."""
    _match(closed.tags, closed.times / SECOND, counted.blur, scans.sensors, scans.times, scans.blur)
    return scans


@kernel
def _match(
    tags: Ints, times: Floats, given: Floats, sensors: Ints, sampled: Floats, found: Floats
) -> None:
    j = 0
    for k in range(len(tags)):
        if j < len(sensors) and tags[k] == sensors[j] and times[k] == sampled[j]:
            found[j] = given[k]
            j += 1


@kernel
def _count(
    tags: Ints, times: Floats, values: Floats, places: Ints, setups: Records, counters: Records,
    counted: Floats,
) -> None:  # fmt: skip
    for k in range(len(tags)):
        if places[tags[k]] < 0 or not math.isfinite(values[k]):
            continue
        counter, setup = counters[places[tags[k]]], setups[places[tags[k]]]
        step = _resolution(counter, values[k])
        rate, seconds, since, amount, guessed = _take(counter, setup, times[k], values[k], step)
        values[k] = rate
        if not math.isnan(rate):
            counter.rate, counter.peak = rate, max(counter.peak, abs(rate))
            counted[0, k], counted[1, k] = since, amount * setup.scale
            counted[2, k], counted[3, k] = guessed * setup.scale, step * setup.scale
            # Each of two counts is rounded by up to one step.
            counted[4, k] = step * setup.scale / math.sqrt(6) / seconds


@kernel
def _resolution(counter: Records, count: float) -> float:
    while counter.decimal > _FINEST:
        steps = count / counter.decimal
        if abs(steps - np.rint(steps)) <= 1e-14 * abs(steps):
            break
        counter.decimal /= 10
    if float(np.float32(count)) != count:
        counter.double = 1
    return max(counter.decimal, 0.0 if counter.double else abs(count) * 2.0**-23)


@kernel
def _take(
    counter: Records, setup: Records, time: float, count: float, step: float
) -> tuple[float, float, float, float, float]:
    """Return the rate (NaN if none) and its seconds; the amount's start, the amount, its doubt."""
    since, before, doubt, doubted = counter.time, counter.count, counter.doubt, counter.doubted
    if not time > since:
        counter.count, counter.time, counter.doubt = count, time, math.nan
        return math.nan, 0.0, 0.0, 0.0, 0.0
    seconds, guessed = time - since, 0.0
    amount = _believed(counter, setup, count - before, seconds, step)
    rate = amount / seconds
    if not math.isnan(doubt) and time > doubted:
        recent, lost = time - doubted, doubted - since
        onward = _believed(counter, setup, count - doubt, recent, step) / recent
        first = _unwrapped(setup, doubt - before) / lost
        second = _unwrapped(setup, count - doubt) / recent
        if not math.isnan(onward) and not abs(rate - counter.rate) <= abs(onward - counter.rate):
            if lost > _FILLED * recent:
                since, lost = doubted, 0.0
            rate, seconds = onward, recent
            amount = rate * recent + (rate + counter.rate) / 2 * lost
            guessed = (abs(rate - counter.rate) / 2 + abs(rate) / 10) * lost
        elif math.isnan(rate) and 0 < first < _SURGE * second and _goes_on(setup, doubt, count):
            rate, seconds, amount = second, recent, first * lost + second * recent
    if math.isnan(rate):
        counter.doubt, counter.doubted = count, time
    else:
        # A last digit that flickers down and up again has counted nothing.
        counter.count = before if amount == 0 and 0 < before - count <= 2 * step else count
        counter.time, counter.doubt = time, math.nan
    return rate, seconds, since, amount, guessed


@kernel
def _goes_on(setup: Records, doubt: float, count: float) -> bool:
    """Whether a doubted count is followed by a rise, or by what can only be a rollover."""
    return count > doubt or 0 < _unwrapped(setup, count - doubt) < setup.rollover / 10


@kernel
def _unwrapped(setup: Records, change: float) -> float:
    return change + setup.rollover if change < 0 else change


@kernel
def _believed(
    counter: Records, setup: Records, change: float, seconds: float, step: float
) -> float:
    """Return the amount that a change of the count stands for, or NaN if no flow could make it."""
    usual, slack = max(counter.peak, setup.typical) * seconds, 2 * step
    if 0 < setup.rollover < counter.rate * seconds:
        return math.nan
    if change >= 0:
        most = setup.most * seconds
        if most == math.inf and usual > 0:
            most = _SURGE * usual
        return change if change <= most + slack else math.nan
    most = _WRAP * usual if usual > 0 else setup.rollover / 10
    if setup.rollover > 0 and 0 <= change + setup.rollover <= most + slack:
        return change + setup.rollover
    if setup.least < 0 and change >= setup.least * seconds - slack:
        return change
    return 0.0 if -change <= slack else math.nan
