"""Step 1, with as much weight on the past as the past has earned.

Exponential averages forecast a tag's reconciled value, from one as slow as the horizon to the last
value alone, without a slope and with one. The likeliest gives the weights. The slowest stands for
the published method: the biweight location of the whole horizon.
"""

import math

import numpy as np

from rdr_stream.arrays import Floats, Records, records
from rdr_stream.diagnosis.limits import DECISIVE, DOUBLE, GATE, LASTING, RECENT
from rdr_stream.diagnosis.meters import QUIETEST
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.jit import inlined, kernel

NEWEST, FIRST = 4, 3
"""The forecast that is the last value, after which they have a slope; and the first errors, the
least of which gives their scale, since any may be a spike's."""
SWITCH = 2 * DECISIVE
"""The log odds against a tag's changing its ways. No forecast falls further behind."""
_SLOPE = 12  # The samples over which the slope is averaged.
TRACK = records(
    1, samples=0, restless=False, interval=0.0,  # The usual time between samples.
    time=-np.inf, taken=-np.inf,  # Of the newest, and of the newest that entered the horizon.
    forecasts=np.zeros(9), best=NEWEST,  # The log odds against each. The past starts with none:
    losses=np.r_[DECISIVE, [SWITCH] * 3, 0, [SWITCH] * 4],
    scale=np.inf,  # The usual square of an error, which a few spikes cannot raise.
    slope=0.0, trend=0.0, creep=0.0,  # The mean step: lately, longer, and squared beyond chance.
    motion=0.0, surprise=0.0,  # What the process adds to the variance of a step, and of a forecast.
    location=0.0, averaged=1.0, age=0.0,  # The share of the noise left in it, and its age in steps.
)  # fmt: skip


@kernel
def elapse(track: Records, time: float) -> float:
    """Note a sample's time, and return how many usual intervals have passed since the last."""
    passed, usual, track.time = time - track.time, track.interval, time
    if 0 < passed < math.inf:  # It is a mean of four, and one outage counts for four at the most.
        track.interval = usual + (min(passed, 4 * usual) - usual) / 4 if usual else passed
    return passed / usual if usual and 0 < passed < math.inf else 1.0


@kernel
def intervals_since(track: Records, time: float) -> float:
    known = track.interval > 0 and track.taken > -math.inf
    return max(time - track.taken, 0.0) / track.interval if known else 0.0


@inlined
def follow(t: Records, gains: Floats, value: float, noise: float, count: int, moved: bool) -> None:
    """Take a value after a horizon of `count`. If it has `moved`, the forecasts start again."""
    square, least = min((value - t.forecasts[t.best]) ** 2, (value - t.forecasts[0]) ** 2), math.inf
    t.samples += count > 0
    if count and t.samples <= FIRST:
        t.scale = min(t.scale, 2 * square)
    elif count:  # Huber's scale: 1.4 makes up for what the limit cuts off a normal error.
        square = 1.4 * min(square, 2 * max(t.scale, noise))
        t.scale += (square - t.scale) / min(1 + (t.samples - FIRST) / 2, RECENT)
    if count and not moved:
        t.slope += (gains[2] * (value - t.forecasts[2]) - t.slope) / _SLOPE
        t.trend += (gains[0] * (value - t.forecasts[0]) - t.trend) / RECENT
    for j in range(len(gains)):
        error = value - t.forecasts[j] if count else 0.0
        t.losses[j] += min(error * error / max(t.scale, QUIETEST * noise), GATE**2) / 2
        # Smoothing takes out noise, so it must not take out more than twice what there is.
        if t.losses[j] < least and not (1 - gains[j]) * t.scale > 2 * noise:
            t.best, least = j, t.losses[j]
        kept = 0.0 if moved or t.samples <= FIRST else 1 - max(gains[j], 1 / (count + 1))
        t.forecasts[j] = value - kept * error + t.slope * (j > NEWEST)
    for j in range(len(gains)):  # The evidence fades over twice RECENT.
        t.losses[j] = min(max((t.losses[j] - least) * (1 - 0.5 / RECENT), -SWITCH), SWITCH)
    if count:
        settled = t.samples > FIRST + LASTING
        moving = t.best > 0 if settled else t.scale > DOUBLE * noise
        t.motion = max(gains[t.best] ** 2 * t.scale, t.slope**2) if moving else 0.0
        # The steps sum to the slowest forecast's change, which varies by a tenth of an error.
        chance = t.scale / 10 * (1 / RECENT**2 + 1 / (t.samples + 1) ** 2)
        t.surprise, t.creep = max(t.scale - noise, 0.0), max(t.trend**2 - DOUBLE * chance, 0.0)
        t.restless = t.trend**2 > GATE**2 * chance or (t.losses[0] >= SWITCH and settled)


@inlined
def locate(t: Records, gains: Floats, horizon: Floats, count: int, sigma: float) -> None:
    """Set the location from a horizon of samples, oldest first, that have been sifted."""
    if t.best == 0:  # Start from the median: the biweight has local minima.
        t.location = biweight_location(horizon, count, sigma, median(horizon, count))
        t.averaged, t.age = 1 / count, (count - 1) / 2
        return
    weight, newest, total, weights, ages = 1.0, horizon[count - 1], 0.0, 0.0, 0.0
    for age in range(count):
        total += weight * (horizon[count - 1 - age] - newest)
        weights, ages, weight = weights + weight, ages + weight * age, weight * (1 - gains[t.best])
    # At its best gain, such an average errs by that share of the noise, its lag included.
    t.averaged, t.age = 1 / weights, ages / weights * (t.best <= NEWEST)
    t.location = newest + total / weights + t.slope * (ages / weights - t.age)
