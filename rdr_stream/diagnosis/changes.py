"""Has a meter changed? Its recent scores are tested against its own past, over every onset.

The scale is what the scores have been seen to do: their noise, and the wander of their mean, which
filters, lags and loads all add to. Both are learned from samples that have left the window, so a
change cannot hide itself. A score is clipped, so that only what lasts can add up.
"""

import math

import numpy as np

from rdr_stream.arrays import Floats, Records, records
from rdr_stream.diagnosis.limits import LASTING, LIFETIME, MEDIAN_SQUARE, RECENT
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.jit import kernel

_CLIP = 2.5
"""The most standard deviations of noise that one sample counts for."""
_BATCH = 8
"""The wander is that of the mean of so many samples."""


def new_histories(count: int) -> Records:
    ring = np.zeros(RECENT, np.float32)
    return records(
        count,
        length=0,  # How many samples have entered the rings.
        times=np.zeros(RECENT),
        scores=ring,
        deviations=ring,
        readings=ring,
        learned=ring,  # What each added to the baseline.
        level=0.0,  # A quick mean of the scores, which spares most searches.
        rest=0,  # Samples until the next search.
        batches=0,
        power=1.0,  # The variance of a score within a batch,
        stray=0.0,  # and what the batches' means have beyond that,
        wander=0.0,  # as far as it is more than chance.
    )


@kernel
def remember(h: Records, sample: Records, learned: float, most: float) -> None:
    at = h.length % RECENT
    if h.length >= RECENT and at % _BATCH == 0:
        _learn_scale(h, at)
    widest = min(_CLIP, most) + 5 * math.sqrt(h.wander)
    score = 0.0 if math.isnan(sample.score) else min(max(sample.score, -widest), widest)
    h.times[at], h.scores[at], h.learned[at] = sample.time, score, learned
    h.deviations[at], h.readings[at] = sample.deviation, sample.raw
    h.level += (score - h.level) / _BATCH
    h.length, h.rest = h.length + 1, max(h.rest - 1, 0)


@kernel
def _learn_scale(h: Records, first: int) -> None:
    total = squares = 0.0
    for at in range(first, first + _BATCH):
        total += h.scores[at]
        squares += h.scores[at] ** 2
    if squares == 0:
        return  # Nothing checked it then.
    mean = total / _BATCH
    within = (squares - total * mean) / (_BATCH - 1)
    h.batches = min(h.batches + 1, LIFETIME // _BATCH)
    h.power += (within - h.power) / (h.batches + RECENT // _BATCH)
    h.stray += (mean * mean - within / _BATCH - h.stray) / h.batches
    h.wander = max(h.stray - 3 * max(h.power, 1.0) / _BATCH * math.sqrt(2 / h.batches), 0.0)
    h.wander *= 1 + _BATCH / h.batches  # A few batches show little of what a slow error can do.


@kernel
def find_change(h: Records, limit: float) -> tuple[float, int]:
    """Return the square of the strongest test above `limit`, and the samples since its onset.

    Both are zero if there is none.
    """
    strongest, since, total = 0.0, 0, 0.0
    if h.rest == 0 and h.level**2 > limit**2 / (2 * RECENT):
        for count in range(1, min(h.length, RECENT) + 1):
            total += h.scores[(h.length - count) % RECENT]
            test = total * total / (count * (max(h.power, 1.0) + count * h.wander))
            if test > max(strongest, limit**2):
                strongest, since = test, count
    return (0.0, 0) if since < LASTING or dies_away(h, since) else (strongest, since)


@kernel
def dies_away(h: Records, count: int) -> bool:
    """Whether one of the last two deviations is small beside all since the onset."""
    total = 0.0
    for k in range(h.length - count, h.length):
        total += h.deviations[k % RECENT]
    last, before = h.deviations[(h.length - 1) % RECENT], h.deviations[(h.length - 2) % RECENT]
    return min(last * total, before * total) < total * total / count / 2


@kernel
def _middle(ring: Floats, first: int, count: int, slope: float) -> float:
    """Return the median of so many in a ring, each taken back along the slope to the first."""
    values = np.empty(count)
    for k in range(count):
        values[k] = ring[(first + k) % RECENT] - slope * k
    return median(values, count)


@kernel
def since_leap(h: Records, count: int, least: float) -> int:
    """Clipped scores date a large step only roughly. Its deviations date it to the sample."""
    size, best, most, total = _middle(h.deviations, h.length - 3, 3, 0.0), count, -math.inf, 0.0
    for k in range(1, count + 1 if abs(size) > least else 0):
        deviation = h.deviations[(h.length - k) % RECENT]
        total += abs(deviation) - abs(deviation - size)
        if k >= LASTING and total > most:
            best, most = k, total
    return best


@kernel
def samples_since(h: Records, time: float) -> int:
    count = 0
    while count < min(h.length, RECENT) and h.times[(h.length - 1 - count) % RECENT] >= time:
        count += 1
    return count


@kernel
def shift(h: Records, count: int, sigma: float, noise: float, scratch: Floats) -> float:
    """Return the location of the last deviations, from the baseline as it was before them."""
    learned = 0.0
    for k in range(count):
        at = (h.length - count + k) % RECENT
        scratch[k] = h.deviations[at] + learned * sigma
        learned += h.learned[at]
    scale = noise * math.sqrt(1 + h.wander)
    return biweight_location(scratch, count, scale, median(scratch, count))


@kernel
def scatter(ring: Floats, end: int, count: int, scratch: Floats) -> float:
    """Return the variance of the last so many in a ring, by differences, which hold no shift."""
    for k in range(1, count):
        scratch[k - 1] = (ring[(end - k) % RECENT] - ring[(end - k - 1) % RECENT]) ** 2 / 2
    return median(scratch, count - 1) / MEDIAN_SQUARE


@kernel
def rate(h: Records, count: int) -> float:
    """Return the readings' mean step over the last so many. A lag holds them back by a multiple."""
    first = h.length - min(count + 3, h.length, RECENT)
    return (_middle(h.readings, h.length - 3, 3, 0.0) - _middle(h.readings, first, 3, 0.0)) / count


@kernel
def unlearn(h: Records, count: int) -> float:
    """Forget the scores of a fault that is now named. Return what it had added to the baseline."""
    learned = 0.0
    for k in range(h.length - count, h.length):
        at = k % RECENT
        learned += h.learned[at]
        h.scores[at] = h.deviations[at] = h.learned[at] = 0.0
    h.level = 0.0
    return learned


@kernel
def own_step(
    h: Records, since: float, size: float, gain: float, slope: float, spread: float
) -> float:
    """Return the log likelihood ratio that the tag's own readings stepped by `size` about then.

    They are forecast with this `gain` and `slope`, to within a variance of `spread`. The scores
    date a step only to within a few samples, and each sample further off costs one in the log.
    """
    dated, best = samples_since(h, since), -math.inf
    for after in range(max(dated - _BATCH, min(dated, 3)), dated + _BATCH + 1):
        if after == dated or after <= min(h.length, RECENT) - 3:
            best = max(best, _step_odds(h, after, size, gain, slope, spread) - abs(after - dated))
    return best


@kernel
def _step_odds(
    h: Records, after: int, size: float, gain: float, slope: float, spread: float
) -> float:
    before = min(min(h.length, RECENT) - after, _BATCH)
    ratio, reach = 0.0, _CLIP * math.sqrt(spread)
    if before < 3:
        return 0.0
    first = h.length - after - before
    start = _middle(h.readings, first, before, slope) + 3 * slope
    for stepped in range(2):
        forecast = start
        for k in range(first + 3, h.length):
            error = h.readings[k % RECENT] - stepped * size * (k >= h.length - after) - forecast
            error = min(max(error, -reach), reach)
            ratio += (0.5 - stepped) * error * error / spread
            forecast += gain * error + slope
    return ratio
