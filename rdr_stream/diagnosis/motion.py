"""Step 1, with as much weight on the past as the past has earned.

A tag's reconciled value is forecast by a few exponential averages, from one as slow as the horizon
to one that is the last value alone, without a slope and with one. The one that has forecast best
gives the weights. The slowest stands for the published method: the biweight location of the whole
horizon.
"""

import math

import numpy as np

from rdr_stream.arrays import Floats, Records, records
from rdr_stream.diagnosis.limits import GATE, LASTING, MEDIAN_SQUARE, MEMORY, RECENT
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.jit import inlined, kernel

NEWEST, _FORECASTS = 4, 9
"""The forecasts up to the one that is the last value have no slope. The rest have one."""
_SLOPE = 12
"""The samples over which the slope is averaged."""
_FIRST = 3
"""Of so many first errors the least gives their scale, since any of them may be a spike's."""


def new_tracks(count: int) -> Records:
    return records(
        count,
        samples=0,
        time=-np.inf,  # Of the newest sample,
        taken=-np.inf,  # and of the newest that entered the horizon.
        interval=0.0,  # The usual time between samples.
        forecasts=np.zeros(_FORECASTS),
        errors=np.zeros(_FORECASTS),  # The mean square of each forecast's error, lately
        record=np.zeros(_FORECASTS),  # and in the long run.
        best=NEWEST,
        scale=np.inf,  # The usual square of an error, which a few spikes cannot raise.
        slope=0.0,
        trend=0.0,  # The mean error of the slowest forecast.
        motion=0.0,  # The variance of the process's step from one sample to the next.
        surprise=0.0,  # What the process adds to the variance of a forecast.
        waits=False,  # It is seen to report by exception.
        location=0.0,
        averaged=1.0,  # The share of one sample's noise that is left in the location.
        age=0.0,  # The mean age of its samples, in intervals.
    )


def gains_of(horizon: int) -> Floats:
    """Return each forecast's weight on the newest sample."""
    gains = np.geomspace(2 / (horizon + 1), 1, NEWEST + 1)
    return np.r_[gains, gains[1:]]


@kernel
def elapse(track: Records, time: float) -> float:
    """Note a sample's time, and return how many usual intervals have passed since the last."""
    passed, usual = time - track.time, track.interval
    track.time = time
    if not 0 < passed < math.inf:
        return 1.0
    # It grows by degrees, so that one outage is not taken for the tag's habit.
    track.interval = usual + (min(passed, 4 * usual) - usual) / 4 if usual else passed
    return passed / usual if usual else 1.0


@kernel
def slow_down(track: Records, factor: int, step: float) -> None:
    """Start again: only one sample in so many was real. `step` is the mean change of them all."""
    track.samples, track.best, track.interval = _FIRST, NEWEST, factor * track.interval
    track.scale = track.motion = track.surprise = math.pi / 2 * (factor * step) ** 2


@kernel
def intervals_since(track: Records, time: float) -> float:
    """Return the age of the horizon's newest sample."""
    known = track.interval > 0 and track.taken > -math.inf
    return max(time - track.taken, 0.0) / track.interval if known else 0.0


@kernel
def forecast_variance(track: Records, noise: float, time: float) -> float:
    """Return the variance of a sample about the location, where `noise` is its own."""
    further = max(intervals_since(track, time) - 1, 0.0)
    return noise + max(noise * track.averaged, track.surprise) + track.motion * further


@kernel
def departure(track: Records, estimate: float, variance: float) -> float:
    """Return the square of an estimate's distance from the forecast, in standard deviations."""
    usual = max(track.scale, variance * (1 + track.averaged))
    return (estimate - track.forecasts[track.best]) ** 2 / usual


@inlined
def follow(
    track: Records, gains: Floats, estimate: float, variance: float, count: int, moved: bool
) -> None:
    """Take one round's estimate of the variable, after a horizon of `count` samples.

    If it has `moved`, every forecast starts again from it, and none is the wiser for that.
    """
    forecasts = track.forecasts
    if count > 0:
        track.samples += 1
        error = estimate - forecasts[track.best] + track.slope * (track.best > NEWEST)
        square = min(error * error, (estimate - forecasts[0]) ** 2)
        if track.samples <= _FIRST:
            track.scale = min(track.scale, 2 * square)
        else:
            # Huber's scale: the factor makes up for what the limit cuts off a normal error.
            square = 1.2 * min(square, 4 * max(track.scale, variance))
            track.scale += (square - track.scale) / min(track.samples - _FIRST + 1, RECENT)
            _compare(track, gains, estimate, variance, count, moved)
        track.surprise = max(track.scale - variance, 0.0)
        moving = track.best if track.samples > _FIRST + LASTING else track.scale > 4 * variance
        track.motion = max(gains[track.best] ** 2 * track.scale, track.slope**2) if moving else 0.0
    if moved or count == 0 or track.samples <= _FIRST:
        for j in range(_FORECASTS):
            forecasts[j] = estimate + track.slope * (j > NEWEST)


@kernel
def _compare(
    track: Records, gains: Floats, estimate: float, variance: float, count: int, moved: bool
) -> None:
    forecasts, errors, record, samples = track.forecasts, track.errors, track.record, track.samples
    lately, long = 1 / min(samples - _FIRST, RECENT), 1 / min(samples - _FIRST, MEMORY)
    widest = GATE**2 * max(track.scale, variance * (1 + track.averaged))
    if not moved:
        track.trend += lately * (estimate - forecasts[0] - track.trend)
        track.slope += (gains[2] * (estimate - forecasts[2]) - track.slope) / _SLOPE
    for j in range(_FORECASTS):
        error = estimate - forecasts[j]
        square = min(error * error, widest)
        errors[j] += lately * (square - errors[j])
        record[j] += long * (square - record[j])
        forecasts[j] += max(gains[j], 1 / (count + 1)) * error + track.slope * (j > NEWEST)
    # Smoothing must have done better than the last value does, lately and in the long run together.
    floor = min(errors[NEWEST] + record[NEWEST], errors[-1] + record[-1]) / (1 + LASTING * long)
    best, least = NEWEST, math.inf
    for j in range(_FORECASTS):
        # It takes out noise, so it must not take out much more than there is.
        earned = errors[j] + record[j] <= floor and (1 - gains[j]) * track.scale <= 2 * variance
        # The horizon stands unless it is beaten by more than one sample's luck.
        cost = (errors[j] + record[j] / 2) * (1 if j else 1 - lately)
        if cost < least and (earned or gains[j] == 1):
            best, least = j, cost
    # The past has no weight until it has earned some.
    track.best = best if samples > _FIRST + LASTING else NEWEST


@inlined
def locate(track: Records, gains: Floats, horizon: Floats, count: int, sigma: float) -> None:
    """Set the location from a horizon of samples, oldest first, that have been sifted."""
    if track.samples < RECENT and count >= LASTING:
        # Spikes that came before anything was known must not set the scale.
        track.scale = min(track.scale, 2 * _spread(horizon, count))
    if track.best == 0:
        # Start from the median: the biweight has local minima.
        track.location = biweight_location(horizon, count, sigma, median(horizon, count))
        track.averaged, track.age = 1 / count, (count - 1) / 2
        return
    fade, weight, newest = 1 - gains[track.best], 1.0, horizon[count - 1]
    total = weights = ages = 0.0
    for age in range(count):
        total += weight * (horizon[count - 1 - age] - newest)
        weights += weight
        ages += weight * age
        weight *= fade
    # At its best gain, such an average errs by that share of the noise, its lag included.
    track.location, track.averaged, track.age = (
        newest + total / weights,
        1 / weights,
        ages / weights,
    )
    if track.best > NEWEST:
        track.location, track.age = track.location + track.slope * track.age, 0.0


@kernel
def _spread(horizon: Floats, count: int) -> float:
    """Return the samples' variance, by their median absolute deviation."""
    centre, squares = median(horizon, count), np.empty(count)
    for j in range(count):
        squares[j] = (horizon[j] - centre) ** 2
    return median(squares, count) / MEDIAN_SQUARE


@kernel
def _by_chance(track: Records, gains: Floats) -> float:
    """Return the variance of `trend` at rest. Errors sum to the forecast's change: it is small."""
    samples = max(track.samples - _FIRST, 1)
    # The forecast began at a single sample, whose error fades from the mean only slowly.
    start = math.exp(-2 * max(samples / RECENT - 1, 0.0)) if samples < MEMORY else 0.0
    change = 1 / (gains[0] * (2 - gains[0])) + start / gains[0] ** 2
    return track.errors[0] * change / min(samples, RECENT) ** 2


@kernel
def lag_behind(track: Records, gains: Floats) -> float:
    """Return the square of how far a trend has moved on from the location."""
    return max(track.trend**2 - 4 * _by_chance(track, gains), 0.0) * (gains[0] * track.age) ** 2


@kernel
def is_moving(track: Records, gains: Floats) -> bool:
    trending = track.trend**2 > GATE**2 * _by_chance(track, gains)
    restless = track.errors[0] > 2 * track.errors[track.best]
    return (trending or restless) and track.samples > _FIRST + LASTING
