"""Has a meter changed? Its recent scores are tested against its own past, over every onset.

Beside the noise, the scale is the wander of the scores' mean, which filters, lags and loads all add
to. It is learned from samples that have left the window, so a change cannot hide itself.
"""

import math

import numpy as np

from rdr_stream.arrays import Floats, Records, records
from rdr_stream.diagnosis.limits import BATCH, LASTING, LIFETIME, MEDIAN_SQUARE, RECENT, SURE
from rdr_stream.estimation.location import biweight_location, median
from rdr_stream.jit import kernel

RING = np.zeros(RECENT, np.float32)
HISTORY = records(
    1, length=0, times=np.zeros(RECENT), scores=RING, deviations=RING, readings=RING,
    level=0.0, rest=0,  # The scores' mean, and the samples to wait. They spare most searches.
    batches=0, stray=0.0, wander=0.0,  # Of a batch's mean score: beyond its noise, and chance too.
)  # fmt: skip


@kernel
def remember(h: Records, s: Records, rate: float) -> None:
    """Clip a score, so only what lasts adds up: a spike's the more, the higher their `rate`."""
    at, mean, square = h.length % RECENT, 0.0, 0.0
    for k in range(at, at + BATCH * (h.length > RECENT + BATCH and at % BATCH == 0)):
        mean, square = mean + h.scores[k] / BATCH, square + h.scores[k] ** 2 / BATCH
    if square:
        h.batches = min(h.batches + 1, LIFETIME // BATCH)
        h.stray += ((BATCH * mean * mean - square) / (BATCH - 1) - h.stray) / h.batches
        chance = 3 * math.sqrt(2 / h.batches) / BATCH  # Three standard deviations of `stray`.
        h.wander = max(h.stray - chance, 0.0) * (1 + BATCH / h.batches)  # A few show little of it.
    most = min(math.sqrt(-math.log(rate)) if s.aside else SURE, SURE) + 2 * SURE * h.wander**0.5
    score = 0.0 if math.isnan(s.score) else min(max(s.score, -most), most)
    h.times[at], h.scores[at], h.deviations[at], h.readings[at] = s.time, score, s.deviation, s.raw
    h.length, h.rest, h.level = h.length + 1, h.rest - 1, h.level + (score - h.level) / BATCH


@kernel
def find_change(h: Records, limit: float) -> tuple[float, int]:
    """Return the square of the strongest test above `limit`, and the samples since its onset."""
    strongest, since, total, mean, size = limit**2, 0, 0.0, 0.0, 0.0
    searched = h.rest <= 0 and 2 * RECENT * h.level**2 > limit**2
    for count in range(1, min(h.length, RECENT) * searched + 1):
        total += h.scores[(h.length - count) % RECENT]
        mean += (h.deviations[(h.length - count) % RECENT] - mean) / count
        if total * total > strongest * count * (1 + count * h.wander):
            strongest, since, size = total * total / (count * (1 + count * h.wander)), count, mean
    # Clipped scores date a large step only roughly. Its deviations date it to the sample.
    dated, most, total = 0, 0.0, 0.0
    for count in range(1, since + 1):
        deviation = h.deviations[(h.length - count) % RECENT]
        if count <= 2 and 2 * deviation / size < 1:  # It is dying away.
            break
        total += abs(deviation) - abs(deviation - size)
        dated, most = (count, total) if total > most else (dated, most)
    return strongest * (dated >= LASTING), dated


@kernel
def middle(ring: Floats, end: int, count: int, sigma: float, slope: float) -> float:
    """Return the location of the last so many in a ring, each taken along the slope to its end."""
    values = np.empty(count)
    for k in range(count):
        values[k] = ring[(end - 1 - k) % RECENT] + slope * (k + 1)
    return biweight_location(values, count, sigma, median(values, count))


@kernel
def scatter(ring: Floats, end: int, count: int, bends: bool) -> float:
    """Return the variance of the last so many steps in a ring, or of the `bends` between them."""
    squares = np.zeros(max(min(count, end - 1 - bends), 1))
    for k in range(min(len(squares), end - 1 - bends)):
        a, b = ring[(end - 1 - k) % RECENT], ring[(end - 2 - k) % RECENT]
        squares[k] = np.float64(a - b - bends * (b - ring[(end - 3 - k) % RECENT])) ** 2
    return median(squares, len(squares)) / MEDIAN_SQUARE


@kernel
def samples_since(h: Records, time: float) -> int:
    count = 0
    while count < min(h.length, RECENT) and h.times[(h.length - 1 - count) % RECENT] >= time:
        count += 1
    return count


@kernel
def forget(h: Records, since: float) -> None:
    """Drop the scores of a change that has been accounted for."""
    for k in range(h.length - samples_since(h, since), h.length):
        h.scores[k % RECENT] = h.deviations[k % RECENT] = h.level = 0.0
